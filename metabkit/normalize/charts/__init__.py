"""The charts of normalization, behind the ``plot_*`` methods of its result."""
