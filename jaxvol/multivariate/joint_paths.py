"""Simulate joint paths from the end of a multivariate fit's sample.

``draw_noise`` gives uncorrelated errors, a ``CorrelationForecaster`` correlates them, and a
``MarginForecaster`` turns them into observations and variances.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row
from jaxvol.filter import forecast_origin, forecast_paths
from jaxvol.filter.forecast_origin import Origin
from jaxvol.models.base import Params
from jaxvol.models.distributions import Distribution
from jaxvol.models.log.multi_loggarch import MultiLogModel, Past
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_paths, dcc_targets
from jaxvol.multivariate.dependence import ErrorDistributions, Mixer, draw_errors
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.log.log_history import LogHistory
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.results.forecast_moments import VarianceError
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# The correlation matrices of one block of paths hold at most this many numbers.
_BLOCK = 2**23
# A path's digits must not depend on the size of the work, so the compiler's effort does not.
_call = partial(call, effort=Effort.SOME)


class ExactMoments(NamedTuple):
    """What formulas give for the coming steps, each of shape (steps, n), and NaN where none does.

    Attributes
    ----------
    mean
        The expected observation.
    responses
        The effect of a unit shock on the series' own observation 0, 1, ... steps later.
    variance
        The expected variance of the shock.
    covariance
        The expected covariance matrices, of shape (steps, n, n), if all the moments have formulas.
    """

    mean: Floats
    responses: Floats
    variance: Floats
    covariance: Floats | None = None

    def completed(self, simulate: Callable[[], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """Return the means and covariance matrices, with what formulas lack taken from paths.

        ``simulate`` gives the results of ``CorrelationForecaster.simulate``.
        """
        if self.covariance is not None:
            return self.mean, self.covariance
        y, covariance = simulate()
        mean = np.where(np.isnan(self.mean), y.mean(axis=2), self.mean)
        variance = np.where(np.isnan(self.variance), covariance.diagonal(0, 1, 2), self.variance)
        sigma, correlations = np.sqrt(variance), dcc_targets.unit_diagonal(as_operand(covariance))
        return mean, np.asarray(correlations * (sigma[:, None] * sigma[..., None]))


class MarginForecaster(Protocol):
    """The first step's equations of n series, in their state at the end of the sample."""

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """Return the moments for which there are formulas.

        Those for the variance beyond one step hold only if the errors are drawn from the model's
        distribution and not resampled, which ``from_distribution`` says.
        """

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the observations and variances that errors give, all as (steps, n, paths)."""


class PathSimulator(Protocol):
    """What joins the series of a forecast's paths. ``CorrelationForecaster`` explains each part."""

    @property
    def first_correlations(self) -> Floats: ...
    def simulate(
        self, margins: MarginForecaster, noise: Floats, mix: Mixer
    ) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class UnivariateForecaster:
    """The ``MarginForecaster`` of univariate margins.

    Attributes
    ----------
    origins
        Each margin's model, estimates and last state, with the coming rows.
    means_of
        Gives the means, of shape (steps,), of the numbered margin if it has no formula for them.
    """

    origins: Sequence[Origin]
    means_of: Callable[[int], Floats]

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """Return the moments that each margin's formulas give; see ``MarginForecaster``."""
        steps = len(self.origins[0].rows.y)
        mean, responses, variance = np.full((3, steps, len(self.origins)), np.nan)
        for i, origin in enumerate(self.origins):
            exact = origin.analytic_forecast()
            mean[:, i] = self.means_of(i) if exact.mean is None else exact.mean
            if exact.responses is not None:
                responses[:, i] = exact.responses
            if from_distribution:
                if exact.variance is not None:
                    variance[:, i] = exact.variance
                variance[exact.infinite, i] = np.inf
            mean[0, i], variance[0, i] = exact.first
        return ExactMoments(mean, responses, variance)

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """Run each margin on its own errors; see ``MarginForecaster``."""
        found = [
            _call(
                forecast_paths.paths_from_errors,
                o.problem,
                o.theta,
                o.state,
                o.rows,
                z[:, i],
                static=1,
            )
            for i, o in enumerate(self.origins)
        ]
        y, variance = np.moveaxis(np.array(found), 0, 2)
        return y, variance


