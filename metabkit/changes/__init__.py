"""One list of what changed: between groups, in response to a treatment, and over time."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
