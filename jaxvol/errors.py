"""What jaxvol raises and warns of."""

import difflib
import inspect
import math
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the remedy."""


class DataWarning(UserWarning):
    """The data can be fitted, but are probably not what was meant."""


class ConvergenceWarning(UserWarning):
    """A fit is not a certified maximum. Its ``status`` says why."""


class BoundaryWarning(UserWarning):
    """An estimate lies on a bound, where the method at hand is unreliable."""


class InferenceWarning(UserWarning):
    """A fit may be a certified maximum, but its errors or other usual figures are unreliable."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the caller's own code, however deep the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def shown(value: object) -> str:
    """A wrong argument, as a message names it: by its type if it does not print on a short line."""
    kind = type(value).__name__
    if hasattr(type(value), "summary") and hasattr(value, "params"):
        return f"a {kind}, whose model and params are attributes"
    if getattr(value, "ndim", 0) and math.prod(getattr(value, "shape", ())) > 6:
        return f"data ({kind})"
    text = repr(value)
    return text if len(text) <= 100 and "\n" not in text else f"an object of type {kind}"


def needs_extra(what: str, extra: str, package: str) -> str:
    """The message for an optional package that is not installed."""
    return f"{what} needs the extra jaxvol[{extra}]. Run pip install {package}."


def suggest(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, and all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(str(word).lower(), choices, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"{hint}Choose from {', '.join(map(repr, choices))}."
