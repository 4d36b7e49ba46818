"""Set up the forecast of a two-step fit: its origin, its formulas and its simulated paths."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import continuation
from jaxvol.data.calendars import next_dates
from jaxvol.data.series import Row
from jaxvol.data.tables import Table
from jaxvol.errors import InputError
from jaxvol.filter.forecast_origin import Origin
from jaxvol.models import tails
from jaxvol.models.base import Model, Params
from jaxvol.models.bekk import BEKK
from jaxvol.models.distributions import Distribution, Normal
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.multivariate import dependence, joint_paths
from jaxvol.multivariate.bekk.bekk_paths import BEKKForecaster
from jaxvol.multivariate.bekk.covariances import Covariances
from jaxvol.multivariate.carrying_on import log_history_of
from jaxvol.multivariate.dependence import ErrorDistributions, Mixer
from jaxvol.multivariate.joint_paths import CorrelationForecaster, MarginForecaster, PathSimulator
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results import forecast_parts
from jaxvol.results.forecast_moments import outlook
from jaxvol.results.single_fit import state_of
from jaxvol.runtime.programs import call


def forecast_together(
    fitted: TwoStepState,
    state: TwoStepState,
    horizon: int,
    method: str,
    given: Mapping[str, DataLike | None],
    reps: int,
    seed: int,
) -> MultiForecast:
    """Check the arguments of ``MultiFit.forecast``, and make the forecast.

    ``state`` is ``fitted`` carried on through any later rows, and the forecast starts at its end.
    ``given`` holds the ``mean_x``, ``variance_x`` and ``dt`` of the coming steps.
    """
    layout, panel, second = state.layout, state.panel, state.second
    last = second.rows[-1]
    forecast_parts.read_options(horizon, method, reps, seed, len(layout.labels))
    if method == "exact" and not isinstance(second, Covariances):
        raise InputError('Correlations have no formula beyond one step. Leave out method="exact".')
    require_common_origin(state.panel.y, state.first.resid, state.second.rows[-1])
    rows = continuation.coming_rows(panel, last, horizon, given)
    models = [state_of(margin).model for margin in fitted.first.fits.values()]
    distributions = error_distributions(layout, models, fitted.params)
    from_distribution = method in ("simulation", "exact") or (
        method == "auto" and rests_on_distributions(fitted)
    )

    def pool() -> Floats:
        z = fitted.std_resid[fitted.second.rows]
        return dependence.decorrelated(z, fitted.correlation_matrices())

    resampled = None if from_distribution else pool
    margins: MarginForecaster
    correlations: PathSimulator
    if isinstance(second, Covariances):
        margins = correlations = BEKKForecaster(second.equation, second.path[-1], horizon)
    else:
        margins = _margin_forecaster(fitted, state, rows, from_distribution, reps, seed)
        recursion = second.dynamics, second.theta, np.asarray(second.course.target)
        correlations = CorrelationForecaster(*recursion, second.next_q())
    return forecast_from(
        repr(layout.model),
        margins,
        correlations,
        PathErrors(distributions, resampled, horizon, reps, seed, layout.labels),
        pd.DataFrame(panel.y.values[second.rows], panel.y.index[second.rows], panel.y.columns),
        next_dates(panel.y, last, horizon),
    )


@dataclass(eq=False)
class PathErrors:
    """The errors that drive simulated paths. They are drawn once, and serve any number of origins.

    Attributes
    ----------
    distributions
        Each series' error distribution, with its parameters.
    pool
        Gives the uncorrelated residuals to resample, of shape (rows, n). It is None if the errors
        are drawn from the distributions.
    steps, reps, seed
        The length and number of the paths, and their seed.
    labels
        The series' names, for the warning that the copula misses a correlation. None omits that.
    """

    distributions: ErrorDistributions
    pool: Callable[[], Floats] | None
    steps: int
    reps: int
    seed: int
    labels: Sequence[str] | None
    _drawn: tuple[Floats, Mixer] | None = field(default=None, init=False)

    def simulate(
        self, margins: MarginForecaster, correlations: PathSimulator
    ) -> tuple[Floats, Floats]:
        """Return ``CorrelationForecaster.simulate`` of one origin."""
        if self._drawn is None:
            mix: Mixer = dependence.by_symmetric_root
            if self.pool is None:
                first = correlations.first_correlations
                copula = dependence.copula_of(self.distributions, first, self.labels)
                mix = dependence.mixer_for(copula)
            pool = None if self.pool is None else self.pool()
            size = self.steps, self.reps, self.seed
            self._drawn = joint_paths.draw_noise(self.distributions, pool, *size), mix
        return correlations.simulate(margins, *self._drawn)

    def margin_tail(self, i: int, probability: float) -> tuple[float, float]:
        """Return a quantile of the error distribution of series i, and its mean beyond that."""
        found: tuple[float, float] = call(_tail_of, *self.distributions[i], probability, static=1)
        return found


def forecast_from(
    title: str,
    margins: MarginForecaster,
    correlations: PathSimulator,
    errors: PathErrors,
    past: pd.DataFrame,
    dates: pd.Index | None,
) -> MultiForecast:
    """Forecast from one origin. ``title``, ``past`` and ``dates`` are ``MultiForecast``'s."""
    from_distribution = errors.pool is None
    # The paths are simulated at most once, and only if something needs them.
    simulated: list[tuple[Floats, Floats]] = []

    def simulate() -> tuple[Floats, Floats]:
        if not simulated:
            simulated.append(errors.simulate(margins, correlations))
        return simulated[0]

    return MultiForecast(
        title=title,
        exact=margins.exact_moments(from_distribution),
        first_correlations=correlations.first_correlations,
        simulate=simulate,
        distributions=[own for own, _ in errors.distributions] if from_distribution else None,
        margin_tail=errors.margin_tail,
        method="simulation" if from_distribution else "historical",
        past=past,
        dates=dates,
    )


