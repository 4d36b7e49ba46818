"""Many tables of the same series, and what the first step finds in them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.array_types import Bools, Floats, Positions, as_operand
from jaxvol.data.panel import Panel
from jaxvol.data.series import Row, Series
from jaxvol.data.tables import Table
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.padding import close_length
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import MESSAGES, Status


class OwnRows:
    """The rows that one series has in each table, which its filter takes without gaps.

    ``present`` marks them, and has shape (tables, time).
    """

    def __init__(self, present: Bools) -> None:
        self.length = present.sum(axis=1, dtype=np.int32)
        self._leading = np.arange(present.shape[1]) < self.length[:, None]
        in_place = np.array_equal(present, self._leading)
        self._order = None if in_place else np.argsort(~present, axis=1, kind="stable")

    def gather(self, values: Floats) -> Floats:
        """Move these rows of an array (tables, time) to the top, with zeros below."""
        if self._order is not None:
            values = np.take_along_axis(values, self._order, axis=1)
        return np.where(self._leading, values, 0.0)

    def scatter(self, values: Floats) -> Floats:
        """Undo ``gather`` on an array (tables, time, ...). Its padding fills the other rows."""
        if self._order is None:
            return values
        moved = np.empty_like(values)
        moved[np.arange(len(values))[:, None], self._order] = values
        return moved


@dataclass(frozen=True, eq=False)
class StackedTables:
    """Tables of n series, padded to one length.

    Attributes
    ----------
    layout
        The model, and the names of the series.
    y
        The observations, of shape (tables, time, n), with NaN wherever a series has none.
    shared
        The weights, regressors and time gaps, each of shape (tables, time). Its ``y`` is None.
    """

    layout: Layout
    y: Floats
    shared: Row

    @classmethod
    def read(cls, layout: Layout, rows: Row, length: ArrayLike) -> Self:
        """Copy the arguments of ``JointEstimator.solve``, and blank the rows that do not count."""
        time = rows.y.shape[1]

        def longer(values: ArrayLike) -> Floats:
            values = np.asarray(values, float)
            widths = [(0, 0), (0, close_length(time) - time), (0, 0)]
            return np.pad(values, widths[: values.ndim])

        y, *others = jax.tree.map(longer, rows)
        shared = Row(None, *others)  # type: ignore[arg-type]
        absent = np.arange(y.shape[1]) >= np.minimum(length, time)[:, None]
        for column in jax.tree.leaves(shared):
            absent |= np.isnan(column)
        if not isinstance(layout.margins, list):
            absent |= np.isnan(y).any(axis=2)
        y[absent] = np.nan
        return cls(layout, y, shared)

    @property
    def weight(self) -> Floats:
        """The rows' weights, or ones, of shape (tables, time)."""
        if self.shared.weight is None:
            return np.ones(self.y.shape[:2])
        return np.nan_to_num(self.shared.weight)

    def series(self, column: int, more_x: Mapping[str, Floats] = {}) -> tuple[Series, OwnRows]:
        """Return one series of every table as a batch, and where its rows came from.

        ``more_x`` has further variance regressors, each of shape (tables, time).
        """
        y = self.y[..., column]
        own = OwnRows(~np.isnan(y))
        regressors = {name: as_operand(x) for name, x in more_x.items()} | self.shared.variance_x
        rows = self.shared._replace(y=as_operand(y), variance_x=regressors)
        return Series(jax.tree.map(own.gather, rows), as_operand(own.length)), own

    def table(self, values: Floats) -> Table:
        """Label an array (time, n) with the series' names, for the checks that ``fit`` makes."""
        columns = pd.Index(self.layout.series)
        return Table("y", values, pd.RangeIndex(len(values)), columns, named=True)

    def panel(self, number: int) -> Panel:
        """Return one table as ``fit`` holds it."""
        y, shared = self.table(self.y[number]), self.shared

        def vector(name: str, values: ArrayLike | None) -> Table | None:
            if values is None:
                return None
            column = np.asarray(values)[number, :, None]
            return Table(name, column, y.index, pd.RangeIndex(1), vector=True)

        def regressors(kind: str, columns: Mapping[str, ArrayLike]) -> Table | None:
            names = getattr(self.layout.regressors, kind)
            if not names:
                return None
            values = np.column_stack([np.asarray(columns[name])[number] for name in names])
            labels = pd.Index([name[len(kind) + 1 : -1] for name in names])
            return Table(f"{kind}_x", values, y.index, labels, named=True)

        return Panel(
            y,
            weights=vector("weights", shared.weight),
            mean_x=regressors("mean", shared.mean_x),
            variance_x=regressors("variance", shared.variance_x),
            dt=vector("dt", shared.dt),
            drop=True,
        )


class Outcomes:
    """How the estimation of each of some tables has gone so far.

    Attributes
    ----------
    failures
        For each table, the estimations that are not certified, each with its reason.
    void
        Which tables have no estimate at all, of shape (tables,). ``fit`` would raise for these.
    """

    def __init__(self, count: int) -> None:
        self.failures: list[list[str]] = [[] for _ in range(count)]
        self.void = np.zeros(count, bool)

    def note(self, table: int, failure: str) -> None:
        """Record that one of a table's estimations is not certified."""
        if not self.void[table]:
            self.failures[table].append(failure)

    def refuse(self, table: int, reason: str) -> None:
        """Record why a table has no estimate, unless that is known already."""
        if not self.void[table]:
            self.failures[table], self.void[table] = [reason], True

    def refuse_input(self, table: int, error: Exception) -> None:
        """Record the error that ``fit`` would raise for a table."""
        self.refuse(table, f"{MESSAGES[Status.BAD_INPUT]}: {error}")

    def add(self, subject: str, solution: Solution, tables: Positions | range) -> None:
        """Record one estimation, whose solution has a row for each of these tables."""
        void = solution.lacks_estimate
        for i in np.flatnonzero(~solution.converged).tolist():
            failure = f"{subject}: {MESSAGES[Status(int(solution.status[i]))]}"
            (self.refuse if void[i] else self.note)(int(tables[i]), failure)

    def statuses(self, success: Status) -> list[str]:
        """Return each table's status in the words of ``MultiFit.status``."""

        def words(failed: Sequence[str]) -> str:
            more = f"; and {len(failed) - 1} more" if len(failed) > 1 else ""
            return failed[0] + more if failed else MESSAGES[success]

        return list(map(words, self.failures))


class Sensitivities(NamedTuple):
    """The ``Sensitivity`` of one group of k parameters in every table.

    Attributes
    ----------
    names, columns
        The parameters' full names, and the series whose z they move.
    covariance
        That of the estimates, of shape (tables, k, k).
    influence
        The share in their error of each row at a weight of one, of shape (tables, time, k).
    slopes
        The derivatives of z, of shape (tables, time, columns, k).
    """

    names: Sequence[str]
    columns: list[int]
    covariance: Floats
    influence: Floats
    slopes: Floats


class FirstSteps(NamedTuple):
    """The fitted means and variances of every table.

    Attributes
    ----------
    params
        The estimates by full name, each of shape (tables,).
    z
        The standardised residuals, of shape (tables, time, n), with NaN where there is none.
    sensitivities
        Computes what standard errors need of each group of parameters.
    excluded
        Which rows the recursions see but no likelihood counts, of shape (tables, time), or False.
    log_statistics
        Computes a log model's E ln z² and its standard error, each of shape (tables, n).
    """

    params: dict[str, Floats]
    z: Floats
    sensitivities: Callable[[], list[Sensitivities]]
    excluded: Bools | bool = False
    log_statistics: Callable[[], tuple[Floats, Floats]] | None = None
