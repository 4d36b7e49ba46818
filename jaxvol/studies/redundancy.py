"""Regressors that a window cannot tell from the rest of their equation, such as a dummy of zeros.

The model without them fits such a window as well. It also gives the same forecast, whatever their
coefficients, on each date where they are still the same combination of the rest.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol.array_types import Floats, Positions
from jaxvol.data.panel import coefficient_names, regressors_of
from jaxvol.data.tables import Table
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.methods import estimator_for
from jaxvol.filter.problem import WithZeros
from jaxvol.solver.settings import Settings

_TOLERANCE = 1e-7


def redundant(batch: Batch, rows: Positions) -> tuple[str, ...]:
    """The coefficients of the regressors that earlier terms explain on these rows."""
    found = []
    for table, names, design in _equations(batch):
        for name, column in zip(names, table.values.T, strict=True):
            if name in batch.problem.names and _explained(design, column, rows, rows).all():
                found.append(name)
            else:
                design = np.column_stack([design, column])
    return tuple(found)


def can_forecast(
    batch: Batch, dropped: Collection[str], rows: Positions, later: Positions
) -> NDArray[np.bool_]:
    """On which later rows the dropped regressors are explained as they are on ``rows``."""
    known = np.ones(len(later), bool)
    for table, names, design in _equations(batch):
        gone = np.isin(names, list(dropped))
        design = np.column_stack([design, table.values[:, ~gone]])
        for column in table.values[:, gone].T:
            known &= _explained(design, column, rows, later)
    return known


def without(batch: Batch, dropped: tuple[str, ...]) -> Batch:
    """The same estimation on the same rows, less these regressors."""
    tables: dict[str, Any] = {}
    for table, names, _ in _equations(batch):
        kept = ~np.isin(names, dropped)
        rest = replace(table, values=table.values[:, kept], columns=table.columns[kept])
        tables[table.name] = rest if kept.any() else None
    # A row that only a dropped regressor lacks stays out.
    y = np.full(batch.panel.y.values.shape, np.nan)
    rows = batch.panel.positions(0)
    y[rows] = batch.panel.y.values[rows]
    panel = replace(batch.panel, y=replace(batch.panel.y, values=y), drop=True, **tables)
    problem, kept = batch.problem, ~np.isin(batch.problem.names, dropped)
    constraints = tuple(
        replace(x, key=(x.key, dropped, problem.names), formula=WithZeros(x.formula, dropped))
        for x in problem.extra_constraints
    )
    problem = replace(problem, regressors=regressors_of(panel), extra_constraints=constraints)
    settings = Settings._make(x[kept] if x.ndim else x for x in batch.estimator.settings)
    return Batch(estimator_for(problem, settings, batch.estimator.covariance), panel)


def _equations(batch: Batch) -> Iterator[tuple[Table, tuple[str, ...], Floats]]:
    """Each table of regressors, their coefficients, and a column for a free intercept, if any."""
    for table in filter(None, (batch.panel.mean_x, batch.panel.variance_x)):
        intercept = np.ones((len(table.index), int(batch.requirements.spanned[table.name])))
        yield table, coefficient_names(table), intercept


def _explained(design: Floats, column: Floats, rows: Positions, at: Positions) -> NDArray[np.bool_]:
    """Where the regression of a column on a design, over ``rows``, has no error."""
    sizes = np.linalg.norm(design[rows], axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    fitted = design[at] @ np.linalg.lstsq(design[rows], column[rows])[0]
    return np.asarray(np.abs(column[at] - fitted) <= _TOLERANCE * np.abs(column[rows]).max())