def require_common_origin(y: Table, values: Floats, last: int) -> None:
    """Refuse to forecast if a series of ``y`` has ``values`` after ``last``, which all have."""
    goes_on = np.isfinite(values[last + 1 :]).any(axis=0)
    if goes_on.any():
        raise InputError(
            f"{y.subject(int(goes_on.argmax()))} goes on after {y.place(last)}, where another "
            "series ends, so they have no common origin. Cut the data there, or drop the shorter "
            "series."
        )


def error_distributions(
    layout: Layout, margins: Sequence[Model], params: Mapping[str, float]
) -> ErrorDistributions:
    """Return each series' error distribution with its estimates, or refuse a model with none.

    ``margins`` are the private copies of any univariate models, and ``params`` are by full name.
    """
    if isinstance(layout.margins, BEKK):
        return [(Normal(), {})] * len(layout.labels)
    models: Sequence[Model | MultiLogModel] = margins
    if not isinstance(layout.margins, list):
        models = [layout.margins] * len(layout.labels)
    found = []
    for i in range(len(layout.labels)):
        model = models[i]
        distribution = model.error_law
        if distribution is None:
            raise InputError(
                f"{model!r} is not driven by one error a step, so it has no joint forecast."
            )
        shape = {p.name: params[layout.name(i, p.name)] for p in distribution.parameters}
        found.append((distribution, shape))
    return dependence.joint_distributions(layout.model, params, found)


def rests_on_distributions(state: TwoStepState) -> bool:
    """Whether the estimates rest on the model's error distributions, or were given with them."""
    if fits := state.first.fits.values():
        return all(state_of(margin).estimator.rests_on_distribution for margin in fits)
    # The VARMA form assumes no distribution.
    return state.num_params == 0 or isinstance(state.second, Covariances)


def _margin_forecaster(
    fitted: TwoStepState,
    state: TwoStepState,
    rows: Row,
    from_distribution: bool,
    reps: int,
    seed: int,
) -> MarginForecaster:
    """Return the first step's equations at the end of the sample, for the coming ``rows``."""
    if not isinstance(state.layout.margins, list):
        history = log_history_of(fitted, state.panel)
        return joint_paths.LogModelForecaster(fitted.layout, fitted.params, history, rows)
    margins = [state_of(fit) for fit in state.first.fits.values()]

    def origin(i: int, method: str) -> Origin:
        own = margins[i].forecast_origin(rows, method)
        return joint_paths.under_joint_errors(fitted.layout, fitted.params, own)

    def means_of(i: int) -> Floats:
        method = "auto" if from_distribution else "historical"
        alone = outlook(origin(i, method), method, reps, seed)
        return alone.moments.table["mean"].to_numpy(float)

    origins = [origin(i, "simulation") for i in range(len(margins))]
    return joint_paths.UnivariateForecaster(origins, means_of)


def _tail_of(distribution: Distribution, shape: Params, probability: Array) -> tuple[Array, Array]:
    """Return an error distribution's quantile at ``probability``, and its mean beyond that."""
    return tails.tail(distribution, {**shape, **distribution.constants(shape)}, probability)
