"""Read what a user's function returned, be it a number, a vector, a dict or a Series."""

from collections.abc import Iterable, Mapping
from typing import TypeGuard

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.models.base import Scalar


def labelled_scalars(name: str, result: object) -> dict[str, Scalar]:
    """Return the numbers in a result by label, and refuse a result that holds anything else.

    A bare number is labelled ``name``, and the entries of a vector ``name[0]`` and so on. The
    numbers may be traced by JAX.
    """
    items: dict[str, object]
    if isinstance(result, Mapping | pd.Series):
        items = {str(label): value for label, value in result.items()}
    elif _is_vector(result):
        items = {f"{name}[{i}]": value for i, value in enumerate(result)}
    else:
        items = {name: result}
    numbers = {label: value for label, value in items.items() if _is_number(value)}
    if not items or len(numbers) < len(items):
        got, wrong = type(result).__name__, [label for label in items if label not in numbers]
        if wrong and wrong[0] != name:
            got += f", in which {wrong[0]!r} is of type {type(items[wrong[0]]).__name__}"
        raise InputError(
            f"{name} must return a number, a vector, or a dict or Series of numbers; got {got}."
        )
    return numbers


def is_bare_number(result: object) -> bool:
    """Whether a result that ``labelled_scalars`` accepts is one number, with no label or axis."""
    return np.isscalar(result) or getattr(result, "ndim", None) == 0


def _is_vector(value: object) -> TypeGuard[Iterable[object]]:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def _is_number(value: object) -> TypeGuard[Scalar]:
    """Whether a value is one boolean, integer or real number, of Python, NumPy or JAX."""
    # A traced value has a dtype, and cannot be converted to NumPy.
    if not hasattr(value, "dtype") and np.isscalar(value):
        value = np.asarray(value)
    return getattr(value, "shape", None) == () and (
        hasattr(value, "dtype") and value.dtype.kind in "biuf"
    )
