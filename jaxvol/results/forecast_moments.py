"""Compute the means and variances of a forecast, by formula where there is one and else by paths.

``outlook`` takes three steps: it evaluates the model's formulas, finds the expected variance of
each coming shock, and from that the moments of the observations and of their sums.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Bools, DataLike, Floats, as_operand
from jaxvol.errors import InputError
from jaxvol.filter import forecast_paths
from jaxvol.filter.forecast_origin import Origin
from jaxvol.filter.forecast_origins import repeated
from jaxvol.filter.predictive_tails import first_tails
from jaxvol.models.base import Model
from jaxvol.models.inheritance import changes_filter
from jaxvol.models.means import ARMA, push
from jaxvol.models.variance import VarianceModel
from jaxvol.results.forecast_parts import FIGURES, Moments, Outlook, moments_table, sample_tail
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call
from jaxvol.stats import risk

TOO_FEW_RESIDUALS = 'residuals. Use method="simulation"'


class VarianceError(InputError):
    """A coming variance is negative or overflows, so that there is no forecast from that step."""


class _Formulas(NamedTuple):
    """What a model's formulas give. Each array has shape (steps,), and is None without a formula.

    Attributes
    ----------
    first_mean, first_variance
        The moments of the first step, which every model has.
    mean, variance
        The expected observation, and the expected variance of its shock.
    responses
        The effect of a unit shock on the observation 0, 1, ... steps later.
    infinite
        Whether the expected variance is infinite under the model's error distribution.
    """

    first_mean: float
    first_variance: float
    mean: Floats | None
    variance: Floats | None
    responses: Floats | None
    infinite: Bools


class _ReturnMoments(NamedTuple):
    """The moments of the observations, each of shape (steps,), and the methods that gave them."""

    mean: Floats
    variance: Floats
    cumulative_variance: Floats
    mean_method: str
    variance_method: str


class _Simulation:
    """The simulated paths of one forecast, which are drawn when first read."""

    def __init__(self, origin: Origin, reps: int, seed: int) -> None:
        self._simulate = partial(origin.paths, reps, seed)
        self.method = "simulation" if origin.pool is None else "historical"

    def returns(self) -> Floats:
        """Return the observations, of shape (steps, paths)."""
        return self._paths[0]

    def variances(self) -> Floats:
        """Return the conditional variances, of shape (steps, paths)."""
        return self._paths[1]

    @cached_property
    def _paths(self) -> tuple[Floats, Floats]:
        y, variance = self._simulate()
        _require_valid(np.asarray(((variance > 0) & np.isfinite(y)).all(axis=1)))
        return y, variance


def outlook(origin: Origin, method: str, reps: int, seed: int) -> Outlook:
    """Forecast the coming rows of an origin. Nothing is simulated until it is needed.

    ``method``, ``reps`` and ``seed`` are those of ``Fit.forecast``.
    """
    formulas, simulation = _evaluate_formulas(origin), _Simulation(origin, reps, seed)
    method = _choose_method(origin, formulas, method)
    variance = _shock_variances(origin, formulas, simulation, method)
    returns = _return_moments(origin, formulas, simulation, variance, method)
    table = moments_table(returns.mean, variance, returns.variance, returns.cumulative_variance)
    methods = {
        "mean": returns.mean_method,
        "variance": method,
        "return_variance": returns.variance_method,
        "cumulative_mean": returns.mean_method,
        "cumulative_variance": returns.variance_method,
    }
    tail = None
    if origin.problem.model.error_law is not None:
        tail = partial(_first_tail, origin, formulas.first_mean, formulas.first_variance)
    elif origin.problem.model.has_predictive_density:
        tail = partial(_tail_of_density, origin)
    return Outlook(Moments(table, methods), simulation.returns, simulation.variances, tail)


def outlook_of_shocks(origin: Origin, shocks: DataLike, seed: int) -> Outlook:
    """Forecast the coming rows from the caller's shocks, whose paths then decide every figure."""
    y, variance = origin.paths_from(shocks, seed)
    _require_valid(np.asarray(((variance > 0) & np.isfinite(y)).all(axis=1)))
    spreads = y.var(axis=1), y.cumsum(axis=0).var(axis=1)
    table = moments_table(y.mean(axis=1), variance.mean(axis=1), *spreads)
    moments = Moments(table, dict.fromkeys(FIGURES, "shocks"))
    return Outlook(moments, partial(np.array, y), partial(np.array, variance), None)


