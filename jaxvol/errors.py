"""The exception and the warnings of jaxvol, and helpers that word their messages."""

import difflib
import inspect
import math
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the remedy.

    It is a subclass of ``ValueError``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> try:
    ...     jv.to_returns([100.0, -1.0, 102.0])
    ... except jv.InputError as error:
    ...     print(error)
    prices is -1 at position 1, and a price must be positive and finite. Mark a missing price
    with NaN. If these are returns already, fit them as they are.
    """


class DataWarning(UserWarning):
    """The data can be fitted, but are probably not what was meant.

    Examples
    --------
    Prices are passed in place of returns, and a filter turns the warning into an error.

    >>> import jaxvol as jv
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=jv.DataWarning):
    ...     jv.fit(jv.GARCH(), jv.datasets.dax())
    Traceback (most recent call last):
        ...
    jaxvol.errors.DataWarning: y looks like prices, or their ratios: ...
    """


class ConvergenceWarning(UserWarning):
    """A fit is not a certified maximum. Its ``status`` says why.

    Examples
    --------
    A script that checks ``converged`` itself can silence the warning.

    >>> import jaxvol as jv
    >>> import warnings
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
    ...     fit = jv.fit(jv.GARCH(), returns, max_iterations=1)
    >>> fit.converged
    False
    """


class BoundaryWarning(UserWarning):
    """An estimate lies on a bound, where the method at hand is unreliable.

    The bootstrap, data cloning and posterior sampling issue it.

    Examples
    --------
    >>> import jaxvol as jv
    >>> import warnings
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns, bounds={"alpha[1]": (0, 0.05)})
    >>> with warnings.catch_warnings(action="error", category=jv.BoundaryWarning):
    ...     jv.bootstrap(fit, draws=20, seed=0)
    Traceback (most recent call last):
        ...
    jaxvol.errors.BoundaryWarning: The estimate lies on a bound ...
    """


class InferenceWarning(UserWarning):
    """A fit may be a certified maximum, but its standard errors or other figures are unreliable.

    Examples
    --------
    The usual tests fail if an MA root lies on the unit circle, as for differenced returns.

    >>> import jaxvol as jv
    >>> import warnings
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.GARCH(mean=jv.ARMA(ma=1))
    >>> with warnings.catch_warnings(action="error", category=jv.InferenceWarning):
    ...     jv.fit(model, returns.diff(), fixed={"mu": 0, "ma[1]": -0.9999})
    Traceback (most recent call last):
        ...
    jaxvol.errors.InferenceWarning: An MA root lies on the unit circle, ...
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the nearest calling line outside jaxvol."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def shown(value: object) -> str:
    """Describe a wrong argument for a message: by its ``repr`` if that is short, else by type."""
    kind = type(value).__name__
    if hasattr(type(value), "summary") and hasattr(value, "params"):
        return f"a {kind}, whose model and params are attributes"
    if getattr(value, "ndim", 0) and math.prod(getattr(value, "shape", ())) > 6:
        return f"data ({kind})"
    text = repr(value)
    return text if len(text) <= 100 and "\n" not in text else f"an object of type {kind}"


def needs_extra(what: str, extra: str, package: str) -> str:
    """Return the message that the task ``what`` needs an optional package to be installed."""
    return f"{what} needs the extra jaxvol[{extra}]. Run pip install {package}."


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest choice, then all choices."""
    choices = list(choices)
    near = difflib.get_close_matches(str(word).lower(), choices, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"{hint}Choose from {', '.join(map(repr, choices))}."
