"""How strongly the data show volatility clustering, without which some parameters mean nothing.

With no effect of the shocks, a GARCH's beta leaves the likelihood unchanged. Near that point the
estimates are far from normal, and the usual intervals are too short. The evidence is a likelihood
ratio against a null model in which past shocks do not move the variance. There are three cases:

- The variance has lags and regressors. The null is the same model, fitted with its lags at zero.
- Every other fit by likelihood. The null has the same error distribution and a constant variance.
- A fit by another method. The estimator gives the ratio of its own objective, if it has one.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.estimators.batch import Batch
from jaxvol.filter import evaluation
from jaxvol.models.distributions import Distribution, Normal
from jaxvol.models.lagged import LaggedModel
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.padding import pad_rows
from jaxvol.runtime.programs import call

# Below this ratio, the 5% point of χ²(2), the data show no significant clustering.
NOT_SIGNIFICANT = 5.99
# Below this ratio, a 95% interval for the rate of decay covers far less than that.
WEAK = 10.0
# So large a portmanteau statistic of the absolute values, over so many lags, needs no closer look.
_OBVIOUS = 200.0
_LAGS = 20


def likelihood_ratio(batch: Batch, theta: Floats, loglik: float) -> float:
    """Return twice the gain in log-likelihood of one series' fit over the null model.

    ``theta`` has the estimates, of shape (k,), and ``loglik`` is the log-likelihood there. The
    ratio is infinite if clustering is obvious, if no parameter depends on there being any, or if
    the method offers no test.
    """
    if not (batch.estimator.tests_clustering and unidentified_without_clustering(batch)):
        return math.inf
    model, series = batch.problem.model, batch.first_series()
    if model.uses_realized:  # Its likelihood is not one of the returns alone.
        return math.inf
    rows, lead = series.rows, batch.panel.lead(0, model.skip)
    used = slice(model.skip + lead, int(series.length))
    y = np.asarray(rows.y[used])
    gaps = np.ones(len(y)) if rows.dt is None else np.asarray(rows.dt[used])
    weight = np.ones(len(y)) if rows.weight is None else np.asarray(rows.weight[used])
    if not rows.variance_x and _clusters_obviously(y / np.sqrt(gaps)):
        return math.inf
    if batch.problem.method != "likelihood":
        return batch.estimator.clustering_ratio(series, theta, weight)
    if rows.variance_x and isinstance(model, LaggedModel):
        gain = loglik - _loglik_without_lags(batch, model)
        return math.inf if math.isnan(gain) else max(2 * gain, 0.0)
    resid = _null_residuals(batch, series, theta, y, gaps, weight)
    gain = loglik - _loglik_at_constant_variance(batch, theta, resid, gaps, weight)
    return max(2 * gain, 0.0)


def unidentified_without_clustering(batch: Batch) -> list[str]:
    """Name the free parameters that would be unidentified if the shocks had no effect."""
    problem, fixed = batch.problem, batch.estimator.fixed
    model, values = problem.model, np.where(fixed, batch.estimator.settings.lower, 0.0)
    free = [name for name, held in zip(problem.names, fixed, strict=True) if not held]
    unidentified = model.unidentified(problem.as_numbers(values.tolist()))
    if not unidentified and isinstance(model, VarianceModel) and not is_built_in(model):
        # A user's model does not say which they are, but has some if it has lags of the variance.
        return ["the decay of the variance"] if free and model.lag_counts[1:] > (0,) else []
    return [name for name in unidentified if name in free]


def _clusters_obviously(y: Floats) -> bool:
    """Return whether a series' absolute values are far more autocorrelated than its values."""

    def portmanteau(x: Floats) -> float:
        x = x - x.mean()
        return float(len(x) * sum((x[k:] @ x[:-k] / (x @ x)) ** 2 for k in range(1, _LAGS + 1)))

    sizes = np.abs(y - y.mean())
    return bool(np.ptp(sizes)) and portmanteau(sizes) > _OBVIOUS + portmanteau(y)