def no_formula(model: Model) -> InputError:
    """Return the error for ``method="exact"`` where the model has no formula."""
    return InputError(
        f'{model!r} has no formula beyond one step. Use method="simulation", or leave it out.'
    )


def _evaluate_formulas(origin: Origin) -> _Formulas:
    """Evaluate the model's formulas, and refuse a first variance that is not positive or finite."""
    exact = origin.analytic_forecast()
    first_mean, first_variance = np.asarray(exact.first)
    if not 0 < first_variance < np.inf:
        raise _not_positive(1)
    mean, variance, responses = (
        None if x is None else np.asarray(x) for x in (exact.mean, exact.variance, exact.responses)
    )
    if len(origin.rows.y) == 1:
        mean, variance = np.array([first_mean]), np.array([first_variance])
    elif variance is not None and np.isnan(variance[0]):
        # The formula does not hold at these parameters, as APARCH's holds only at delta = 2.
        variance = None
    infinite = np.asarray(exact.infinite)
    return _Formulas(first_mean, first_variance, mean, variance, responses, infinite)


def _choose_method(origin: Origin, formulas: _Formulas, asked: str) -> str:
    """Return the method for the shocks' variances, and refuse ``"exact"`` without formulas."""
    if asked == "exact" and (formulas.variance is None or formulas.mean is None):
        raise no_formula(origin.problem.model)
    if origin.pool is not None:
        return "historical"
    if asked == "auto":
        return "simulation" if formulas.variance is None else "exact"
    return asked


def _shock_variances(
    origin: Origin, formulas: _Formulas, simulation: _Simulation, method: str
) -> Floats:
    """Return the expected variance of each coming shock, of shape (steps,)."""
    if formulas.variance is not None and (method == "exact" or len(origin.rows.y) == 1):
        variance = formulas.variance
    else:
        variance = np.append(formulas.first_variance, simulation.variances()[1:].mean(axis=1))
    # Resampled residuals are bounded, so only the model's distribution can make it infinite.
    if origin.pool is None:
        variance = np.where(formulas.infinite, np.inf, variance)
    _require_valid(variance > 0)
    return variance


def _return_moments(
    origin: Origin, formulas: _Formulas, simulation: _Simulation, variance: Floats, method: str
) -> _ReturnMoments:
    """Return the observations' moments, given the shocks' ``variance`` that ``method`` found."""
    if formulas.mean is not None and len(variance) == 1:
        return _ReturnMoments(formulas.mean, variance, variance, "exact", method)
    if formulas.mean is not None and formulas.responses is not None:
        own, cumulative = _linear_variances(variance, formulas.responses)
        return _ReturnMoments(formulas.mean, own, cumulative, "exact", method)
    if equation := _in_mean_equation(origin.problem.model):
        return _moments_with_premium(origin, equation, simulation, variance, method)
    return _moments_of_paths(formulas, simulation, variance)


def _linear_variances(variance: Floats, responses: Floats) -> tuple[Floats, Floats]:
    """Return the variances of the observations and of their sums, if shocks act on them linearly.

    ``variance`` is that of the shocks, and ``responses`` are the impulse responses of the mean from
    lag 0. All arrays have shape (steps,).
    """
    return risk.variance_with_mean_dynamics(variance, responses), risk.variance_with_mean_dynamics(
        variance, responses.cumsum()
    )


def _in_mean_equation(model: Model) -> ARMA | None:
    """Return the model's mean equation if it is the built-in one and has an in-mean term."""
    if not isinstance(model, VarianceModel) or changes_filter(model):
        return None
    equation = model.mean_equation
    return equation if equation.in_mean and not equation.is_changed else None


