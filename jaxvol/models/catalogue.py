"""Find the built-in models, means and distributions by the names under which they are saved.

The catalogue is read from the ``from .models... import X as X`` lines of ``jaxvol/__init__.pyi``.
So the one line that makes a family public also lets it be saved, loaded and named in the command.
"""

import ast
import inspect
from functools import cache
from importlib import import_module
from pathlib import Path

from jaxvol.models.base import Model, Specification
from jaxvol.models.means import ARMA

_STUB = Path(__file__).parents[1] / "__init__.pyi"
# Users choose these by a string, so the stub does not list them.
_DISTRIBUTIONS = ("Normal", "StudentT", "SkewT", "GED", "JohnsonSU")
# A list of models starts with these, the most used first. A family need not be named here.
_LISTED_FIRST = (
    *("GARCH", "ARCH", "IGARCH", "GJR", "EGARCH", "APARCH"),
    *("FIGARCH", "HARCH", "ComponentGARCH", "BetaTEGARCH"),
    *("RealizedGARCH", "GARCHMIDAS", "MarkovSwitching"),
    *("LogGARCH", "LogARCH", "COGARCH", "GARCHDiffusion"),
)


def find(name: str) -> type | None:
    """Import the built-in model, mean or distribution of this name; None if there is none."""
    module = _modules().get(name)
    if module is None:
        return None
    kind = getattr(import_module(module), name)
    if not isinstance(kind, type) or inspect.isabstract(kind):
        return None
    return kind if issubclass(kind, Specification | ARMA) else None


def univariate() -> list[type[Model]]:
    """Import every built-in model of one series, in the order in which users see them listed."""
    kinds = map(find, dict.fromkeys([*_LISTED_FIRST, *_modules()]))
    return [kind for kind in kinds if kind is not None and issubclass(kind, Model)]


@cache
def _modules() -> dict[str, str]:
    """Map each distribution, and each public name from ``jaxvol.models``, to its module's name."""
    modules = dict.fromkeys(_DISTRIBUTIONS, "jaxvol.models.distributions")
    for line in ast.parse(_STUB.read_text(encoding="utf-8")).body:
        if isinstance(line, ast.ImportFrom) and (line.module or "").startswith("models."):
            modules |= {alias.name: f"jaxvol.{line.module}" for alias in line.names}
    return modules
