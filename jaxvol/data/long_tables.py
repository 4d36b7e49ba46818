"""Read a long table, with one row for each date and series, or tell that a table is one."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol.array_types import Bools
from jaxvol.data import checks
from jaxvol.data.panel import Panel, read_panel
from jaxvol.data.tables import Table, as_table, is_polars, label_text, polars_to_pandas, row_keys
from jaxvol.errors import InputError, suggest

# A column of times or of labels must repeat its values at least so often on average.
_FEWEST_SERIES, _FEWEST_TIMES = 2, 10


def several_series(name: str, data: object, id: Hashable | None = None) -> Table:
    """Read an argument as a table with one series a column.

    ``id`` names the column of a long table that says which series a row belongs to. A long table
    without it is refused.
    """
    if id is not None:
        return _widened(name, data, id)[0]
    polars = is_polars(data)
    frame = polars_to_pandas(data) if polars and hasattr(data, "columns") else data
    if isinstance(frame, pd.DataFrame):
        _refuse_long(name, frame, polars)
    return as_table(name, data)


def read_many(
    name: str, data: object, id: Hashable | None, missing: str, **beside: object
) -> Panel:
    """Read series that are fitted apart, with the weights, regressors and time gaps ``beside``.

    In a long table, a date on which a series has no row is no gap in it, but another calendar.
    """
    if id is None:
        return read_panel(several_series(name, data), missing=missing, **beside)
    table, listed = _widened(name, data, id)
    panel = read_panel(table, missing=missing, **beside)
    inside = np.logical_or.accumulate(listed) & np.logical_or.accumulate(listed[::-1])[::-1]
    if panel.drop or (listed == inside).all():
        return panel
    # Only the rows that a series lacks may be skipped, so any other gap becomes its fault.
    panel, faults = replace(panel, drop=True), dict(table.faults)
    for column in range(len(table.columns)):
        try:
            panel.require_complete(column, np.flatnonzero(listed[:, column]))
        except InputError as error:
            faults.setdefault(column, str(error))
    return replace(panel, y=replace(table, faults=faults))


def _widened(name: str, data: object, id: Hashable) -> tuple[Table, Bools]:
    """Return a long table with its series in columns, by order of name, and the cells it lists."""
    frame = polars_to_pandas(data) if is_polars(data) and hasattr(data, "shape") else data
    if isinstance(frame, pd.Series) and frame.index.nlevels > 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"id names a column, so {name} must be a pandas or polars DataFrame; got "
            f"{type(data).__name__}."
        )
    times, labels, values = _three_columns(name, frame, id)
    rows, dates = pd.factorize(times, sort=True)
    columns, names = pd.factorize(labels, sort=True)
    if len(blank := np.flatnonzero((rows < 0) | (columns < 0))):
        lacking, known = (times, labels) if rows[blank[0]] < 0 else (labels, times)
        raise InputError(
            f"{name} has no {lacking.name!r} in row {blank[0]}, whose {known.name!r} is "
            f"{label_text(known.iloc[blank[0]])}. Drop that row."
        )
    checks.table_fits(name, len(dates), len(names))
    listed = np.zeros((len(dates), len(names)), bool)
    listed[rows, columns] = True
    if listed.sum() < len(frame):
        row = int(pd.Index(rows * len(names) + columns).duplicated().argmax())
        raise InputError(
            f"{name} has two rows for {labels.iloc[row]} at {label_text(times.iloc[row])}. "
            "Keep one."
        )
    numeric = values.dtype.kind in "fiu"
    wide = np.full(listed.shape, np.nan, float if numeric else object)
    wide[rows, columns] = values.to_numpy(float, na_value=np.nan) if numeric else values
    index, header = pd.Index(dates, name=times.name), pd.Index(np.asarray(names), name=id)
    table = as_table(name, pd.DataFrame(wide, index, header, copy=False))
    return table, listed if table.order is None else listed[table.order]


def _three_columns(
    name: str, frame: pd.DataFrame, id: Hashable
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Return the times, the series' names and the values of a long table.

    The first two may be levels of its index.
    """
    index = frame.index
    # A plain index of whole numbers only counts the rows, unless no column is left for the times.
    if index.nlevels > 1 or index.dtype.kind not in "iu" or frame.shape[1] < 3:
        frame = frame.reset_index(allow_duplicates=True)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name} has two columns named {repeated!r}. Rename or drop one.")
    if not isinstance(id, Hashable) or id not in frame.columns:
        raise InputError(
            f"id is {id!r}, which is no column of {name}. {suggest(id, frame.columns)}"
        )
    others = [label for label in frame.columns if label != id]
    if len(others) != 2:
        raise InputError(
            f"Besides {id!r}, a long table has one column of dates and one of values, and {name} "
            f"has {others}. Select those three columns."
        )
    ranks = [_likeness_to_time(name, frame[label]) for label in others]
    if ranks[0] == ranks[1] or max(ranks) == 0:
        raise InputError(
            f"It is unclear which of {others} in {name} holds the dates. Convert that column with "
            "pandas.to_datetime."
        )
    time, value = others if ranks[0] > ranks[1] else others[::-1]
    return frame[time], frame[id], frame[value]


def _likeness_to_time(name: str, column: pd.Series) -> int:
    """Return 2 for a column of dates, 1 for one of whole numbers, and 0 for any other."""
    if column.dtype.kind == "f":
        return 0
    labels = pd.Index(column.dropna().unique())
    keys = row_keys(Table(name, np.empty(0), labels, pd.Index([column.name])))
    dated = isinstance(keys, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    return 2 if dated else int(column.dtype.kind in "iu")


def _refuse_long(name: str, frame: pd.DataFrame, polars: bool) -> None:
    """Refuse a long frame, with the pandas or polars call that would make it wide."""
    # A long table has few columns, which spares a wide one this search.
    if frame.shape[1] > 20 or frame.columns.has_duplicates:
        return
    levels = frame.index.nlevels > 1 or not frame.index.is_unique
    flat = frame.reset_index(allow_duplicates=True) if levels else frame
    if flat.columns.has_duplicates or not (keys := _time_and_label(flat)):
        return
    time, label = keys
    others = [column for column in flat.columns if column not in keys]
    if not (numeric := [column for column in others if flat[column].dtype.kind in "fiu"]):
        return
    values = next((x for x in numeric if flat[x].dtype.kind == "f"), numeric[0])
    pivot = f"pivot(index={time!r}, {'on' if polars else 'columns'}={label!r}, values={values!r})"
    choice = ""
    if len(numeric) > 1:
        choice = f" The values could also be {[x for x in numeric if x != values]}."
    reset = "reset_index()." if levels else ""
    raise InputError(
        f"{name} is a long table, with one row for each {time!r} and {label!r}. Name {label!r} as "
        f"id, or give one series a column: {name}.{reset}{pivot}.{choice}"
    )


def _time_and_label(frame: pd.DataFrame) -> tuple[Hashable, Hashable] | None:
    """Find a column of times and one of labels that each repeat, and together identify a row."""
    counts = {}
    for name, column in frame.items():
        whole = column.dtype.kind != "f" or (column == column.round()).all()
        if whole and _FEWEST_SERIES <= (count := column.nunique()) <= 0.75 * len(frame):
            counts[name] = count
    dated = [name for name in counts if frame[name].dtype.kind == "M"]
    for time in dated or sorted(counts, key=counts.__getitem__, reverse=True):
        for label in counts:
            filled = len(frame) / (counts[time] * counts[label])
            if label == time or counts[time] < _FEWEST_TIMES or filled < 0.2:
                continue
            if not np.any(frame.duplicated([time, label])):
                return time, label
    return None
