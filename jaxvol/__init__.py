"""GARCH-type volatility models on JAX, for work that needs thousands of fits."""

import lazy_loader

__version__ = "0.1.0"

# Each name in __init__.pyi is imported when first used, so the command's help needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
