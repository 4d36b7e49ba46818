"""What jaxvol raises and warns of."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the remedy."""


class DataWarning(UserWarning):
    """The data can be fitted, but are probably not what was meant."""


class ConvergenceWarning(UserWarning):
    """A fit is not a certified maximum. Its ``status`` says why."""


class BoundaryWarning(UserWarning):
    """An estimate lies on a bound, where the method at hand is unreliable."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the caller's own code, however deep the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def suggest(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, and all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(str(word).lower(), choices, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"{hint}Choose from {', '.join(map(repr, choices))}."
