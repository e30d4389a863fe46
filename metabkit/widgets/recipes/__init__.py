"""A `Recipe` for each analysis, as ``RECIPE`` in the module of its name."""
