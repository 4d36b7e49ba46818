"""Series with their weights, regressors and time gaps, validated and padded for the filter.

``read_panel`` aligns the arguments of a call into a ``Panel``. ``Panel.pad`` then checks some of
its series against a model's ``Requirements``, and copies them into a ``PaddedBatch``.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data import checks
from jaxvol.data.buffers import aligned_zeros, copy_transposed
from jaxvol.data.column_checks import (
    check_gaps,
    check_rank,
    check_realized,
    check_variation,
    not_finite,
)
from jaxvol.data.periods import Periods, require_constant, require_movement
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.data.suspect_values import warn_of_suspect_returns
from jaxvol.data.tables import Table, align, as_table, match_columns
from jaxvol.errors import InputError

# The fields that a ``Panel`` and a ``Row`` share, each with one value for each observation.
BESIDE = ("dt", "realized", "midas_x", "period")


class Requirements(NamedTuple):
    """What a model requires of each series.

    Attributes
    ----------
    skip
        The number of leading observations that only start the recursion.
    free
        The number of parameters to estimate.
    spanned
        For "mean_x" and "variance_x", whether that equation already has an intercept.
    equal_gaps
        Whether the time gaps must all be the same.
    """

    skip: int
    free: int
    spanned: dict[str, bool]
    equal_gaps: bool = False


class PaddedBatch(NamedTuple):
    """Series in the form that the filter reads: moved to the top, and padded with zeros.

    Attributes
    ----------
    series
        NumPy arrays of shape (series, capacity). A series that was refused has length 0.
    faults
        Why each such series was refused, by its row.
    """

    series: Series
    faults: dict[int, str]

    @property
    def y(self) -> Floats:
        """The observations, of shape (series, capacity)."""
        return np.asarray(self.series.rows.y)

    @property
    def weight(self) -> Floats | None:
        """The weights of the observations, of shape (series, capacity), or None."""
        weight = self.series.rows.weight
        return None if weight is None else np.asarray(weight)

    @property
    def length(self) -> NDArray[np.int32]:
        """The number of observations in each series before its padding, of shape (series,)."""
        return np.asarray(self.series.length)


@dataclass(frozen=True)
class Panel:
    """The data of one call, on common rows in time order.

    Attributes
    ----------
    y
        The observations, of shape (rows, series).
    weights, dt
        The weights and the time gaps, of shape (rows, series), or (rows, 1) if shared by all.
    mean_x, variance_x
        The regressors that all series share, of shape (rows, regressors).
    drop
        Whether a row with a missing value inside a series is skipped. Otherwise it is an error.
    is_private
        Whether the series are copies, which the user cannot change.
    realized, midas_x
        The realized variances and the driver of a long-run variance, in the shapes of ``dt``.
    periods
        The model's low-frequency periods, if it has any.
    """

    y: Table
    weights: Table | None
    mean_x: Table | None
    variance_x: Table | None
    dt: Table | None
    drop: bool
    is_private: bool = field(default=False, kw_only=True)
    realized: Table | None = field(default=None, kw_only=True)
    midas_x: Table | None = field(default=None, kw_only=True)
    periods: Periods | None = field(default=None, kw_only=True)
    # The samples on which the regressors have passed their costly check of rank.
    _independent: set[Hashable] = field(default_factory=set, init=False, compare=False)

    @property
    def arrays(self) -> int:
        """The number of arrays in a padded series: y, weights, each regressor and the rest."""
        return 1 + len(self._companions(0))

    @cached_property
    def period(self) -> Table | None:
        """The number of each row's period, in the shapes of ``dt``, if there are ``periods``."""
        if self.periods is None:
            return None
        numbers = self.periods.numbers(self.y)
        return Table("period", numbers, self.y.index, pd.RangeIndex(numbers.shape[1]))

    @property
    def beside(self) -> dict[str, Table]:
        """Those of the tables in ``BESIDE`` that the panel has, by name."""
        return {name: table for name in BESIDE if (table := getattr(self, name))}

    def lead(self, column: int, skip: int) -> int:
        """Count the rows of a series, after the first ``skip``, whose periods only serve as lags.

        The likelihood has no term for them, and their conditional variance is NaN.
        """
        if not (self.periods and self.period):
            return 0
        return self.periods.lead(self.period.of_series(column, self.positions(column)[skip:]))

    def single(self, column: int) -> "Panel":
        """Return a panel of one series, in which all but the regressors are copies.

        Later changes to the user's arrays therefore cannot reach it.
        """

        def cut(table: Table) -> Table:
            at = table.column_for(column)
            faults = {0: table.faults[at]} if at in table.faults else {}
            values = table.values[:, at : at + 1].copy()
            columns = table.columns[at : at + 1] if len(table.columns) > 1 else table.columns
            return replace(table, values=values, columns=columns, faults=faults)

        y, weights, dt, realized, midas_x = (
            table and cut(table)
            for table in (self.y, self.weights, self.dt, self.realized, self.midas_x)
        )
        assert y is not None
        return replace(
            self, y=y, weights=weights, dt=dt, realized=realized, midas_x=midas_x, is_private=True
        )

    def copied(self) -> "Panel":
        """Return the panel with a copy of its series, which the user cannot change later."""
        if self.is_private:
            return self
        return replace(self, y=replace(self.y, values=self.y.values.copy()), is_private=True)

    def positions(self, column: int) -> Positions:
        """Return the numbers of the rows that make up a series, of shape (nobs,).

        Missing values before its first observation and after its last are cut off. Between them, a
        row with a missing value in any table is skipped under ``drop``, and refused otherwise.
        """
        if column in self.y.faults:
            raise InputError(self.y.faults[column])
        present = np.flatnonzero(~np.isnan(self.y.values[:, column]))
        if not len(present):
            return present
        rows = np.arange(present[0], present[-1] + 1)
        # Gaps taken from the returns' own dates cannot say when the first return began.
        if self.dt and np.isnan(self.dt.values[rows[0], self.dt.column_for(column)]):
            rows = rows[1:]
        keep, span = np.ones(len(rows), bool), slice(present[-1] + 1 - len(rows), present[-1] + 1)
        for table, j in [(self.y, column), *self._companions(column)]:
            values = table.values[span, j]
            bad = np.isinf(values) if self.drop else ~np.isfinite(values)
            if bad.any():
                raise not_finite(table, j, rows[bad][0])
            keep &= ~np.isnan(values)
        return rows[keep]

    def require_complete(self, column: int, rows: Positions) -> None:
        """Refuse a missing value on any of these rows that lie within a series."""
        kept = self.positions(column)
        present = np.flatnonzero(~np.isnan(self.y.values[:, column]))
        if not len(kept):
            return
        lost = np.setdiff1d(rows[(rows >= kept[0]) & (rows <= present[-1])], kept)
        for table, j in [(self.y, column), *self._companions(column)]:
            if len(bad := lost[np.isnan(table.values[lost, j])]):
                raise not_finite(table, j, bad[0])

    def one_day_regressors(self) -> list[str]:
        """Name the coefficients of regressors with just one nonzero row in the first series."""
        rows = self.positions(0)
        return [
            name
            for table in (self.mean_x, self.variance_x)
            for j, name in enumerate(coefficient_names(table))
            if table and np.count_nonzero(table.values[rows, j]) == 1
        ]

    def pad(
        self, columns: Sequence[int], size: int, capacity: int, needs: Requirements
    ) -> PaddedBatch:
        """Check the series in ``columns``, and copy them into arrays of shape (size, capacity).

        Each series starts at position 0 of its row and is followed by zeros. One that fails its
        checks gets length 0 and an entry in ``faults``, so that it harms no other.
        """
        count, nobs = len(columns), len(self.y.index)
        y, length = aligned_zeros(size, capacity), np.zeros(size, np.int32)
        others = [aligned_zeros(size, capacity) for _ in self._companions(0)]
        block = y[:count, :nobs]
        copy_transposed(block, self.y.values, columns)
        with np.errstate(all="ignore"):
            spread = block.max(axis=1, initial=-np.inf) - block.min(axis=1, initial=np.inf)
        low, high = checks.SCALE_RANGE
        # Complete series without weights, regressors or gaps need not be checked one by one.
        plain = (low <= spread) & (spread <= high)
        plain &= not others and nobs >= checks.fewest(needs.skip, needs.free)
        length[:count] = nobs
        faults = {}
        for i in (~plain).nonzero()[0].tolist():
            y[i], length[i] = 0.0, 0
            try:
                rows = self.positions(columns[i])
                self.check(columns[i], rows, needs)
            except InputError as error:
                faults[i] = str(error)
                continue
            y[i, : len(rows)], length[i] = self.y.values[rows, columns[i]], len(rows)
            for array, (table, j) in zip(others, self._companions(columns[i]), strict=True):
                array[i, : len(rows)] = table.values[rows, j]
        arrays = map(as_operand, others)
        stacked = Row(
            as_operand(y),
            next(arrays) if self.weights else None,
            {name: next(arrays) for name in coefficient_names(self.mean_x)},
            {name: next(arrays) for name in coefficient_names(self.variance_x)},
            *(next(arrays) if name in self.beside else None for name in BESIDE),
        )
        return PaddedBatch(Series(stacked, as_operand(length)), faults)

    def _companions(self, column: int) -> list[tuple[Table, int]]:
        """List (table, column) for all that goes with a series, in ``Row``'s order."""
        found = []
        if self.weights:
            found.append((self.weights, self.weights.column_for(column)))
        for table in (self.mean_x, self.variance_x):
            if table:
                found += [(table, j) for j in range(len(table.columns))]
        return found + [(table, table.column_for(column)) for table in self.beside.values()]

    def check(self, column: int, rows: Positions, needs: Requirements) -> None:
        """Raise ``InputError`` unless these rows of a series are a sample that can be fitted.

        The sample must be long enough and vary, on a scale that float64 can handle. Its weights
        must not be negative, its time gaps and realized variances must be positive, its regressors
        of full rank, and its periods enough for the lags.
        """
        subject, counted, kind = self.y.subject(column), len(rows), "observations"
        if self.weights:
            j = self.weights.column_for(column)
            weights = self.weights.values[rows, j]
            if (weights < 0).any():
                where = self.weights.place(rows[weights < 0][0])
                raise InputError(
                    f"{self.weights.subject(j)} is negative at {where}. Use 0 or more."
                )
            counted = min(needs.skip, len(rows)) + int(np.count_nonzero(weights[needs.skip :]))
            kind = "observations of positive weight"
        checks.enough(subject, counted, needs.skip, needs.free, kind)
        values = self.y.values[rows, column].astype(float)
        spread = float(values.max()) - float(values.min())
        if spread == 0:
            raise InputError(f"{subject} does not vary: every value is {values[0]:g}.")
        low, high = checks.SCALE_RANGE
        if not low <= spread <= high:
            raise InputError(
                f"{subject} ranges over {spread:.3g}, outside the limits of {low:g} to {high:g}. "
                "Look for a corrupt value, or change its units."
            )
        if self.dt:
            check_gaps(self.dt, rows, column)
            if needs.equal_gaps:
                gaps = self.dt.of_series(column, rows)
                checks.equal_gaps(gaps, lambda i: self.y.place(rows[i]))
        if self.realized:
            check_realized(self.realized, rows, column)
            if needs.free:
                check_variation(self.realized, rows, column)
        if self.periods:
            self._check_periods(column, rows[needs.skip :], needs)
        for table in (self.mean_x, self.variance_x):
            if table is None or not needs.free:
                continue
            used, spanned = rows[needs.skip :], needs.spanned[table.name]
            if (sample := (table.name, spanned, hash(used.tobytes()))) not in self._independent:
                check_rank(table, used, spanned)
                self._independent.add(sample)

    def check_driver(self, column: int, rows: Positions) -> None:
        """Refuse a ``midas_x`` that changes within a period, on these rows of a series."""
        if self.midas_x and self.period:
            subject = self.midas_x.subject(self.midas_x.column_for(column))
            x, numbers = (table.of_series(column, rows) for table in (self.midas_x, self.period))
            require_constant(subject, x, numbers, lambda i: self.y.place(rows[i]))

    def _check_periods(self, column: int, rows: Positions, needs: Requirements) -> None:
        """Refuse rows of a series that cannot give a mixed-frequency model its lags."""
        assert self.periods is not None
        assert self.period is not None
        subject, numbers = self.y.subject(column), self.period.of_series(column, rows)
        self.periods.check(subject, numbers, estimating=needs.free > 0)
        later = rows[self.periods.lead(numbers) :]
        if self.weights:
            later = later[self.weights.of_series(column, later) > 0]
        checks.enough(subject, len(later), 0, needs.free, "observations after the lags")
        if self.midas_x:
            self.check_driver(column, rows)
            if needs.free:
                check_variation(self.midas_x, rows, column)
        else:
            y = self.y.values[rows, column]
            require_movement(subject, y, numbers, lambda i: self.y.place(rows[i]))


