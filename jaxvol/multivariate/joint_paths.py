"""Joint paths from the end of a multivariate fit's sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.filter import forecast_origin, forecast_paths
from jaxvol.filter.forecast_origin import Origin
from jaxvol.models.base import Params
from jaxvol.models.distributions import Distribution
from jaxvol.models.log.logarch import filler_of
from jaxvol.models.log.multi_loggarch import MultiLogGARCH, MultiLogModel, Past
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_paths, dcc_recursion
from jaxvol.multivariate.dependence import ErrorDistributions, Mixer
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# The correlation matrices of one block of paths hold at most this many numbers.
_BLOCK = 2**23
# A path's digits must not depend on the size of the work, so the compiler's effort does not.
_call = partial(call, effort=Effort.SOME)


class ExactMoments(NamedTuple):
    """What formulas give, with time first and the series second; NaN where there is none."""

    mean: Floats
    responses: Floats
    variance: Floats


class MarginForecaster(Protocol):
    """The first step's equations, in their state at the end of the sample."""

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """The formulas. Beyond one step, those of the variance need the model's own distribution."""

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """The observations and variances for errors of shape (steps, series, paths)."""


@dataclass(frozen=True)
class UnivariateForecaster:
    """Univariate margins."""

    origins: Sequence[Origin]
    # Gives the means of a margin that has no formula for them.
    means_of: Callable[[int], Floats]

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """See ``MarginForecaster``."""
        found = np.full((3, len(self.origins[0].rows.y), len(self.origins)), np.nan)
        for i, origin in enumerate(self.origins):
            exact = origin.exact()
            for row, values in zip(found, exact[1 : 3 + from_distribution], strict=False):
                row[:, i] = np.nan if values is None else values
            if exact.mean is None:
                found[0, :, i] = self.means_of(i)
            found[2, exact.infinite & from_distribution, i] = np.inf
            found[[0, 2], 0, i] = exact.first
        return ExactMoments(*found)

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """See ``MarginForecaster``."""
        found = [
            _call(forecast_paths.driven, o.problem, o.theta, o.state, o.rows, z[:, i], static=1)
            for i, o in enumerate(self.origins)
        ]
        y, variance = np.moveaxis(np.array(found), 0, 2)
        return y, variance


class LogModelForecaster:
    """The equations of a multivariate log model."""

    def __init__(
        self, layout: Layout, params: Mapping[str, float], past: Sequence[Floats], rows: Row
    ) -> None:
        """``past`` has the observations, residuals and volatilities of the sample, and E ln z²."""
        assert isinstance(layout.margins, MultiLogModel)
        model, labels, (y, resid, volatility, elnz2) = layout.margins, layout.labels, past
        self._own = [layout.of_series(i, params) for i in range(len(labels))]
        self._model, self._rows, self._y = model, rows, y
        terms = model.terms(len(labels), layout.regressors.variance)
        self._coefficients = np.array(
            [[own[term.name(i, labels)] for term in terms] for i, own in enumerate(self._own)]
        )
        levels = 2 * np.log(volatility)
        fillers = np.exp(levels + elnz2)
        if not isinstance(model, MultiLogGARCH):
            fillers = _call(_fillers, np.nan_to_num(resid), np.isfinite(resid))
        logs = np.log(np.where(resid == 0, fillers, resid**2))
        depths = map(len, jax.eval_shape(model.begin, elnz2, elnz2))
        self._past = Past._make(
            x[::-1][:n] for x, n in zip((logs, levels, resid), depths, strict=True)
        )

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """See ``MarginForecaster``."""
        zeros = np.zeros((len(self._rows.y), len(self._own), 1))
        mean, impulse = self._observed(zeros), zeros.copy()
        impulse[0] = 1.0
        variance = np.full(mean.shape[:2], np.nan)
        variance[0] = self.drive(zeros + 1)[1][0, :, 0]
        return ExactMoments(mean[..., 0], (self._observed(impulse) - mean)[..., 0], variance)

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """See ``MarginForecaster``."""
        x = np.reshape(list(self._rows.variance_x.values()), (-1, len(z))).T
        plain = replace(self._model, mean="zero", dist="normal")
        shocks, variance = _call(log_paths, plain, self._coefficients, self._past, x, z, static=1)
        return self._observed(shocks), variance

    def _observed(self, shocks: Floats) -> Floats:
        mean, y = self._model.mean_equation, np.array(shocks)
        for i, params in enumerate(self._own):
            lags = tuple(self._y[::-1, i][: mean.ar_order])
            for step in range(len(y)):
                x: Any = {name: column[step] for name, column in self._rows.mean_x.items()}
                y[step, i] += mean.linear(params, lags, (), x)
                lags = (y[step, i], *lags[:-1])
        return y


