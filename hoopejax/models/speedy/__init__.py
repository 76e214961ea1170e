"""SPEEDY, an atmosphere of intermediate complexity (Molteni 2003)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