def under_joint_errors(layout: Layout, params: Mapping[str, float], origin: Origin) -> Origin:
    """Give a margin's origin the errors of DCC's joint t, on which its formulas then rest."""
    model = copy.copy(origin.problem.model)
    if not (Dynamics.of(layout.model).student and "dist" in vars(model)):
        return origin
    vars(model)["dist"] = "t"
    problem = replace(origin.problem, model=model)
    values = dict(zip(origin.problem.names, origin.theta, strict=True)) | {"nu": params["nu"]}
    return replace(origin, problem=problem, theta=np.array([values[x] for x in problem.names]))


class LogModelForecaster:
    """The ``MarginForecaster`` of a multivariate log model, after the last row of ``history``.

    ``params`` are by full name, and ``rows`` are the coming rows.
    """

    def __init__(
        self, layout: Layout, params: Mapping[str, float], history: LogHistory, rows: Row
    ) -> None:
        model = layout.margins
        assert isinstance(model, MultiLogModel)
        self._own = [layout.of_series(i, params) for i in range(len(layout.labels))]
        self._model, self._rows, self._y = model, rows, history.y
        self._coefficients = layout.coefficients(params)

        def latest(values: Floats, *letters: str) -> Array:
            """Return the last rows, newest first, up to the longest lag of these kinds of term."""
            depth = max((lag for x in letters for lag in model.orders.get(x, ())), default=0)
            return as_operand(values[::-1][:depth])

        self._past = Past(
            logs=latest(history.logs, "alpha", "gamma"),
            levels=latest(history.levels, "beta"),
            shocks=latest(history.resid, "gamma", "eqwma"),
        )

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """Return the means, the responses and the first variance; see ``MarginForecaster``."""
        zeros = np.zeros((len(self._rows.y), len(self._own), 1))
        mean, impulse = self._observations(zeros), zeros.copy()
        impulse[0] = 1.0
        variance = np.full(mean.shape[:2], np.nan)
        variance[0] = self.drive(zeros + 1)[1][0, :, 0]
        return ExactMoments(mean[..., 0], (self._observations(impulse) - mean)[..., 0], variance)

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """Run all the equations together on the errors; see ``MarginForecaster``."""
        x = self._model.arrange(self._rows.variance_x, len(z))
        plain = replace(self._model, mean="zero", dist="normal")
        shocks, variance = _call(
            varma_filter.paths, plain, self._coefficients, self._past, x, z, static=1
        )
        return self._observations(shocks), variance

    def _observations(self, shocks: Floats) -> Floats:
        """Add each series' conditional mean to shocks of shape (steps, n, paths)."""
        mean, y = self._model.mean_equation, np.array(shocks)
        for i, own in enumerate(self._own):
            params = {name: as_operand(value) for name, value in own.items()}
            lags = tuple(self._y[::-1, i][: mean.ar_order])
            for step in range(len(y)):
                x = {name: column[step] for name, column in self._rows.mean_x.items()}
                y[step, i] += mean.linear(params, lags, (), x)
                lags = (y[step, i], *lags[:-1])
        return y