def log_paths(model: MultiLogModel, coefficients: Array, past: Past, x: Array, z: Array) -> Any:
    """``varma.path`` for errors with the paths last."""
    return jax.vmap(lambda z: varma_filter.path(model, coefficients, past, x, z), -1, -1)(z)


def _fillers(resid: Array, used: Array) -> Array:
    return jax.vmap(filler_of, 1)(resid, used)


@dataclass(frozen=True)
class CorrelationForecaster:
    """The recursion of the correlations, with ``q`` as the Q of the first coming row."""

    dynamics: Dynamics
    theta: Floats
    target: Floats
    q: Floats

    @property
    def first(self) -> Floats:
        """The correlations of the first coming row."""
        return np.asarray(dcc_recursion.unit_diagonal(as_operand(self.q)))

    def simulate(
        self, variances: MarginForecaster, noise: Floats, mix: Mixer
    ) -> tuple[Floats, Floats]:
        """The observations that uncorrelated noise gives, and the mean covariance at each step."""
        steps, count, reps = noise.shape
        y, total = np.empty(noise.shape), np.zeros((steps, count, count))
        width = min(max(_BLOCK // (steps * count**2), 1), reps)
        for first in range(0, reps, width):
            # The last block is filled up, so that all have one shape.
            z, matrices = self._correlated(
                noise.take(range(first, first + width), -1, mode="clip"), mix
            )
            paths, variance = (x[..., : reps - first] for x in variances.drive(z))
            if not ((variance > 0) & np.isfinite(paths)).all():
                raise InputError("A variance turns negative or overflows. Shorten the horizon.")
            y[..., first : first + width], sigma = paths, np.sqrt(variance)
            total += np.einsum("hir,hrij,hjr->hij", sigma, matrices[:, : reps - first], sigma)
        return y, total / reps

    def _correlated(self, noise: Floats, mix: Mixer) -> tuple[Floats, Floats]:
        """Return z, in the shape of ``noise``, and its correlations, as (steps, paths, n, n)."""

        def mix_by_first(correlations: Array, uncorrelated: Array) -> Array:
            return mix(correlations[:1], uncorrelated)

        theta, target, q, drawn = map(as_operand, (self.theta, self.target, self.q, noise))
        # With a = 0 all paths have the same correlations, so one factorisation serves them all.
        mixer = mix if self.theta[0] else mix_by_first
        paths = dcc_paths.simulate(self.dynamics, theta, target, q, drawn, mixer)
        return np.asarray(paths.z), np.asarray(paths.correlations)


def noise(
    distributions: ErrorDistributions,
    pool: Floats | None,
    steps: int,
    reps: int,
    seed: int,
) -> Floats:
    """Uncorrelated errors of shape (steps, series, paths), from the distributions or from rows of a pool."""
    if pool is not None:
        arguments = forecast_origin.padded_pool(pool), np.int64(seed), np.arange(steps)
        return np.asarray(_call(_resampled, reps, *arguments, static=1))
    columns = [
        _call(
            _drawn, distribution, reps, dict(shape), np.int64(seed), np.arange(steps), i, static=2
        )
        for i, (distribution, shape) in enumerate(distributions)
    ]
    return np.stack(columns, axis=1)


def _keys(seed: Array, steps: Array) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed, impl="threefry2x32"), steps)


def _resampled(reps: int, pool: Array, seed: Array, steps: Array) -> Array:
    return jax.vmap(lambda key: forecast_paths.resampled(pool, key, reps).T)(_keys(seed, steps))


def _drawn(
    distribution: Distribution, reps: int, shape: Params, seed: Array, steps: Array, i: Array
) -> Array:
    shape = jax.tree.map(jnp.float64, shape)
    params = {**shape, **distribution.constants(shape)}
    return jax.vmap(lambda key: distribution.sample(params, jax.random.fold_in(key, i), reps))(
        _keys(seed, steps)
    )
