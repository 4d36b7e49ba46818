"""The means and variances of a forecast, by formula where there is one, and how each was found."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.filter import forecast_paths
from jaxvol.filter.forecast_origin import Origin
from jaxvol.models.inheritance import changes_filter
from jaxvol.models.means import ARMA, push
from jaxvol.models.variance import VarianceModel
from jaxvol.results.forecast import FIGURES, Moments, moments_table, sample_tail
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call
from jaxvol.stats import risk


class Outlook(NamedTuple):
    """What a ``Forecast`` is made from.

    Attributes:
        paths: Gives the simulated observations, of shape (steps, paths).
        first_tail: Gives the first step's quantile at a probability and the mean beyond it, if
            those need no paths.
    """

    moments: Moments
    paths: Callable[[], Floats]
    first_tail: Callable[[float], tuple[float, float]] | None


def outlook(origin: Origin, method: str, reps: int, seed: int) -> Outlook:
    """The forecast from an origin. Nothing is simulated until it is needed."""
    model, exact, horizon = origin.problem.model, origin.exact(), len(origin.rows.y)
    simulated = _Paths(origin, reps, seed)
    first_mean, first_variance = exact.first[:2]
    if not 0 < first_variance < np.inf:
        raise _not_positive(1)
    variance = exact.first[1:2] if horizon == 1 else exact.variance
    variance = None if variance is None or np.isnan(variance[0]) else variance
    if method == "exact" and (variance is None or (exact.mean is None and horizon > 1)):
        raise InputError(
            f'{model!r} has no formula beyond one step. Use method="simulation", or leave it out.'
        )
    by_paths = "simulation" if origin.pool is None else "historical"
    if origin.pool is not None or method == "auto":
        method = "exact" if origin.pool is None and variance is not None else by_paths
    if method != "exact" and horizon > 1:
        variance = np.append(first_variance, simulated.found[1][1:].mean(axis=1))
    if origin.pool is None:
        variance = np.where(exact.infinite, np.inf, variance)
    for step in np.flatnonzero(~(variance > 0))[:1].tolist():
        raise _not_positive(step + 1)

    of_mean, of_spread = "exact", method
    if horizon == 1:
        mean, spreads = np.array([first_mean]), [variance] * 2
    elif exact.mean is not None:
        mean, spreads = exact.mean, _spreads(variance, exact.responses)
    elif equation := _in_mean_equation(model):
        mean, spreads = _with_premium(origin, equation, variance, *simulated.found)
        of_mean, of_spread = method if equation.in_mean == "variance" else by_paths, by_paths
    else:
        later = simulated.found[0]
        mean, of_mean, of_spread = np.append(first_mean, later[1:].mean(axis=1)), by_paths, by_paths
        spreads = [
            np.where(np.isinf(variance), np.inf, np.append(first_variance, x[1:].var(axis=1)))
            for x in (later, later.cumsum(axis=0))
        ]
    methods = dict(zip(FIGURES, (of_mean, method, of_spread, of_mean, of_spread), strict=True))
    moments = Moments(moments_table(mean, variance, *spreads), methods)
    tail = partial(first_tail, origin, first_mean, first_variance)
    return Outlook(moments, simulated.returns, None if model.error_law is None else tail)


def first_tail(
    origin: Origin, mean: float, variance: float, probability: float
) -> tuple[float, float]:
    """The quantile of the first coming observation, and the mean beyond it."""
    if origin.pool is None:
        found = call(
            forecast_paths.distribution_tails,
            origin.problem,
            origin.theta[None],
            probability,
            static=1,
        )
    else:
        found = sample_tail(origin.pool, probability, 'residuals. Use method="simulation"')
    quantile, beyond = mean + np.sqrt(variance) * np.ravel(found)
    return quantile, beyond


def _spreads(variance: Floats, responses: Floats) -> list[Floats]:
    """The variances of each observation and of their sums, if shocks act on them linearly."""
    return [risk.through_mean(variance, x) for x in (responses, responses.cumsum())]


def _in_mean_equation(model: Any) -> ARMA | None:
    """The model's mean, if it is the built-in one with an in-mean term."""
    if not isinstance(model, VarianceModel) or changes_filter(model):
        return None
    equation = model.mean_equation
    return equation if equation.in_mean and not equation.is_changed else None


def _with_premium(
    origin: Origin, equation: ARMA, variance: Floats, y: Floats, path_variances: Floats
) -> tuple[Floats, list[Floats]]:
    """The means, and the variances of observations and of sums, under an in-mean term.

    An observation is a linear function of the coming premiums plus one of the coming shocks. The
    second has mean zero and a known variance, so only the first, far smaller, is left to the paths.
    """
    params, steps = origin.problem.named(origin.theta), len(variance)

    def observations(premiums: Any, shocks: Floats) -> Floats:
        returns, past, found = origin.state.returns, origin.state.shocks, []
        for step, shock in enumerate(shocks):
            x = {name: column[step] for name, column in origin.rows.mean_x.items()}
            found.append(equation.linear(params, returns, past, x) + premiums[step] + shock)
            returns, past = push(found[-1], returns), push(shock, past)
        return np.array(found)

    quiet = np.zeros(steps)
    with precision():
        premiums = np.asarray(equation.premium(params, path_variances))  # type: ignore[arg-type]
    expected = premiums.mean(axis=1)
    with np.errstate(invalid="ignore"):
        if equation.in_mean == "variance":
            expected = params["kappa"] * variance if params["kappa"] else quiet
        mean = observations(expected, quiet)
    responses = observations(quiet, np.eye(1, steps)[0]) - observations(quiet, quiet)
    drift = observations(premiums, quiet)
    spreads = _spreads(variance, responses)
    for spread, whole, part in zip(
        spreads, (y, y.cumsum(0)), (drift, drift.cumsum(0)), strict=True
    ):
        spread += whole.var(axis=1) - (whole - part).var(axis=1)
        spread[0] = variance[0]
    return mean, spreads


class _Paths:
    """One simulation, run when first read."""

    def __init__(self, origin: Origin, reps: int, seed: int) -> None:
        self._simulate = partial(origin.paths, reps, seed)

    @cached_property
    def found(self) -> tuple[Floats, Floats]:
        """The observations and their variances, each of shape (steps, paths)."""
        y, variance = self._simulate()
        for step in np.flatnonzero(~((variance > 0) & np.isfinite(y)).all(axis=1))[:1].tolist():
            raise _not_positive(step + 1)
        return y, variance

    def returns(self) -> Floats:
        """The observations alone."""
        return self.found[0]


def _not_positive(step: int) -> InputError:
    return InputError(
        f"The variance turns negative or overflows at step {step}. Check that the coming "
        "variance_x keeps it positive, or shorten the horizon of an explosive model."
    )