def _loglik_without_lags(batch: Batch, model: LaggedModel) -> float:
    """Return the highest log-likelihood with every lag's coefficient at zero; NaN if infeasible."""
    lags = [name for letter in ("alpha", "gamma", "beta") for name in model.names(letter)]
    held, settings = np.isin(batch.problem.names, lags), batch.estimator.settings
    estimator = batch.estimator.with_settings(
        lower=np.where(held, 0.0, settings.lower),
        upper=np.where(held, 0.0, settings.upper),
        narrowed=settings.narrowed | held,
        start=np.full(len(held), np.nan),
    )
    solution, _ = replace(batch, estimator=estimator).solve(strict=True)
    return float(solution.loglik[0])


def _null_residuals(
    batch: Batch, series: Series, theta: Floats, y: Floats, gaps: Floats, weight: Floats
) -> Floats:
    """Return the residuals of the null model with a constant variance, in the shape of ``y``.

    ``y``, ``gaps`` and ``weight`` hold the rows of ``series`` that enter the likelihood. Under
    normal errors a constant mean has a closed form. Other means stay as they are at ``theta``.
    """
    model = batch.problem.model
    mean = getattr(model, "mean", None)
    if not series.rows.mean_x and model.error_law in (None, Normal()):
        if mean == "zero":
            return y
        if mean == "constant":
            return y - gaps * float(weight @ y) / float(weight @ gaps)
    problem = batch.problem.likelihood
    _, output = call(evaluation.filter_series, problem, series, series, theta, static=1)
    return np.asarray(output.resid[: series.length - model.skip][-len(y) :])


def _loglik_at_constant_variance(
    batch: Batch, theta: Floats, resid: Floats, gaps: Floats, weight: Floats
) -> float:
    """Return the highest log-likelihood of residuals with a constant variance per unit of time.

    ``resid``, ``gaps`` and ``weight`` have one entry for each row of the likelihood.
    """
    if batch.estimator.drops_zero_shocks:
        weight = weight * (resid != 0)
    scales = np.sqrt(gaps * np.average(resid**2 / gaps, weights=weight))
    return float(_iid_loglik(batch, theta, resid / scales, weight) - weight @ np.log(scales))


def _iid_loglik(batch: Batch, theta: Floats, z: Floats, weight: Floats) -> float:
    """Return the highest log-likelihood of independent ``z`` under the model's distribution.

    ``z`` has a mean square of one, which is the best scale for the normal. For any other
    distribution the scale and the shape are searched for, from the shape in ``theta``.
    """
    distribution, settings = batch.problem.model.error_law, batch.estimator.settings
    if distribution is None or distribution == Normal():
        return float(-0.5 * weight @ (z**2 + math.log(2 * math.pi)))
    from scipy.optimize import minimize

    places = [batch.problem.names.index(p.name) for p in distribution.parameters]
    lower, upper = np.asarray(settings.lower), np.asarray(settings.upper)
    ranges = [
        (max(lower[i], p.lower + p.margin), min(upper[i], p.upper - p.margin))
        for i, p in zip(places, distribution.parameters, strict=True)
    ]
    padded = [pad_rows(x, batch.single_plan.capacity) for x in (z, weight)]

    def loss(x: Floats) -> tuple[float, Floats]:
        value, gradient = call(_iid_loss_and_gradient, distribution, x, *padded, static=1)
        return float(value), np.asarray(gradient)

    found = minimize(loss, np.append(0.0, theta[places]), jac=True, bounds=[(-5.0, 5.0), *ranges])
    return -float(found.fun)


def _iid_loss_and_gradient(
    distribution: Distribution, x: Array, z: Array, weight: Array
) -> tuple[Array, Array]:
    """Return minus the weighted log-likelihood of independent ``z``, and its gradient in ``x``.

    ``x`` holds the logarithm of the scale, and then the distribution's parameters.
    """

    def loss(x: Array) -> Array:
        shape = {p.name: x[1 + i] for i, p in enumerate(distribution.parameters)}
        return -weight @ (
            distribution.logpdf(shape | distribution.constants(shape), z * jnp.exp(-x[0])) - x[0]
        )

    found: tuple[Array, Array] = jax.value_and_grad(loss)(x)
    return found
