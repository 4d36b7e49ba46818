"""Check the rows that follow a fitted table, and append them to it, a series at a time."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks, continuation
from jaxvol.data.panel import Panel
from jaxvol.data.tables import Table, as_table, label_text, row_keys
from jaxvol.errors import InputError, suggest

_Dates = pd.DatetimeIndex | pd.PeriodIndex


def extended_table(
    panel: Panel, new_data: object, given: Mapping[str, object], missing: str, *, whole_rows: bool
) -> Panel:
    """Return a panel of several series with the rows of ``new_data`` appended.

    The other arguments and the result are as in ``continuation.extended``. With ``whole_rows``, a
    row that one series lacks is dropped for all.
    """
    drop = checks.choice("missing", missing, ("raise", "drop")) == "drop"
    new = _with_columns_of(panel.y, "new_data", new_data)
    if whole_rows and panel.y.index.is_unique:
        # The fit has blanked such rows, and their repeats must not look like changes.
        blanked = panel.y.index[np.isnan(panel.y.values).all(axis=1)]
        blanked = blanked.intersection(panel.y.index[: panel.positions(0)[-1]])
        new.values[new.index.isin(blanked) & np.isnan(new.values).any(axis=1)] = np.nan
    gaps = None
    if panel.dt and len(panel.dt.columns) > 1 and np.ndim(given["dt"]) == 2:  # type: ignore[arg-type]
        gaps = _with_columns_of(panel.y, "dt", given["dt"])
    absent = np.isnan(new.values).all(axis=0)
    parts = {
        i: continuation.extended(
            panel.single(i),
            _column(new, i),
            {**given, "dt": _column(gaps, i)} if gaps else given,
            missing,
        )
        for i in range(len(new.columns))
        if not (drop and absent[i] and not absent.all())
    }
    index = _joint_index(panel, new, parts, drop)

    def joined(name: str, per_series: bool) -> Table | None:
        """Put the fitted rows of one of the panel's tables and its new ones on the joint index."""
        old: Table | None = getattr(panel, name)
        if old is None:
            return None
        values = np.full((len(index), len(old.columns)), np.nan)
        kept = max(panel.positions(i)[-1] for i in range(len(new.columns))) + 1
        values[:kept] = old.values[:kept]
        for i, part in parts.items():
            own = part.positions(0)
            places = (
                own if len(part.y.index) == len(index) else index.get_indexer(part.y.index[own])
            )
            columns = slice(i, i + 1) if per_series and len(old.columns) > 1 else slice(None)
            values[places, columns] = getattr(part, name).values[own]
        return replace(old, values=values, index=index, order=None)

    y = joined("y", True)
    assert y is not None
    if whole_rows:
        y.values[np.isnan(y.values).any(axis=1)] = np.nan
    tables = joined("mean_x", False), joined("variance_x", False), joined("dt", True)
    return Panel(y, None, *tables, drop=True, is_private=True)


def _with_columns_of(fitted: Table, name: str, data: object) -> Table:
    """Read the argument ``name`` as a private table with the fit's columns, in the fit's order."""
    labels = list(map(str, fitted.columns))
    if isinstance(data, pd.Series) and set(map(str, data.index)) & set(labels):
        # A row of a frame has the series for its index, and its date for its name.
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = {key: [value] for key, value in data.items()}
    table = as_table(name, data).require_readable()
    if table.vector and not table.labelled and len(table.index) == len(labels):
        table = as_table(name, table.values.T)
    values: Floats = table.values.astype(float)
    if table.named and not table.vector:
        names = list(map(str, table.columns))
        for label in labels:
            if label not in names:
                raise InputError(f"{name} has no column {label!r}. Give one for each of {labels}.")
        for label in names:
            if label not in labels:
                raise InputError(
                    f"{name} has a column {label!r}, which the fit lacks. {suggest(label, labels)}"
                )
        values = values[:, [names.index(label) for label in labels]]
    if len(table.columns) != len(labels):
        raise InputError(
            f"{name} has shape {table.values.shape}. Give one column for each of {labels}."
        )
    return replace(table, values=values, columns=fitted.columns, named=True, vector=False)


def _column(table: Table, i: int) -> object:
    """Return one series of a table as an argument that keeps its name, and any labels."""
    column = {table.columns[i]: table.values[:, i]}
    return pd.DataFrame(column, table.index) if table.labelled else column


def _joint_index(panel: Panel, new: Table, parts: Mapping[int, Panel], drop: bool) -> pd.Index:
    """Return the labels of all the rows, given each series that goes on with its own.

    Those differ if a series ends before the others, and ``new`` does not go back as far.
    """
    ends = [panel.positions(i)[-1] for i in range(len(new.columns))]
    indices = {i: part.y.index for i, part in parts.items()}
    index = max(indices.values(), key=len)
    if isinstance(dates := row_keys(panel.y), _Dates):
        index = dates[: max(ends) + 1]
        for own in indices.values():
            index = own if index.isin(own).all() else index.append(own).unique().sort_values()
    for i, own in indices.items():
        if own.equals(index) or (drop and isinstance(index, _Dates)):
            continue
        if len(set(ends)) == 1:
            raise InputError(
                f"{new.subject(i)} repeats the fitted rows, and another series does not. Pass only "
                f"the rows after {panel.y.place(ends[i])}, or fit again."
            )
        raise InputError(
            f"{panel.y.subject(i)} ends at {label_text(panel.y.index[ends[i]])}, before another "
            "series. Pass all the rows after that one, with their labels."
        )
    return index
