"""The study file: its schema, opening it and drafting it."""
