"""From cells to a table: its header, and samples in rows, in columns, long or wide."""
