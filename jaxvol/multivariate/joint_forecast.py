"""Set up the forecast of a two-step fit: its origin, its formulas and its simulated paths."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import continuation
from jaxvol.data.calendars import next_dates
from jaxvol.errors import InputError
from jaxvol.filter import forecast_origin
from jaxvol.models import tails
from jaxvol.models.base import Params
from jaxvol.models.distributions import Distribution
from jaxvol.multivariate import dependence, joint_paths
from jaxvol.multivariate.joint_paths import MarginForecaster
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results import forecast
from jaxvol.results.forecast_moments import outlook
from jaxvol.results.single_fit import state_of
from jaxvol.runtime.programs import call


def forecast_together(
    state: TwoStepState, horizon: int, method: str, given: Mapping[str, Any], reps: int, seed: int
) -> MultiForecast:
    """``MultiFit.forecast``."""
    layout, panel, second = state.layout, state.panel, state.second
    count, last = len(layout.labels), second.rows[-1]
    forecast.read_options(horizon, method, reps, seed, count)
    if method == "exact":
        raise InputError('Correlations have no formula beyond one step. Leave out method="exact".')
    for j in np.flatnonzero(np.isfinite(state.first.resid[last + 1 :]).any(axis=0))[:1].tolist():
        raise InputError(
            f"{panel.y.subject(j)} goes on after {panel.y.place(last)}, where another series ends, "
            "so they have no common origin. Cut the data there, or drop the shorter series."
        )
    rows = forecast_origin.coming_rows(continuation.future(panel, last, horizon, given))
    fits = list(state.first.fits.values())
    models: Any = [state_of(margin).model for margin in fits]
    if not isinstance(layout.margins, list):
        models = [layout.margins] * count
    for model in (model for model in models if model.error_law is None):
        raise InputError(
            f"{model!r} is not driven by one error a step, so it has no joint forecast."
        )
    assumed = (
        all(state_of(margin).estimator.rests_on_distribution for margin in fits)
        if fits
        else not state.num_params
    )
    from_distribution = method == "simulation" or (method == "auto" and assumed)
    variances: MarginForecaster
    if isinstance(layout.margins, list):

        def means_of(i: int) -> Floats:
            alone = "auto" if from_distribution else "historical"
            table = outlook(
                state_of(fits[i]).forecast_origin(rows, alone), alone, reps, seed
            ).moments.table
            return table["mean"].to_numpy(float)

        variances = joint_paths.UnivariateForecaster(
            [state_of(x).forecast_origin(rows, "simulation") for x in fits], means_of
        )
    else:
        assert state.first.log_statistics is not None
        used = panel.positions(0)
        arrays = (x[used] for x in (panel.y.values, state.first.resid, state.first.volatility))
        past = [*arrays, state.first.log_statistics().elnz2]
        variances = joint_paths.LogModelForecaster(layout, state.params, past, rows)
    correlating = joint_paths.CorrelationForecaster(
        second.dynamics, second.theta, second.target, second.next_q()
    )
    distributions = [
        (
            distribution,
            {p.name: state.params[layout.name(i, p.name)] for p in distribution.parameters},
        )
        for i, distribution in enumerate(model.error_law for model in models)
    ]
    simulated: list[tuple[Floats, Floats]] = []

    def simulate() -> tuple[Floats, Floats]:
        if not simulated:
            pool = None
            mix: dependence.Mixer
            if not from_distribution:
                pool = dependence.decorrelated(
                    state.std_resid[second.rows], state.correlation_matrices()
                )
                mix = dependence.by_symmetric_root
            else:
                mix = dependence.mixer_for(
                    dependence.copula_of(distributions, correlating.first, layout.labels)
                )
            noise = joint_paths.noise(distributions, pool, horizon, reps, seed)
            simulated.append(correlating.simulate(variances, noise, mix))
        return simulated[0]

    def margin_tail(i: int, probability: float) -> tuple[float, float]:
        found: tuple[float, float] = call(_tail_of, *distributions[i], probability, static=1)
        return found

    return MultiForecast(
        repr(layout.model),
        variances.exact_moments(from_distribution),
        correlating.first,
        simulate,
        [distribution for distribution, _ in distributions] if from_distribution else None,
        margin_tail,
        "simulation" if from_distribution else "historical",
        pd.DataFrame(panel.y.values[second.rows], panel.y.index[second.rows], panel.y.columns),
        next_dates(panel.y, last, horizon),
    )


def _tail_of(distribution: Distribution, shape: Params, probability: Array) -> tuple[Array, Array]:
    return tails.tail(distribution, {**shape, **distribution.constants(shape)}, probability)
