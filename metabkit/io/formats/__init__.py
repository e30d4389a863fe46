"""One reader per file format. Each returns None for a grid that is not of its format."""
