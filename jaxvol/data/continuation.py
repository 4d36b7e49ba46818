"""Validation of what follows a fitted sample: the rows to forecast, and new observations."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from jaxvol.array_types import Bools, DataLike, Floats, as_operand
from jaxvol.data import checks
from jaxvol.data.column_checks import check_finite, check_gaps, check_realized
from jaxvol.data.data_warnings import warn_of_units
from jaxvol.data.panel import BESIDE, Panel, read_panel, rows_of_panel
from jaxvol.data.series import Row
from jaxvol.data.suspect_values import FEWEST_RETURNS, warn_of_suspect_returns
from jaxvol.data.tables import Table, as_table, label_text, one_series, row_keys
from jaxvol.errors import DataWarning, InputError, warn

# New rows that all exceed the fitted ones by this factor are not taken for returns.
_PRICE_LIKE = 10
# The arguments that have a value for each row of y, and so must go on when it does.
_COMPANIONS = ("mean_x", "variance_x", "dt")
# These come with new observations too, but are not known ahead of them.
_OBSERVED = ("realized", "midas_x")
_Dates = pd.DatetimeIndex | pd.PeriodIndex


def future(panel: Panel, last: int, horizon: int, given: Mapping[str, object]) -> Panel:
    """Return a panel of the ``horizon`` rows after row ``last``, with zeros in place of y.

    ``given`` holds the user's ``mean_x``, ``variance_x`` and ``dt`` for those rows. If both they
    and the panel have dates, only the rows dated after row ``last`` are taken.
    """
    rows = as_table("the forecast", np.zeros(horizon))
    tables = {}
    needed = _required_companions(panel, _COMPANIONS, given, "the coming steps")
    for name, (own, data) in needed.items():
        table = _read_like(own, data, horizon)
        dates, past = row_keys(table), row_keys(panel.y)
        if isinstance(dates, _Dates) and isinstance(past, _Dates):
            later = _later_than(name, dates, past[last])
            if later.sum() < horizon:
                raise InputError(
                    f"{name} has {later.sum()} rows after {label_text(past[last])}, and the "
                    f"forecast needs {horizon}."
                )
            table = replace(
                table, values=table.values[later][:horizon], index=dates[later][:horizon]
            )
        if len(table.index) != horizon:
            raise InputError(
                f"{name} has {len(table.index)} rows. Give one for each of the {horizon} steps."
            )
        check_finite(table)
        if name == "dt":
            check_gaps(table, np.arange(horizon))
        tables[name] = replace(table, index=rows.index)
    mean_x, variance_x, dt = map(tables.get, ("mean_x", "variance_x", "dt"))
    return Panel(rows, None, mean_x, variance_x, dt, drop=False, is_private=False)


def coming_rows(panel: Panel, last: int, horizon: int, given: Mapping[str, object]) -> Row:
    """Return the ``future`` of a panel of one series as a model's rows, of shape (horizon,).

    No forecast reads a coming realized variance or driver, so ones stand in for those.
    """
    ones = as_operand(np.ones(horizon))
    realized, midas_x = (ones if table else None for table in (panel.realized, panel.midas_x))
    period = panel.periods and as_operand(panel.periods.coming(panel.y, last, horizon))
    rows = rows_of_panel(future(panel, last, horizon, given))
    return rows._replace(period=period, realized=realized, midas_x=midas_x)


def needs_coming_values(rows: Row) -> bool:
    """Whether these rows have regressors or unequal time gaps, whose next values are unknown."""
    return bool(rows.mean_x or rows.variance_x or (rows.dt is not None and np.ptp(rows.dt) > 0))


def extended(panel: Panel, new_data: object, given: Mapping[str, object], missing: str) -> Panel:
    """Return a panel of one series with the observations in ``new_data`` appended.

    ``given`` holds the user's regressors and other data for the new rows, by argument, and
    ``missing`` is "raise" or "drop". Rows that do not count as observations hold NaN in the result,
    which therefore drops missing rows. It has no weights.
    """
    new = one_series("new_data", np.atleast_1d(new_data) if np.isscalar(new_data) else new_data, "")
    needed = _required_companions(panel, _COMPANIONS + _OBSERVED, given, "the new rows")
    beside = {name: _read_like(own, data, len(new.index)) for name, (own, data) in needed.items()}
    inputs = {name: _as_input(table) for name, table in beside.items()}
    arrived = read_panel(new, missing=missing, **inputs)
    old = panel.positions(0)
    fresh, index = _new_rows(panel.y, old[-1], new)
    arrived = replace(arrived, y=replace(new, values=np.where(fresh[:, None], new.values, np.nan)))
    rows = arrived.positions(0)
    skipped = np.setdiff1d(np.flatnonzero(fresh)[:1], rows)
    if not len(rows) or (len(skipped) and not arrived.drop):
        where = f"at {new.place(skipped[0])}" if len(skipped) else "after the fit's last row"
        remedy = 'Fill it in, or pass missing="drop".' if len(rows) else "Give at least one."
        raise InputError(f"{new.subject(0)} has no complete observation {where}. {remedy}")
    if arrived.dt:
        check_gaps(arrived.dt, rows)
    if arrived.realized:
        check_realized(arrived.realized, rows)
    if new.values[rows].min() > _PRICE_LIKE * np.abs(panel.y.values[old]).max():
        remedy = "If they are prices, convert them with jaxvol.to_returns."
        if len(new.index) == 1:
            remedy = "Give the return since the last price."
        warn(
            f"{new.subject(0)} looks like prices, or has other units: it is positive, and far "
            f"larger than any fitted observation. {remedy}",
            DataWarning,
        )
    else:
        recent = panel.y.values[old[-250:]]
        warn_of_units(new.subject(0), new.values[rows], "the fitted data", recent)
        if len(rows) <= FEWEST_RETURNS:  # Too few for read_panel to have judged by themselves.
            warn_of_suspect_returns(arrived.y, earlier=recent)

    def join_rows(before: Table, after: Table) -> Table:
        """Put the fitted rows of ``before`` and the new rows of ``after`` on the joint index."""
        values = np.full((len(index), len(before.columns)), np.nan)
        values[old] = before.values[old]
        values[old[-1] + np.cumsum(fresh)[rows]] = after.values[rows]
        return replace(before, values=values, index=index, order=None)

    tables = {name: join_rows(own, getattr(arrived, name)) for name, (own, _) in needed.items()}
    joined = Panel(
        join_rows(panel.y, arrived.y),
        weights=None,
        **{name: tables.get(name) for name in _COMPANIONS},
        drop=True,
        is_private=False,
        realized=tables.get("realized"),
        midas_x=tables.get("midas_x"),
        periods=panel.periods,
    )
    if joined.midas_x:
        joined.check_driver(0, joined.positions(0))
    return joined


def _required_companions(
    panel: Panel, names: Iterable[str], given: Mapping[str, object], rows: str
) -> dict[str, tuple[Table, DataLike]]:
    """Pair each of the panel's tables that ``names`` lists with its new values.

    The user must give values for exactly those that the panel has, except that equal time gaps go
    on by themselves. ``rows`` names the new rows in a message.
    """
    needed = {}
    for name in names:
        own, data = getattr(panel, name), given.get(name)
        if own is None:
            if data is not None:
                raise InputError(f"The fit has no {name}, so it has no effect here. Leave it out.")
            continue
        if data is None and name == "dt" and np.nanmin(own.values) == np.nanmax(own.values):
            data = np.nanmax(own.values)
        if data is None:
            raise InputError(f"The fit has {name}, so pass its values for {rows} as {name}=.")
        needed[name] = own, cast("DataLike", data)
    return needed


def _read_like(own: Table, data: DataLike, count: int) -> Table:
    """Read ``data`` as a table with the columns of ``own``, in the same order.

    A number is repeated over ``count`` rows. If ``count`` is 1, a vector may hold that one row.
    """
    name, size = own.name, len(own.columns)
    if isinstance(data, pd.Series) and size > 1 and count == 1:
        data = data.to_frame().T
    if isinstance(data, Mapping):
        data = {k: np.full(count, v) if np.ndim(v) == 0 else v for k, v in data.items()}
    elif np.ndim(data) == 0:
        data = np.full(count, checks.number(name, data))
    table = as_table(name, data).require_readable()
    values = table.values.astype(float)
    if table.vector and size > 1 and count == 1:
        values, table = values.T, as_table(name, values.T)
    if own.named and table.named and (size > 1 or not table.vector) and name not in BESIDE:
        if set(table.columns) != set(own.columns):
            raise InputError(
                f"{name} must have the fit's columns, {own.columns.tolist()}; got "
                f"{table.columns.tolist()}."
            )
        values = values[:, table.columns.get_indexer(own.columns)]
    elif values.shape[1] != size:
        raise InputError(f"{name} has {values.shape[1]} columns, and the fit has {size}.")
    return replace(table, values=values, columns=own.columns, named=own.named)


def _as_input(table: Table) -> pd.DataFrame | Floats:
    """Return a table's values in a form that is aligned by label only if the table has labels."""
    return pd.DataFrame(table.values, table.index) if table.labelled else table.values


