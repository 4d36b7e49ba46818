"""Refuse a long table, with one row for each date and series, where a wide one is needed."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxvol.data.tables import Table, as_table, is_polars, polars_to_pandas
from jaxvol.errors import InputError

# A column of times or of labels must repeat its values at least so often on average.
_FEWEST_SERIES, _FEWEST_TIMES = 2, 10


def several_series(name: str, data: object) -> Table:
    """Read an argument that has one series a column as a table, and refuse a long one."""
    polars = is_polars(data)
    frame = polars_to_pandas(data) if polars and hasattr(data, "columns") else data
    if isinstance(frame, pd.DataFrame):
        _refuse_long(name, frame, polars)
    return as_table(name, data)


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
        f"{name} is a long table, with one row for each {time!r} and {label!r}. Give one series a "
        f"column: {name}.{reset}{pivot}.{choice}"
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
