"""Check a portfolio's weights: one for each series, or a table of them with a row for each date."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks, named_values
from jaxvol.data.tables import align, as_table
from jaxvol.errors import InputError, suggest


def read_weights(weights: object, names: Sequence[str]) -> Floats:
    """Check a portfolio's weights, and return them in the order of ``names``, of shape (n,)."""
    if weights is None:
        raise InputError(
            f"weights is required, since this is the risk of a portfolio of {', '.join(names)}. "
            f"For one series alone, pass weights={{{names[0]!r}: 1}}."
        )
    if isinstance(weights, Mapping | pd.Series):
        _require_known([str(name) for name, _ in weights.items()], names)
        weights = {str(name): value for name, value in weights.items()}
    given = named_values.by_name("weights", weights, names)
    w = np.array([checks.number(f"weights[{name!r}]", given.get(name, 0)) for name in names])
    if not w.any():
        raise InputError("weights are all zero, which is no portfolio.")
    return w


def read_dated_weights(weights: object, actual: pd.DataFrame) -> Floats:
    """Return a weight for each date and series of ``actual``, in its shape.

    ``weights`` is a table with a row for each of those dates, or else as in ``read_weights``.
    """
    names = list(map(str, actual.columns))
    if not _is_table(weights):
        return np.tile(read_weights(weights, names), (len(actual), 1))
    dated = as_table("the forecasts", actual)
    table = align(as_table("weights", weights).require_readable(), dated)
    if table.named:
        given = list(map(str, table.columns))
        _require_known(given, names)
    elif len(table.columns) == len(names):
        given = names
    else:
        raise InputError(f"weights has {len(table.columns)} columns. Give one for each of {names}.")
    if len(bad := np.argwhere(~np.isfinite(table.values))):
        row, column = bad[0]
        raise InputError(
            f"weights[{given[column]!r}] is missing or infinite at {dated.place(row)}. Give the "
            f"weights of every date from {dated.place(0)} on."
        )
    if (empty := ~table.values.any(axis=1)).any():
        place = dated.place(int(empty.argmax()))
        raise InputError(f"weights are all zero at {place}, which is no portfolio.")
    w = np.zeros(actual.shape)
    w[:, [names.index(name) for name in given]] = table.values
    return w


def _is_table(weights: object) -> bool:
    """Whether the weights have two dimensions, as a frame, an array or a mapping of columns has."""
    if isinstance(weights, Mapping):
        weights = list(weights.values())
    if isinstance(weights, list | tuple):
        return any(np.ndim(item) for item in weights)
    return len(getattr(weights, "shape", ())) == 2


def _require_known(given: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a weight's name that is not among the series', or that is given twice."""
    for name, count in Counter(given).items():
        if count > 1:
            raise InputError(f"weights names {name!r} {count} times. Add those weights up.")
        if name not in names:
            raise InputError(f"weights names no series {name!r}. {suggest(name, names)}")