def _later_than(name: str, dates: pd.Index, last: Hashable) -> Bools:
    """Mark the dates of the argument ``name`` that come after ``last``, in shape (dates,)."""
    try:
        return np.asarray(dates > last)
    except (TypeError, ValueError):
        raise InputError(
            f"The dates of {name} cannot be compared with the fit's, which end at "
            f"{label_text(last)}. Give both the same kind of dates and time zone."
        ) from None


def _new_rows(old: Table, last: int, new: Table) -> tuple[Bools, pd.Index]:
    """Return a mask of the rows of ``new`` that follow row ``last`` of ``old``, and a joint index.

    The index has the labels of ``old`` up to that row, and then those of the marked rows.
    """
    before, after, index = row_keys(old), row_keys(new), old.index[: last + 1]
    if not isinstance(before, _Dates):
        return _new_undated_rows(index, old, new)
    if not isinstance(after, _Dates):
        raise InputError("The fit has dates, so new_data must come with dates too.")
    fresh = _later_than("new_data", after, before[last])
    # The whole series may be passed again, so long as its past has not changed.
    places = before.get_indexer(after)
    known = np.where(places < 0, np.nan, old.values[places, 0])
    covered = (places >= 0) | _later_than("new_data", after, before[0])
    changed = ~fresh & covered & ~_same_values(new.values[:, 0], known)
    if changed.any():
        row = int(np.argmax(changed))
        raise InputError(
            f"{new.subject(0)} differs from the fitted data at {new.place(row)}. Pass only the "
            f"rows after {old.place(last)}, or fit again."
        )
    return fresh, before[: last + 1].append(after[fresh])


def _new_undated_rows(index: pd.Index, old: Table, new: Table) -> tuple[Bools, pd.Index]:
    """Return a mask of the rows of ``new`` that are new, and ``index`` followed by their labels.

    ``index`` labels the fitted rows. Without dates, rows count as repeats of those only if both
    their labels (or positions) and their values match.
    """
    fresh, labels = np.ones(len(new.index), bool), new.index
    if index.is_unique:
        places = index.get_indexer(labels)
        known = places >= 0
        repeated = _same_values(new.values[known, 0], old.values[places[known], 0]).all()
        if repeated and (known.sum() > 1 or index[-1] in labels):
            fresh, labels = ~known, labels[~known]
    if not (old.labelled and new.labelled) or labels.isin(index).any():
        start = index[-1] + 1 if index.inferred_type == "integer" else len(index)
        labels = pd.RangeIndex(start, start + len(labels))
    return fresh, index.append(labels)


def _same_values(first: Floats, second: Floats) -> Bools:
    """Compare two arrays of one shape element by element, up to rounding. NaN equals NaN."""
    return np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
