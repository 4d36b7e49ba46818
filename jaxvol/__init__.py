"""GARCH-type volatility models on JAX, for work that needs thousands of fits."""

from importlib import import_module

import lazy_loader

# Imported at once, since it notes the time at which that happens.
import_module(f"{__name__}.import_time")

__version__ = "0.2.0"

# Each name in __init__.pyi is imported when first used, so the command's help needs no JAX.
_public, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
_LAYERS = (
    *("bayes", "data", "estimators", "filter", "io", "models", "multivariate", "plots"),
    *("results", "runtime", "selection", "solver", "stats", "studies"),
)


def __getattr__(name: str) -> object:
    """Import a public name, or a layer such as ``jaxvol.models``, on its first use."""
    if name not in _LAYERS:
        return _public(name)
    # A path such as jaxvol.models.distributions needs the layer's own modules to be loaded.
    for public in __all__:
        _public(public)
    return import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_LAYERS})
