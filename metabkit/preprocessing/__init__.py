"""From values as read to values that the analyses can use."""
