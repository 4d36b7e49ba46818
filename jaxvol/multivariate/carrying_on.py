"""Carry the filters of a two-step fit on through later rows, at its estimates and start-up."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.panel import Panel, coefficient_names
from jaxvol.data.series import Row
from jaxvol.data.tables import Table
from jaxvol.errors import DataWarning, warn
from jaxvol.models.log.multi_loggarch import MultiLogARCH
from jaxvol.multivariate.bekk.covariances import Covariances
from jaxvol.multivariate.first_step import on_rows
from jaxvol.multivariate.log.log_history import LogHistory, filter_logs
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.devices import precision
from jaxvol.stats import risk


def carried_on(fitted: TwoStepState, panel: Panel) -> TwoStepState:
    """Return a state whose series cover ``panel``, which is the fitted data and later rows.

    Only its series and correlations mean anything. The likelihood, the standard errors and the
    count of parameters are to be read from ``fitted``.
    """
    layout, first, second = fitted.layout, fitted.first, fitted.second
    if isinstance(second, Covariances):
        longer = second.carried_on(panel)
        first = replace(first, resid=longer.resid, volatility=longer.volatility)
        return replace(fitted, panel=panel, first=first, second=longer)
    if isinstance(layout.margins, list):
        fits = {
            name: Fit(state_of(fit).extended(panel.single(i)))
            for i, (name, fit) in enumerate(first.fits.items())
        }
        resid = np.column_stack([fit.resid for fit in fits.values()])
        volatility = np.column_stack([fit.conditional_volatility for fit in fits.values()])
    else:
        history, used, total = log_history_of(fitted, panel), panel.positions(0), len(panel.y.index)
        with np.errstate(over="ignore"):
            volatility = on_rows(np.exp(history.levels / 2), used, total, np.nan)
        resid = on_rows(history.resid, used, total, np.nan)
        # The fitted rows keep their last digits.
        end = second.rows[-1] + 1
        resid[:end], volatility[:end] = first.resid[:end], first.volatility[:end]
        fits = _equations_carried_on(fitted, panel, history)
    first = replace(first, resid=resid, volatility=volatility, fits=fits, excluded=None)
    rows = np.intersect1d(common_rows(panel), np.arange(second.rows[0], len(resid)))
    with precision(), np.errstate(all="ignore"):
        second = second.carried_on(layout, first, rows)
    return replace(fitted, panel=panel, first=first, second=second)


def common_rows(panel: Panel) -> Positions:
    """Return the positions of the rows that all series have."""
    rows = panel.positions(0)
    for column in range(1, len(panel.y.columns)):
        rows = np.intersect1d(rows, panel.positions(column))
    return rows


def table_rows(panel: Panel, rows: Positions) -> Row:
    """Return some rows of a panel, with y and any gaps as (rows, n) and a regressor as (rows,)."""
    mean_x, variance_x = (
        dict(zip(coefficient_names(table), table.values[rows].T, strict=True)) if table else {}
        for table in (panel.mean_x, panel.variance_x)
    )
    y = np.asarray(panel.y.values[rows], float)
    gaps = as_operand(panel.dt.values[rows] + np.zeros(y.shape)) if panel.dt else None
    return Row(as_operand(y), None, mean_x, variance_x, gaps)


def log_history_of(fitted: TwoStepState, panel: Panel) -> LogHistory:
    """Run a fitted log model along ``panel``, which is its data and any later rows."""
    assert fitted.first.log_statistics is not None
    rows, count = table_rows(panel, panel.positions(0)), len(fitted.panel.positions(0))
    by_equation = isinstance(fitted.layout.margins, MultiLogARCH)
    elnz2 = None if by_equation else fitted.first.log_statistics().elnz2
    return filter_logs(fitted.layout, fitted.params, rows, count, elnz2)


def warn_of_collapse(fitted: TwoStepState, seen: TwoStepState) -> None:
    """Warn if a variance collapses, turns negative or overflows after the fitted sample."""
    y = seen.panel.y
    for i in range(len(y.columns)):
        rows = seen.panel.positions(i)
        rows = rows[rows > fitted.panel.positions(i)[-1]]
        lowest = np.nanmin(fitted.first.volatility[:, i]) ** 2
        with np.errstate(all="ignore"):
            variance = seen.first.volatility[rows, i] ** 2
            broken = risk.has_collapsed(variance, seen.first.resid[rows, i], lowest)
            broken |= ~((variance > 0) & (variance < np.inf))
        if broken.any():
            warn(
                f"The filter of {y.subject(i)} breaks down at {y.place(rows[broken.argmax()])}, "
                f"where the variance is {variance[broken.argmax()]:.3g}. Do not rely on it or on "
                "the correlations from there on. Fit the longer table again.",
                DataWarning,
            )


def _equations_carried_on(
    fitted: TwoStepState, panel: Panel, history: LogHistory
) -> dict[Hashable, Fit]:
    """Extend each series' own fit in a ``MultiLogARCH``, whose regressors are the others' terms."""
    model, labels = fitted.layout.margins, fitted.layout.labels
    if not isinstance(model, MultiLogARCH):
        return {}
    used, index = panel.positions(0), panel.y.index

    def continued(own: Table | None, columns: list[Floats]) -> Table | None:
        return own and replace(own, values=np.column_stack(columns), index=index, order=None)

    mean_x, variance_x = ([*x.values.T] if x else [] for x in (panel.mean_x, panel.variance_x))
    fits = {}
    for i, (name, fit) in enumerate(fitted.first.fits.items()):
        feedback = [
            on_rows(np.nan_to_num(history.terms[term.block][:, term.source]), used, len(index))
            for term in model.terms(len(labels), ())
            if term.source not in (None, i)
        ]
        own = state_of(fit).batch.panel
        longer = replace(
            panel.single(i),
            mean_x=continued(own.mean_x, mean_x),
            variance_x=continued(own.variance_x, feedback + variance_x),
        )
        fits[name] = Fit(state_of(fit).extended(longer))
    return fits
