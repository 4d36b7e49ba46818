"""Turn whatever the user passes into numbers with row and column labels, in time order."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Positions
from jaxvol.data import checks
from jaxvol.errors import InputError

_Dates = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
# 20240131, 202401 and 2024-01.
_COMPACT_DATE = r"(?:19|20)\d\d(-?)[01]\d([0-3]\d)?"
_BOOL = np.dtype(bool)
_LOOKS_LIKE_A_DATE = (
    r"\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},"
)


@dataclass(frozen=True)
class Table:
    """An argument as a matrix, with time down the rows.

    Attributes
    ----------
    name
        The argument's name, for messages.
    values
        Numbers of any real type, of shape (rows, columns); perhaps a view of the user's array.
    index, columns
        The labels of the rows and of the columns.
    labelled
        Whether the row labels are the user's, and not mere positions.
    named
        Whether the column labels are the user's.
    vector
        Whether the argument had one dimension.
    order
        Where each row stood as given, of shape (rows,), if the rows had to be sorted.
    faults
        Why a column could not be read, by position. Such a column is NaN.
    """

    name: str
    values: NDArray[Any]
    index: pd.Index
    columns: pd.Index
    labelled: bool = False
    named: bool = False
    vector: bool = False
    order: Positions | None = None
    faults: Mapping[int, str] = field(default_factory=dict)

    def subject(self, column: int) -> str:
        """Name a column for a message, as in ``y`` or ``y['DAX']``."""
        if self.vector or (len(self.columns) == 1 and not self.named):
            return self.name
        return f"{self.name}[{self.columns[column : column + 1].tolist()[0]!r}]"

    def place(self, row: int) -> str:
        """Name a row for a message, by its label or else as in "position 3"."""
        if not self.labelled or self.index.equals(pd.RangeIndex(len(self.index))):
            return f"position {row}"
        return label_text(self.index[row])

    def column_for(self, series: int) -> int:
        """Return the position of a series, if the table has a column for each, or one for all."""
        return series if len(self.columns) > 1 else 0

    def of_series(self, series: int, rows: Positions) -> NDArray[Any]:
        """Return the values that go with some rows of a series, of shape (len(rows),)."""
        return np.asarray(self.values[rows, self.column_for(series)])

    def require_readable(self) -> "Table":
        """Return the table, or raise the fault of the first column that could not be read."""
        if self.faults:
            raise InputError(next(iter(self.faults.values())))
        return self


def label_text(label: Hashable) -> str:
    """Format a row label for people, leaving the time off a date at midnight."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def column_number(columns: pd.Index, name: Hashable) -> int:
    """Return the position of a series' name, or raise ``KeyError`` unless there is just one."""
    column = columns.get_loc(name)
    if not isinstance(column, int):
        raise KeyError(f"{name!r} matches several series. Give one column's whole label.")
    return column


def as_table(name: str, data: object) -> Table:
    """Read a list, a NumPy or JAX array, pandas, polars, or a mapping of columns as a table.

    Dated rows are put in time order. A column that is not numeric raises nothing here, but is
    recorded in ``faults``. ``name`` is what messages call the argument.
    """
    if isinstance(shape := getattr(data, "shape", None), tuple) and len(shape) in (1, 2):
        checks.table_fits(name, *shape)
    elif isinstance(data, Sequence):
        checks.table_fits(name, len(data))
    if is_polars(data):
        return _from_polars(name, data)
    if isinstance(data, Mapping):
        return _from_mapping(name, data)
    if isinstance(data, pd.Series | pd.DataFrame):
        return _in_time_order(_from_pandas(name, data))
    if isinstance(data, str | bytes) or not hasattr(data, "__len__"):
        raise InputError(
            f"{name} must be a list, an array, a Series or a DataFrame; got {type(data).__name__}."
        )
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(
            f"{name} has rows of different lengths. Pass series of different lengths as a dict, "
            "or pad them with NaN."
        ) from None
    if np.ma.isMaskedArray(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions; its shape is {array.shape}.")
    if array.dtype.kind not in "biuf":
        frame = pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)
        return replace(_from_pandas(name, frame), labelled=False, named=False)
    matrix = array[:, None] if array.ndim == 1 else array
    index, columns = map(pd.RangeIndex, matrix.shape)
    return Table(name, matrix, index, columns, vector=array.ndim == 1)


def one_series(name: str, data: object, remedy: str) -> Table:
    """Read an argument as a table of one readable column. ``remedy`` ends the error for more."""
    table = as_table(name, data).require_readable()
    if len(table.columns) != 1:
        raise InputError(f"{name} has shape {table.values.shape}, and must be one series. {remedy}")
    return table


