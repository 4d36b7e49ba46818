"""Turn the state of a multivariate fit into the record that a saved file holds, and back.

The keys are part of the saved format, and cannot change with the names in the code.
"""

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.data.panel import regressors_of
from jaxvol.errors import InputError
from jaxvol.io import saved_keys
from jaxvol.io.saved_keys import Record
from jaxvol.models.log.multi_loggarch import MultiLogARCH, MultiLogGARCH
from jaxvol.multivariate.first_step import (
    ConvergenceReport,
    FirstStep,
    LogModelStatistics,
    ParameterGroup,
    Sensitivity,
)
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.multivariate.second_step import SecondStep
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results import fit_records, model_records
from jaxvol.results.saved_result import record_of_result, restore_result
from jaxvol.results.single_fit import Fit
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status


def record_of(state: TwoStepState) -> Record:
    """Return the record of both steps, with the influence functions that standard errors need."""
    first, second = state.first, state.second
    assert isinstance(second, SecondStep)
    groups = [
        {
            **saved_keys.PART.record(group),
            "verdict": saved_keys.VERDICT.record(group.convergence),
            "sensitivity": saved_keys.SENSITIVITY.record(group.sensitivity),
        }
        for group in first.groups
    ]
    return {
        "model": model_records.model_record(state.layout.model),
        "data": fit_records.panel_record(state.panel),
        "fixed": state.fixed,
        "covariance": state.covariance,
        "parts": groups,
        "resid": first.resid,
        "volatility": first.volatility,
        "excluded": first.excluded,
        "margins": [record_of_result(margin) for margin in first.fits.values()],
        "log_facts": first.log_statistics and saved_keys.LOG_FACTS.record(first.log_statistics()),
        "rows": second.rows,
        "settings": fit_records.settings_record(second.settings),
        "held": second.held,
        "composite": second.composite,
        "solution": saved_keys.SOLUTION.record(second.solution)
        | {"status": Status(int(second.solution.status)).name},
        "g_values": _values_of_g(state),
    }


def restore_state(record: Record, given: object) -> TwoStepState:
    """Rebuild a fit's state from its record. ``given`` is the user's own model, or None."""
    model = model_records.restore_model(record["model"], given)
    panel = fit_records.restore_panel(record["data"])
    layout = Layout(model, list(panel.y.columns), regressors_of(panel))

    def log_statistics() -> LogModelStatistics:
        return LogModelStatistics(**saved_keys.LOG_FACTS.arguments(record["log_facts"]))

    first = FirstStep(
        groups=[_restore_group(group) for group in record["parts"]],
        resid=record["resid"],
        volatility=record["volatility"],
        fits=dict(zip(panel.y.columns, _restore_fits(layout, record["margins"]), strict=False)),
        excluded=record["excluded"],
        log_statistics=log_statistics if record["log_facts"] else None,
    )
    stored = record["solution"] | {"status": Status[record["solution"]["status"]]}
    solution = Solution(**saved_keys.SOLUTION.arguments(stored))
    with precision():
        settings = fit_records.restore_settings(record["settings"])
        known = record["rows"], settings, record["held"], solution
        second = SecondStep(layout, first, *known, composite=record.get("composite", False))
    state = TwoStepState(layout, panel, first, second, record["fixed"], record["covariance"])
    saved, now = record.get("g_values"), _values_of_g(state)
    if saved is not None and now is not None and not np.allclose(now, saved, rtol=1e-7, atol=1e-9):
        raise InputError(
            f"The function g of {model!r} has changed since the result was saved: it gives other "
            "values at the estimates. Restore its code and the variables that it reads."
        )
    return state


def _values_of_g(state: TwoStepState) -> Floats | None:
    """Return a user's function g along the sample, as (rows, n), or None if the model has none.

    Code is never stored, so these values tell ``load`` whether it is given the same function.
    """
    layout, table, rows = state.layout, state.panel.variance_x, state.second.rows
    if not isinstance(model := layout.margins, MultiLogGARCH) or not model.g or table is None:
        return None
    columns = dict(zip(layout.regressors.variance, table.values[rows].T, strict=True))
    arguments = model, layout.coefficients(state.params), model.arrange(columns, len(rows))
    return np.asarray(call(varma_filter.regressor_terms, *arguments, static=1)[0])


def _restore_fits(layout: Layout, records: list[Record]) -> list[Fit]:
    """Rebuild each series' own fit. Equations that were fitted jointly have none."""
    if isinstance(layout.margins, list):
        pairs = zip(records, layout.margins, strict=False)
        return [restore_result(Fit, record, model) for record, model in pairs]
    if isinstance(layout.margins, MultiLogARCH):
        return [restore_result(Fit, record, layout.margins.univariate) for record in records]
    return []


def _restore_group(record: Record) -> ParameterGroup:
    """Rebuild a group of the first step, whose sensitivity is stored and not computed again."""
    convergence = ConvergenceReport(**saved_keys.VERDICT.arguments(record["verdict"]))
    sensitivity = Sensitivity(**saved_keys.SENSITIVITY.arguments(record["sensitivity"]))
    return ParameterGroup(
        **saved_keys.PART.arguments(record),
        convergence=convergence,
        compute_sensitivity=lambda: sensitivity,
    )