def read_panel(
    y: Table,
    *,
    weights: object = None,
    mean_x: object = None,
    variance_x: object = None,
    dt: object = None,
    realized: object = None,
    midas_x: object = None,
    missing: str = "raise",
) -> Panel:
    """Read the user's weights, regressors and other data, and align them with the rows of ``y``.

    ``missing`` is "raise" or "drop". The series themselves are checked when they are padded, but
    a likely split or missing-value code is warned of here.
    """

    def read_aligned(name: str, data: object, *, per_series: bool = False) -> Table | None:
        """Read one argument as floats on the rows of ``y``.

        With ``per_series``, it is a number, one column for all series, or a column for each.
        """
        if data is None:
            return None
        if per_series and (np.isscalar(data) or getattr(data, "shape", None) == ()):
            data = np.full(len(y.index), checks.number(name, data, positive=True))
        table = align(as_table(name, data).require_readable(), y)
        if not len(table.columns):
            raise InputError(f"{name} has no columns. Pass None to go without.")
        if per_series and len(table.columns) > 1:
            table = match_columns(table, y)
        return replace(table, values=table.values.astype(float))

    if y.values.dtype == bool:
        raise InputError(f"{y.name} holds True and False, not returns.")
    drop = checks.choice("missing", missing, ("raise", "drop")) == "drop"
    warn_of_suspect_returns(y)
    return Panel(
        y,
        weights=read_aligned("weights", weights, per_series=True),
        dt=read_aligned("dt", dt, per_series=True),
        mean_x=read_aligned("mean_x", mean_x),
        variance_x=read_aligned("variance_x", variance_x),
        drop=drop,
        realized=read_aligned("realized", realized, per_series=True),
        midas_x=read_aligned("midas_x", midas_x, per_series=True),
    )


def coefficient_names(regressors: Table | None) -> tuple[str, ...]:
    """Name each coefficient ``mean[column]`` or ``variance[column]``, with x0, x1... if unnamed."""
    if regressors is None:
        return ()
    labels = regressors.columns if regressors.named else [f"x{j}" for j in regressors.columns]
    return tuple(f"{regressors.name.removesuffix('_x')}[{label}]" for label in labels)


def regressors_of(panel: Panel) -> Regressors:
    """Return the names of the coefficients of a panel's regressors."""
    return Regressors(coefficient_names(panel.mean_x), coefficient_names(panel.variance_x))


def rows_of_panel(panel: Panel) -> Row:
    """Convert all the rows of a panel of one series to a model's, of shape (time,), unweighted."""
    mean_x, variance_x = (
        dict(zip(coefficient_names(table), table.values.T, strict=True)) if table else {}
        for table in (panel.mean_x, panel.variance_x)
    )
    beside = {name: as_operand(table.values[:, 0]) for name, table in panel.beside.items()}
    return Row(as_operand(panel.y.values[:, 0]), None, mean_x, variance_x, *map(beside.get, BESIDE))
