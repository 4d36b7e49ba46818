"""Errors for unknown keywords that say what to write, above all for those of ``arch``."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

from jaxvol.errors import InputError, suggest

Function = TypeVar("Function", bound=Callable[..., object])
Kind = TypeVar("Kind", bound=type)

_SILENT = "jaxvol prints nothing unless asked. Leave it out."
FROM_ARCH = {
    "vol": "The model's class is the variance equation, as in jaxvol.fit(jaxvol.EGARCH(), y).",
    "volatility": "The model's class is the variance equation, such as jaxvol.EGARCH().",
    "o": "For asymmetry, use jaxvol.GJR().",
    "power": "For another power, use jaxvol.APARCH(), and hold its delta with fixed.",
    "lags": "Lags of the mean belong to the model, as in jaxvol.GARCH(mean=jaxvol.ARMA(ar=1)).",
    "x": "Regressors are the mean_x and variance_x of jaxvol.fit.",
    "rescale": "The fit is the same in any units. Leave it out.",
    "hold_back": "Give the first rows a weight of zero, in the weights of jaxvol.fit.",
    "disp": _SILENT,
    "update_freq": _SILENT,
    "show_warning": "Filter jaxvol's warnings with the warnings module. Leave it out.",
    "first_obs": "Cut the series before the fit, as in y[100:].",
    "last_obs": "Cut the series before the fit, as in y[:1000], and give the rest to fit.update.",
    "cov_type": 'Use covariance="robust", or covariance="hessian" for the classic one.',
    "starting_values": "Its name here is start.",
    "tol": "Its name here is tolerance, in standard errors.",
    "options": "The solver's options are max_iterations, tolerance and search.",
    "backcast": "The start-up belongs to the model, as in jaxvol.GARCH(presample=1.5).",
    "reindex": "A forecast has one row a step. Leave it out.",
    "align": "A forecast has one row a step. Leave it out.",
    "simulations": "Its name here is reps.",
    "random_state": "Give an integer as seed.",
    "rng": "Give an integer as seed.",
}
_OF_THE_MODEL = 'It belongs to the model, as in jaxvol.GARCH(p=1, q=1, mean="zero", dist="t").'
FROM_ARCH |= dict.fromkeys(("p", "q", "mean", "dist"), _OF_THE_MODEL)


class KeywordError(InputError, TypeError):
    """An unknown keyword. Python itself raises a ``TypeError`` for one."""


def unknown_keyword(subject: str, name: str, known: list[str]) -> KeywordError:
    """Return the error for a keyword ``name`` that is not among those ``known`` to ``subject``."""
    hint = FROM_ARCH.get(name) or (suggest(name, known) if known else "Leave it out.")
    return KeywordError(f"{subject} takes no argument {name!r}. {hint}")


def explains_keywords(function: Function) -> Function:
    """Decorate a function so that an unknown keyword raises an error with a remedy.

    The function keeps its signature, both at run time and for type checkers.
    """
    code = function.__code__
    known = [
        x for x in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] if x != "self"
    ]

    @wraps(function)
    def checked(*arguments: object, **keywords: object) -> object:
        for name in keywords:
            if name not in known:
                is_class = function.__name__ == "__init__"
                subject = type(arguments[0]).__name__ if is_class else function.__name__
                raise unknown_keyword(subject, name, known)
        return function(*arguments, **keywords)

    return cast(Function, checked)


def init_explains_keywords(kind: Kind) -> Kind:
    """Decorate a class by applying ``explains_keywords`` to its constructor."""
    kind.__init__ = explains_keywords(kind.__init__)  # type: ignore[misc]
    return kind