def _moments_with_premium(
    origin: Origin, equation: ARMA, simulation: _Simulation, variance: Floats, method: str
) -> _ReturnMoments:
    """Return the observations' moments under an in-mean term.

    An observation is a linear function of the coming premiums plus one of the coming shocks. The
    second has mean zero and a known variance, so only the first, far smaller, is left to the paths.
    """
    params, steps = origin.problem.named(origin.theta), len(variance)

    def observations(premiums: Floats, shocks: Floats) -> Floats:
        """Run the mean equation on premiums of shape (steps,) or (steps, paths), and on shocks."""
        past_returns, past_shocks, y = origin.state.returns, origin.state.shocks, []
        for step, shock in enumerate(shocks):
            x = {name: column[step] for name, column in origin.rows.mean_x.items()}
            y.append(equation.linear(params, past_returns, past_shocks, x) + premiums[step] + shock)
            past_returns, past_shocks = push(y[-1], past_returns), push(shock, past_shocks)
        return np.array(y)

    zeros, unit_shock = np.zeros(steps), np.eye(1, steps)[0]
    y, path_variances = simulation.returns(), simulation.variances()
    with precision():
        premiums = np.asarray(equation.premium(params, as_operand(path_variances)))

    expected_premium, mean_method = premiums.mean(axis=1), simulation.method
    with np.errstate(invalid="ignore"):
        if equation.in_mean == "variance":
            # A kappa of zero gives no premium, even where the variance is infinite.
            expected_premium = params["kappa"] * variance if params["kappa"] else zeros
            mean_method = method
        mean = observations(expected_premium, zeros)

    responses = observations(zeros, unit_shock) - observations(zeros, zeros)
    own, cumulative = _linear_variances(variance, responses)
    drift = observations(premiums, zeros)
    own += _variance_added(y, drift)
    cumulative += _variance_added(y.cumsum(axis=0), drift.cumsum(axis=0))
    own[0] = cumulative[0] = variance[0]
    return _ReturnMoments(mean, own, cumulative, mean_method, simulation.method)


def _variance_added(whole: Floats, part: Floats) -> Floats:
    """Return by step how much ``part`` adds to the variance of ``whole``, both (steps, paths)."""
    return np.asarray(whole.var(axis=1) - (whole - part).var(axis=1))


def _moments_of_paths(
    formulas: _Formulas, simulation: _Simulation, variance: Floats
) -> _ReturnMoments:
    """Return the observations' moments over the paths, with those of the first step exact."""

    def variance_of(paths: Floats) -> Floats:
        over_paths = np.append(formulas.first_variance, paths[1:].var(axis=1))
        return np.where(np.isinf(variance), np.inf, over_paths)

    y, method = simulation.returns(), simulation.method
    mean = np.append(formulas.first_mean, y[1:].mean(axis=1))
    return _ReturnMoments(mean, variance_of(y), variance_of(y.cumsum(axis=0)), method, method)


def _first_tail(
    origin: Origin, mean: float, variance: float, probability: float
) -> tuple[float, float]:
    """Return the first coming observation's quantile at ``probability``, and the mean beyond."""
    if origin.pool is None:
        arguments = origin.problem, origin.theta[None], probability
        standardized = call(forecast_paths.distribution_tails, *arguments, static=1)
    else:
        standardized = sample_tail(origin.pool, probability, TOO_FEW_RESIDUALS)
    quantile, tail_mean = mean + np.sqrt(variance) * np.ravel(standardized)
    return quantile, tail_mean


def _tail_of_density(origin: Origin, probability: float) -> tuple[float, float]:
    """Do as ``_first_tail`` for a model with a predictive density."""
    theta, state, rows = repeated((origin.theta, origin.state, origin.rows), 1)
    quantile, tail_mean = first_tails(origin.problem, theta, state, rows, probability)[:, 0]
    return quantile, tail_mean


def _require_valid(valid: Bools) -> None:
    """Refuse a forecast at the first step that ``valid``, of shape (steps,), marks False."""
    if not valid.all():
        raise _not_positive(int(valid.argmin()) + 1)


def _not_positive(step: int) -> InputError:
    return VarianceError(
        f"The variance turns negative or overflows at step {step}. Check that the coming "
        "variance_x keeps it positive, or shorten the horizon of an explosive model."
    )