@dataclass(frozen=True)
class CorrelationForecaster:
    """The recursion of the correlations, in its state at the end of the sample.

    Attributes
    ----------
    dynamics, theta, target
        The recursion, its parameters, and the ``target`` of its ``Course``.
    q
        Q for the first coming row, of shape (n, n).
    compiled
        Whether this is one of so many origins that compiling the recursion pays.
    """

    dynamics: Dynamics
    theta: Floats
    target: Floats
    q: Floats
    compiled: bool = False

    @property
    def first_correlations(self) -> Floats:
        """The correlation matrix of the first coming row, of shape (n, n)."""
        return np.asarray(dcc_targets.unit_diagonal(as_operand(self.q)))

    def simulate(
        self, margins: MarginForecaster, noise: Floats, mix: Mixer
    ) -> tuple[Floats, Floats]:
        """Simulate from uncorrelated ``noise`` of shape (steps, n, paths), a block at a time.

        Return the observations, of the same shape, and the conditional covariance matrices averaged
        over the paths, of shape (steps, n, n).
        """
        steps, count, reps = noise.shape
        y, total = np.empty(noise.shape), np.zeros((steps, count, count))
        width = min(max(_BLOCK // (steps * count**2), 1), reps)
        for first in range(0, reps, width):
            # The last block is filled up, so that all have one shape.
            z, matrices = self._correlated(
                noise.take(range(first, first + width), -1, mode="clip"), mix
            )
            paths, variance = (x[..., : reps - first] for x in margins.drive(z))
            if not ((variance > 0) & np.isfinite(paths)).all():
                raise VarianceError("A variance turns negative or overflows. Shorten the horizon.")
            y[..., first : first + width], sigma = paths, np.sqrt(variance)
            total += np.einsum("hir,hrij,hjr->hij", sigma, matrices[:, : reps - first], sigma)
        return y, total / reps

    def _correlated(self, noise: Floats, mix: Mixer) -> tuple[Floats, Floats]:
        """Return z, in the shape of ``noise``, and its correlations, as (steps, paths, n, n)."""

        theta, target, q, drawn = map(as_operand, (self.theta, self.target, self.q, noise))
        if self.dynamics.is_constant(self.theta) or len(noise) == 1:
            # All paths have the same correlations, so one factorisation a step serves them all.
            matrices = np.empty((len(noise), 1, *q.shape))
            for step in range(len(noise)):
                matrices[step] = dcc_targets.unit_diagonal(q)
                q = self.dynamics.step(theta, target, as_operand(0.0), q)
            z = np.array(list(map(mix, as_operand(matrices), drawn)))
            return z, np.broadcast_to(matrices, (len(noise), noise.shape[-1], *q.shape))
        if self.compiled and dcc_paths.is_written_out(mix, len(q)):
            every_q = np.broadcast_to(q, (noise.shape[-1], *q.shape))
            arguments = self.dynamics, theta, target, every_q, drawn
            z, _, correlations = _call(dcc_paths.by_entries, *arguments, static=1)
            return z, correlations
        paths = dcc_paths.simulate(self.dynamics, theta, target, q, drawn, mix)
        return np.asarray(paths.z), np.asarray(paths.correlations)


def draw_noise(
    distributions: ErrorDistributions,
    pool: Floats | None,
    steps: int,
    reps: int,
    seed: int,
) -> Floats:
    """Return uncorrelated errors of shape (steps, n, reps).

    They are resampled rows of ``pool``, of shape (rows, n), or without one are drawn from the
    distributions.
    """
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


def _step_keys(seed: Array, steps: Array) -> Array:
    """Return a random key for each numbered step, so that a longer horizon extends the paths."""
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed, impl="threefry2x32"), steps)


def _resampled(reps: int, pool: Array, seed: Array, steps: Array) -> Array:
    """Draw ``reps`` rows of a padded pool for each numbered step, as (steps, n, reps)."""
    return jax.vmap(lambda key: forecast_paths.resampled(pool, key, reps).T)(
        _step_keys(seed, steps)
    )


def _drawn(
    distribution: Distribution, reps: int, shape: Params, seed: Array, steps: Array, i: Array
) -> Array:
    """Draw the errors of series ``i`` for each numbered step, as (steps, reps).

    ``shape`` holds the values of the distribution's parameters.
    """
    shape = jax.tree.map(jnp.float64, shape)
    keys = _step_keys(seed, steps)
    return jax.vmap(lambda key: draw_errors(distribution, shape, key, i, reps))(keys)
