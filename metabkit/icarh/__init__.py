"""iCARH: treatment, omic and pathway effects in one model (Jendoubi and Ebbels 2020)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
