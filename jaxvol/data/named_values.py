"""Values that the user gives for named parameters, as a mapping or as a vector in order."""

from collections.abc import Collection, Mapping, Sequence
from typing import cast

import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.data import checks
from jaxvol.errors import InputError, shown, suggest


def by_name(argument: str, given: object, names: Sequence[str]) -> dict[str, object]:
    """Return the user's values by parameter name, without checking the values themselves.

    ``given`` is None, a mapping or Series with some of ``names``, or a vector with a value for each
    in order. ``argument`` is what a message calls it.
    """
    if given is None:
        return {}
    if isinstance(given, Mapping | pd.Series):
        for name in given.keys():  # noqa: SIM118 (a Series iterates over its values)
            if name not in names:
                raise InputError(f"{argument} names no parameter {name!r}. {suggest(name, names)}")
        return {str(name): value for name, value in given.items()}
    sized = (
        not isinstance(given, str | set)
        and hasattr(given, "__len__")
        and getattr(given, "shape", None) != ()
    )
    vector = cast("Collection[object]", given)
    if not sized or len(vector) != len(names):
        got = f"{len(vector)} values" if sized else shown(given)
        raise InputError(
            f"{argument} must map names to values, or hold {len(names)} values in the order "
            f"{', '.join(names)}; got {got}."
        )
    return dict(zip(names, vector, strict=True))


def all_by_name(argument: str, given: object, names: Sequence[str]) -> dict[str, ArrayLike]:
    """Return the user's values in the order of ``names``, and refuse them if any is left out."""
    values = by_name(argument, given, names)
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{argument} lacks {', '.join(map(repr, absent))}. Give every parameter.")
    return {name: cast("ArrayLike", values[name]) for name in names}


def within(subject: str, value: object, lower: float, upper: float) -> float:
    """Return ``value`` as a float, if it lies from ``lower`` to ``upper``."""
    number = checks.number(subject, value)
    if not lower <= number <= upper:
        raise InputError(f"{subject} is {number:g}, outside its range of {lower:g} to {upper:g}.")
    return number
