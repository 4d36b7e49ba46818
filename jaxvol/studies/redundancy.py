"""Regressors that a window cannot tell from the rest of their equation, such as a dummy of zeros.

The model without them fits such a window as well. It also gives the same forecast, whatever their
coefficients, on each date where they are still the same combination of the rest.

Throughout, ``batch`` holds one whole series, ``rows`` are the rows of its table that a window fits,
and a regressor goes by the name of its coefficient.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from jaxvol.array_types import Bools, Floats, Positions
from jaxvol.data.panel import Panel, coefficient_names, regressors_of
from jaxvol.data.tables import Table
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.methods import estimator_for
from jaxvol.filter.problem import WithZeros
from jaxvol.solver.settings import Settings

# The largest residual that counts as none, relative to the regressor's size in the window.
_TOLERANCE = 1e-7


def redundant(batch: Batch, rows: Positions) -> tuple[str, ...]:
    """Name the regressors that are linear combinations of earlier terms on these rows."""
    found = []
    for table, names, design in _equations(batch):
        for name, column in zip(names, table.values.T, strict=True):
            if name in batch.problem.names and _fits_exactly(design, column, rows, rows).all():
                found.append(name)
            else:
                design = np.column_stack([design, column])
    return tuple(found)


def can_forecast(
    batch: Batch, dropped: Collection[str], rows: Positions, later: Positions
) -> Bools:
    """Mark the ``later`` rows on which the dropped regressors combine the rest as on ``rows``."""
    known = np.ones(len(later), bool)
    for table, names, intercept in _equations(batch):
        gone = np.isin(names, list(dropped))
        design = np.column_stack([intercept, table.values[:, ~gone]])
        for column in table.values[:, gone].T:
            known &= _fits_exactly(design, column, rows, later)
    return known


def without(batch: Batch, dropped: tuple[str, ...]) -> Batch:
    """Return the same estimation on the same rows, less these regressors."""
    panel, problem = _panel_without(batch.panel, dropped), batch.problem
    kept = ~np.isin(problem.names, dropped)
    # A user's constraint may still read a dropped coefficient, and then finds it to be zero.
    constraints = tuple(
        replace(x, key=(x.key, dropped, problem.names), formula=WithZeros(x.formula, dropped))
        for x in problem.extra_constraints
    )
    problem = replace(problem, regressors=regressors_of(panel), extra_constraints=constraints)
    # The settings that are vectors have one entry a parameter.
    settings = Settings(*(x[kept] if x.ndim else x for x in batch.estimator.settings))
    return Batch(estimator_for(problem, settings, batch.estimator.covariance), panel)


def _panel_without(panel: Panel, dropped: tuple[str, ...]) -> Panel:
    """Return the panel of one series, with the same rows in use but without these regressors."""

    def reduced(table: Table | None) -> Table | None:
        if table is None:
            return None
        kept = ~np.isin(coefficient_names(table), dropped)
        if not kept.any():
            return None
        return replace(table, values=table.values[:, kept], columns=table.columns[kept])

    # A row that only a dropped regressor lacks must stay out, so it becomes a gap in y.
    values, rows = np.full(panel.y.values.shape, np.nan), panel.positions(0)
    values[rows] = panel.y.values[rows]
    return replace(
        panel,
        y=replace(panel.y, values=values),
        mean_x=reduced(panel.mean_x),
        variance_x=reduced(panel.variance_x),
        drop=True,
    )


def _equations(batch: Batch) -> Iterator[tuple[Table, tuple[str, ...], Floats]]:
    """Yield the table of regressors, their names and the intercept of each equation that has any.

    The intercept is a column of ones if it is free, and otherwise an array with no columns.
    """
    for table in (batch.panel.mean_x, batch.panel.variance_x):
        if table:
            intercept = np.ones((len(table.index), int(batch.requirements.spanned[table.name])))
            yield table, coefficient_names(table), intercept


def _fits_exactly(design: Floats, column: Floats, rows: Positions, at: Positions) -> Bools:
    """Regress a column (n,) on a design (n, m) over ``rows``, and mark the exact fits in ``at``."""
    sizes = np.linalg.norm(design[rows], axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    coefficients, *_ = np.linalg.lstsq(design[rows], column[rows])
    residuals = column[at] - design[at] @ coefficients
    return np.asarray(np.abs(residuals) <= _TOLERANCE * np.abs(column[rows]).max())
