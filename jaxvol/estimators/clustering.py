"""How strongly the data show volatility clustering, without which some parameters mean nothing.

With no effect of the shocks, a GARCH's beta leaves the likelihood unchanged. Near that point the
estimates are far from normal, and the usual intervals are too short.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.estimators.batch import Batch
from jaxvol.filter import forecast_paths
from jaxvol.models.distributions import Distribution, Normal
from jaxvol.models.lagged import LaggedModel
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.padding import pad_rows
from jaxvol.runtime.programs import call

# Likelihood ratios against a constant variance. The first is the 5% point of χ²(2). Below the
# second, a 95% interval for the rate of decay covers far less.
NONE, WEAK = 5.99, 10.0
# So large a portmanteau statistic of the absolute values needs no closer look.
_PLAIN, _LAGS = 200.0, 20


def likelihood_ratio(batch: Batch, theta: Floats, loglik: float) -> float:
    """Twice the gain of ``loglik``, at ``theta``, over a variance that only regressors move.

    It is infinite if the gain is plainly large, or if no parameter depends on there being one.
    """
    by_likelihood = batch.problem.method == "likelihood"
    if not (at_stake(batch) and (by_likelihood or isinstance(batch.problem.model, LogModel))):
        return math.inf
    model, series = batch.problem.model, batch.first_series()
    rows, used = series.rows, slice(model.skip, int(series.length))
    y = np.asarray(rows.y[used])
    gaps, weight = (np.ones(len(y)) if x is None else x[used] for x in (rows.dt, rows.weight))
    if not rows.variance_x and _is_plain(y / np.sqrt(gaps)):
        return math.inf
    if not by_likelihood:
        return _in_logarithms(batch, theta, np.asarray(weight))
    if rows.variance_x and isinstance(model, LaggedModel):
        gain = loglik - _without_lags(batch, model)
        return math.inf if math.isnan(gain) else max(2 * gain, 0.0)
    mean = getattr(model, "mean", None)
    if mean in ("zero", "constant") and not rows.mean_x and model.error_law in (None, Normal()):
        resid = y - (mean == "constant") * gaps * (weight @ y) / (weight @ gaps)
    else:
        output = call(
            forecast_paths.filter_series, batch.problem.likelihood, series, series, theta, static=1
        )[1]
        resid = output.resid[: len(y)]
    if getattr(model, "zeros_are_missing", False):
        weight = weight * (resid != 0)
    scales = np.sqrt(gaps * np.average(resid**2 / gaps, weights=weight))
    constant = _best_fit(batch, theta, resid / scales, np.asarray(weight)) - weight @ np.log(scales)
    return max(2 * (loglik - float(constant)), 0.0)


def at_stake(batch: Batch) -> list[str]:
    """The free parameters that would be unidentified if the shocks had no effect."""
    problem, fixed = batch.problem, batch.estimator.fixed
    model, values = problem.model, np.where(fixed, batch.estimator.settings.lower, 0.0)
    free = [name for name, held in zip(problem.names, fixed, strict=True) if not held]
    silent = model.unidentified(dict(zip(problem.names, values.tolist(), strict=True)))
    if not silent and isinstance(model, VarianceModel) and not is_built_in(model):
        # A user's model does not say which they are.
        return ["the decay of the variance"] if free and model.lags[1:] > (0,) else []
    return [name for name in silent if name in free]


def _in_logarithms(batch: Batch, theta: Floats, weight: Floats) -> float:
    """The ratio for a log model that is fitted by least squares on ln e²."""
    series = batch.first_series()
    output = call(
        forecast_paths.filter_series, batch.problem.likelihood, series, series, theta, static=1
    )[1]
    seen = np.flatnonzero((output.resid[: len(weight)] != 0) & (weight > 0))
    logs, root = np.log(output.resid[seen] ** 2), np.sqrt(weight[seen])
    x = [column[batch.problem.model.skip + seen] for column in series.rows.variance_x.values()]

    def squares(target: Floats, columns: list[Any]) -> float:
        design = np.column_stack([root, *(root * column for column in columns)])
        return float(
            ((root * target - design @ np.linalg.lstsq(design, root * target)[0]) ** 2).sum()
        )

    gain = math.log(squares(logs, x) / squares(logs - np.log(output.variance[seen]), []))
    return max(float(weight[seen].sum()) * gain, 0.0)


def _without_lags(batch: Batch, model: LaggedModel) -> float:
    """The highest log-likelihood with each lag's coefficient at zero; NaN if that is infeasible."""
    lags = [name for letter in ("alpha", "gamma", "beta") for name in model.names(letter)]
    held, settings = np.isin(batch.problem.names, lags), batch.estimator.settings
    changes: Any = {end: np.where(held, 0.0, getattr(settings, end)) for end in ("lower", "upper")}
    changes |= {"narrowed": settings.narrowed | held, "start": np.full(len(held), np.nan)}
    estimator = replace(batch.estimator, settings=settings._replace(**changes))
    return float(replace(batch, estimator=estimator).solve(strict=True)[0].loglik[0])


def _is_plain(y: Floats) -> bool:
    """Whether the sizes are strongly autocorrelated, though the values are not."""

    def portmanteau(x: Floats) -> float:
        x = x - x.mean()
        return float(len(x) * sum((x[k:] @ x[:-k] / (x @ x)) ** 2 for k in range(1, _LAGS + 1)))

    sizes = np.abs(y - y.mean())
    return bool(np.ptp(sizes)) and portmanteau(sizes) > _PLAIN + portmanteau(y)


def _best_fit(batch: Batch, theta: Floats, z: Floats, weight: Floats) -> float:
    """The highest log-likelihood of independent z under the model's distribution, at any scale."""
    law, settings = batch.problem.model.error_law, batch.estimator.settings
    if law in (None, Normal()):
        return float(-0.5 * weight @ (z**2 + math.log(2 * math.pi)))
    from scipy.optimize import minimize

    assert law is not None
    places = [batch.problem.names.index(p.name) for p in law.parameters]
    ranges: list[Any] = [
        (max(settings.lower[i], p.lower + p.margin), min(settings.upper[i], p.upper - p.margin))
        for i, p in zip(places, law.parameters, strict=True)
    ]
    padded = [pad_rows(x, batch.single_plan.capacity) for x in (z, weight)]
    loss: Any = lambda x: call(_loss_and_gradient, law, x, *padded, static=1)  # noqa: E731
    found = minimize(
        loss,
        np.append(0.0, theta[places]),
        jac=True,
        bounds=[(-5.0, 5.0), *ranges],
    )
    return -float(found.fun)


def _loss_and_gradient(law: Distribution, x: Array, z: Array, weight: Array) -> tuple[Array, Array]:
    """``x`` is the log of the scale, and then the distribution's parameters."""

    def loss(x: Array) -> Array:
        shape = {p.name: x[1 + i] for i, p in enumerate(law.parameters)}
        return -weight @ (law.logpdf(shape | law.constants(shape), z * jnp.exp(-x[0])) - x[0])

    found: tuple[Array, Array] = jax.value_and_grad(loss)(x)
    return found