def require_distinct(table: Table, rows: Positions, what: str) -> None:
    """Refuse columns whose correlation matrix on these rows is singular, and name the cause.

    ``what`` is the message's word for the values, such as "returns".
    """
    count = len(table.columns)
    if len(rows) <= count:
        shortest = int(np.argmin(np.isfinite(table.values).sum(axis=0)))
        remedy = "Time must run down the rows; if it does, use fewer series."
        if len(table.index) > count:
            remedy = f"Drop a short series, such as {table.subject(shortest)}."
        raise InputError(
            f"{table.name} has {count:,} series and only {len(rows):,} rows on which all have "
            f"{what}. A correlation matrix needs more rows than series. {remedy}"
        )
    values = table.values[rows]
    constant = np.ptp(values, axis=0) == 0
    if constant.any():
        j = int(np.argmax(constant))
        raise InputError(
            f"{table.subject(j)} does not vary: its {what} are all {values[0, j]:g} on the rows "
            "that the series share. Drop that column."
        )
    values = values / np.abs(values).max(axis=0)
    values -= values.mean(axis=0)
    factor = np.asarray(np.linalg.qr(values / np.linalg.norm(values, axis=0), mode="r"))
    dependent = np.abs(np.diag(factor)) < 1e-5
    if dependent.any():
        j = int(np.argmax(dependent))
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j]))
        others = [table.subject(i) for i in np.flatnonzero(shares > 1e-3 * shares.max()).tolist()]
        listed = ", ".join(others[:5]) + (" and others" if len(others) > 5 else "")
        relation = "duplicates" if len(others) == 1 else "is a combination of"
        raise InputError(
            f"{table.subject(j)} {relation} {listed}: their {what} are perfectly correlated, so "
            "no correlation matrix is positive definite. Drop one of them."
        )


def align(other: Table, to: Table) -> Table:
    """Return ``other`` on the rows of ``to``: by label if both have labels, else by position.

    A label that ``other`` lacks gives a row of NaN.
    """
    if other.labelled and to.labelled:
        if other.index.equals(to.index):
            return other
        theirs, ours = row_keys(other), row_keys(to)
        if theirs.has_duplicates:
            repeated = label_text(theirs[theirs.duplicated()][0])
            raise InputError(f"{other.name} repeats the label {repeated}, so it cannot be aligned.")
        rows = theirs.get_indexer(ours)
        if len(ours) and (rows < 0).all():
            raise InputError(
                f"{other.name} has no row for {to.place(0)}, nor for any other label of {to.name}. "
                "Give both the same dates and time zone, or pass an array to match by position."
            )
        values = np.where(rows[:, None] < 0, np.nan, other.values[rows])
    elif other.order is not None:
        raise InputError(
            f"{other.name} is not in date order, and {to.name} has no dates to align it by. "
            "Give both dates, or put both in time order."
        )
    elif len(other.values) != len(to.values):
        raise InputError(
            f"{other.name} has {len(other.values)} rows and {to.name} has {len(to.values)}. "
            "Give one row for each observation."
        )
    else:
        values = other.values if to.order is None else other.values[to.order]
    return replace(other, values=values, index=to.index, labelled=to.labelled, order=None)


def match_columns(other: Table, y: Table) -> Table:
    """Return ``other`` with a column for each series of ``y``, by name if both have names."""
    if other.named and y.named:
        places = other.columns.get_indexer(y.columns)
        if (places < 0).any():
            raise InputError(f"{other.name} has no column {y.columns[places < 0][0]!r}.")
        return replace(other, values=other.values[:, places], columns=pd.Index(y.columns))
    if len(other.columns) != len(y.columns):
        raise InputError(
            f"{other.name} has {len(other.columns)} columns and {y.name} has {len(y.columns)}. "
            "Give one column for all series, or one for each."
        )
    return other


def _from_pandas(name: str, data: pd.Series | pd.DataFrame) -> Table:
    """Read a Series or DataFrame in its own order, with a fault for each non-numeric column."""
    vector = isinstance(data, pd.Series)
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name} has two columns named {repeated!r}. Rename or drop one.")
    named = not vector or data.name is not None
    table = Table(
        name, np.empty(0), frame.index, frame.columns, labelled=True, named=named, vector=vector
    )
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in kinds) or kinds == {_BOOL}:
        return replace(table, values=frame.to_numpy())
    values, faults = np.full(frame.shape, np.nan), {}
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        if column.dtype.kind in "mMc":
            remedies = {
                "M": " Make dates the index.",
                "m": ' For time gaps, divide by pandas.Timedelta("1D").',
            }
            remedy = remedies.get(column.dtype.kind, "")
            faults[j] = f"{table.subject(j)} holds {column.dtype}, not real numbers.{remedy}"
            continue
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        bad = np.flatnonzero((numbers.isna() & column.notna()) | (numbers.dtype.kind == "c"))
        if len(bad):
            faults[j] = (
                f"{table.subject(j)} holds {column.iloc[bad[0]]!r} at {table.place(bad[0])}, "
                "which is not a real number. Convert it, or mark it missing with NaN."
            )
        else:
            values[:, j] = numbers.to_numpy(float, na_value=np.nan)
    return replace(table, values=values, faults=faults)


