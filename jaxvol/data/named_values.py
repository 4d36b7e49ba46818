"""Values that the user gives for named parameters, as a mapping or as a vector in order.

A parameter with a shape is listed by its *entries*: ``w`` of shape (8, 3) is ``w[0,0]`` to
``w[7,2]``, with the last index running fastest. The user may name the whole or an entry.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.data import checks
from jaxvol.errors import InputError, shown, suggest


class Ranged(Protocol):
    """A name with a range of values, such as a model's ``Parameter``."""

    @property
    def name(self) -> str: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the names of a parameter's entries, in order. A scalar is its own one entry."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def split_entry(entry: str) -> tuple[str, tuple[int, ...]]:
    """Split ``w[7,2]`` into ``w`` and (7, 2). A name of any other form has the index ()."""
    name, _, index = entry.removesuffix("]").rpartition("[")
    parts = index.split(",")
    if name and entry.endswith("]") and all(map(str.isdecimal, parts)):
        return name, tuple(map(int, parts))
    return entry, ()


def shape_among(name: object, names: Collection[str]) -> tuple[int, ...] | None:
    """Return the shape of the array ``name``, or None unless ``names`` has all its entries."""
    indices = [index for whole, index in map(split_entry, names) if index and whole == name]
    if not indices:
        return None
    shape = tuple(last + 1 for last in max(indices))
    return shape if np.prod(shape) == len(indices) else None


def by_name(
    argument: str, given: object, names: Sequence[str], *, shared: bool = False
) -> dict[str, object]:
    """Return the user's values by parameter name, without checking the values themselves.

    ``given`` is None, a mapping or Series with some of ``names``, or a vector with a value for each
    in order. ``argument`` is what a message calls it. The value for a whole array is one number or
    has the array's shape, unless it is ``shared``: then every entry gets all of it, as suits a
    range. An entry that is named itself takes precedence.
    """
    if given is None:
        return {}
    if isinstance(given, Mapping | pd.Series):
        values: dict[str, object] = {}
        for name, value in given.items():
            if name in names:
                values[str(name)] = value
            elif shape := shape_among(name, names):
                values = _by_entry(argument, str(name), shape, value, shared) | values
            else:
                raise InputError(f"{argument} names no parameter {name!r}. {suggest(name, names)}")
        return values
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
            f"{_listed(names)}; got {got}."
        )
    return dict(zip(names, vector, strict=True))


def all_by_name(argument: str, given: object, names: Sequence[str]) -> dict[str, ArrayLike]:
    """Return the user's values in the order of ``names``, and refuse them if any is left out."""
    values = by_name(argument, given, names)
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{argument} lacks {_listed([*map(repr, absent)])}. Give every parameter.")
    return {name: cast("ArrayLike", values[name]) for name in names}


def all_within(argument: str, given: object, parameters: Sequence[Ranged]) -> dict[str, float]:
    """Return a float for each of ``parameters``, and refuse one that is absent or out of range."""
    values = all_by_name(argument, given, [p.name for p in parameters])
    return {
        p.name: within(f"{argument}[{p.name!r}]", values[p.name], p.lower, p.upper)
        for p in parameters
    }


def within(subject: str, value: object, lower: float, upper: float) -> float:
    """Return ``value`` as a float, if it lies from ``lower`` to ``upper``."""
    number = checks.number(subject, value)
    if not lower <= number <= upper:
        raise InputError(f"{subject} is {number:g}, outside its range of {lower:g} to {upper:g}.")
    return number


def require_shape(argument: str, name: str, value: object, shape: tuple[int, ...]) -> None:
    """Refuse the user's ``value`` for the array ``name`` unless it has this shape."""
    try:
        found = str(np.shape(cast("ArrayLike", value)))
    except ValueError:
        found = "rows of different lengths"
    if found != str(shape):
        raise InputError(f"{argument}[{name!r}] must have the shape {shape}; got {found}.")


def _by_entry(
    argument: str, name: str, shape: tuple[int, ...], value: object, shared: bool
) -> dict[str, object]:
    """Spread the user's value for a whole array over its entries, as ``by_name`` describes."""
    entries = entry_names(name, shape)
    if shared or np.isscalar(value) or getattr(value, "shape", None) == ():
        return dict.fromkeys(entries, value)
    require_shape(argument, name, value, shape)
    return dict(zip(entries, np.ravel(cast("ArrayLike", value)), strict=True))


def _listed(names: Sequence[str]) -> str:
    """Join names with commas, and leave out the middle of a long list."""
    return ", ".join(names if len(names) <= 24 else [*names[:12], "...", names[-1]])
