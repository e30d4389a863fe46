"""Time-course metabolomics: what changed, normalization, iCARH, DPPCA and PLS selection.

The public names are listed in ``__init__.pyi`` here and in each subpackage, and load on first use.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