def _from_mapping(name: str, data: Mapping[Hashable, object]) -> Table:
    """Read a mapping of series, joined by label if they are Series and else by position."""
    dated = [isinstance(column, pd.Series) for column in data.values()]
    if any(dated) and not all(dated):
        raise InputError(f"{name} mixes Series with arrays, which have no labels to align by.")
    columns, faults = {}, {}
    for j, (key, column) in enumerate(data.items()):
        try:
            table = as_table(f"{name}[{key!r}]", column)
            if len(table.columns) != 1:
                raise InputError(f"{table.name} must be one series; it has {len(table.columns)}.")
            if table.require_readable().index.has_duplicates:
                raise InputError(f"{table.name} repeats a row label, so it cannot be aligned.")
            columns[key] = pd.Series(table.values[:, 0], table.index)
        except InputError as error:
            faults[j] = str(error)
    try:
        frame = pd.DataFrame(columns).reindex(columns=list(data))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The series in {name} cannot be aligned ({error}). Give them one kind of index."
        ) from None
    return replace(as_table(name, frame), labelled=all(dated), faults=faults)


def is_polars(data: object) -> bool:
    """Tell whether an object comes from polars, without importing that optional package."""
    return type(data).__module__.partition(".")[0] == "polars"


def polars_to_pandas(data: Any) -> pd.Series | pd.DataFrame:
    """Convert a polars Series or DataFrame through NumPy, so that pyarrow is not needed."""
    if hasattr(data, "columns"):
        return pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    return pd.Series(data.to_numpy(), name=data.name or None)


def _from_polars(name: str, data: object) -> Table:
    """Read a polars object. A frame with just one column of dates is indexed by it."""
    frame = polars_to_pandas(data)
    if isinstance(frame, pd.Series):
        return replace(_from_pandas(name, frame), labelled=False)
    dates = [label for label, kind in frame.dtypes.items() if kind.kind == "M"]
    if len(dates) == 1:
        return as_table(name, frame.set_index(dates[0]))
    return replace(_from_pandas(name, frame), labelled=False)


def row_keys(table: Table) -> pd.Index:
    """Return the row labels, converted to dates if they spell dates.

    Text and numbers such as 20240131 count, as does the only dated level of a MultiIndex.
    """
    index = table.index
    if isinstance(index, pd.MultiIndex):
        levels = (
            row_keys(replace(table, index=index.get_level_values(i))) for i in range(index.nlevels)
        )
        dated = [level for level in levels if isinstance(level, _Dates)]
        return dated[0] if len(dated) == 1 else index
    if len(index) > 12 and (compact := re.fullmatch(_COMPACT_DATE, str(index[0]))):
        spelling = f"%Y{compact[1]}%m{'%d' if compact[2] else ''}"
        dates = pd.to_datetime(index.astype(str), format=spelling, errors="coerce")
        if not dates.hasnans:
            return dates
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(pd.to_datetime(index, utc=bool(getattr(index[0], "tzinfo", 0))))
    if index.inferred_type != "string" or not index[:1].str.match(_LOOKS_LIKE_A_DATE).any():
        return index
    zoned = bool(index[:1].str.contains(r":\d\d(?:Z|[-+]\d\d)").any())
    dates = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=zoned)
    if dates.hasnans:
        raise InputError(
            f"The index of {table.name} holds the text {index[dates.isna()][0]!r}, whose place in "
            "time is unclear. Convert it with pandas.to_datetime."
        )
    return dates


def _in_time_order(table: Table) -> Table:
    """Sort a dated table by date, and refuse a date that is missing or repeated."""
    dates = row_keys(table)
    if not isinstance(dates, _Dates):
        return table
    if dates.hasnans:
        position = int(np.argmax(dates.isna()))
        raise InputError(f"{table.name} has no date at position {position}. Drop that row.")
    if dates.has_duplicates:
        repeated = label_text(dates[dates.duplicated()][0])
        raise InputError(f"{table.name} repeats the date {repeated}. Keep one row for each date.")
    if dates.is_monotonic_increasing:
        return table
    order = dates.argsort()
    return replace(table, values=table.values[order], index=table.index[order], order=order)
