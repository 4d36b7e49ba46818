"""The record of a multivariate fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from jaxvol.data.panel import regressors_of
from jaxvol.io import saved_keys
from jaxvol.multivariate.first_step import (
    ConvergenceReport,
    FirstStep,
    LogModelStatistics,
    ParameterGroup,
    Sensitivity,
)
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.multivariate.second_step import SecondStep
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results import fit_records, model_records
from jaxvol.results.saved_result import record_of_result, restore_result
from jaxvol.results.single_fit import Fit
from jaxvol.runtime.devices import precision
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status


def record_of(state: TwoStepState) -> dict[str, Any]:
    """Both steps, with all that the standard errors need."""
    first, second = state.first, state.second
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
        "solution": saved_keys.SOLUTION.record(second.solution)
        | {"status": Status(int(second.solution.status)).name},
    }


def restore_state(record: Mapping[str, Any], given: Any) -> TwoStepState:
    """The arguments of ``MultiFit``."""
    model, panel = (
        model_records.restore_model(record["model"], given),
        fit_records.restore_panel(record["data"]),
    )
    layout = Layout(model, list(panel.y.columns), regressors_of(panel))
    own = layout.margins
    models = (
        own if isinstance(own, list) else [getattr(own, "univariate", None)] * len(layout.labels)
    )
    fits = dict(
        zip(
            panel.y.columns,
            map(partial(restore_result, Fit), record["margins"], models),
            strict=False,
        )
    )
    facts = record["log_facts"] and (
        lambda: LogModelStatistics(**saved_keys.LOG_FACTS.arguments(record["log_facts"]))
    )
    arrays = record["resid"], record["volatility"]
    first = FirstStep(
        list(map(_restore_group, record["parts"])), *arrays, fits, record["excluded"], facts
    )
    stored = record["solution"] | {"status": Status[record["solution"]["status"]]}
    solution = Solution(**saved_keys.SOLUTION.arguments(stored))
    with precision():
        settings = fit_records.restore_settings(record["settings"])
        second = SecondStep(layout, first, record["rows"], settings, record["held"], solution)
    return TwoStepState(layout, panel, first, second, record["fixed"], record["covariance"])


def _restore_group(record: Mapping[str, Any]) -> ParameterGroup:
    convergence = ConvergenceReport(**saved_keys.VERDICT.arguments(record["verdict"]))
    sensitivity = Sensitivity(**saved_keys.SENSITIVITY.arguments(record["sensitivity"]))
    return ParameterGroup(
        **saved_keys.PART.arguments(record),
        convergence=convergence,
        compute_sensitivity=lambda: sensitivity,
    )
