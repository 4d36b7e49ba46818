"""The jobs of a bootstrap: random weights on the data, or series rebuilt from their residuals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.filter import sample_paths
from jaxvol.filter.problem import Problem
from jaxvol.models.base import with_constants
from jaxvol.models.elementary import log
from jaxvol.runtime import devices
from jaxvol.runtime.blocks import on_device
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.solution import Solution
from jaxvol.studies.design import Design, describe_estimator, digest
from jaxvol.studies.refits import Refits, VariedField

# The checks of a scheme take about so many lanes, since the user's chunks may be small.
_CHECKED_AT_ONCE = 256

# A traceable function (key, nobs) that draws one set of weights, of shape (nobs,).
Sampler = Callable[[Array, int], ArrayLike]


def multinomial(key: Array, size: int) -> Array:
    """Count how often each of ``size`` rows comes up in as many draws with replacement."""
    picks = (size * jax.random.uniform(key, (size,))).astype(int)
    return jnp.zeros(size).at[picks].add(1.0)


def uniform(key: Array, size: int) -> Array:
    """Draw ``size`` independent weights that are uniform on (0.5, 1.5)."""
    return 0.5 + jax.random.uniform(key, (size,))


def exponential(key: Array, size: int) -> Array:
    """Draw ``size`` independent weights that are exponential with mean 1."""
    return -log(1 - jax.random.uniform(key, (size,)))


SAMPLERS = {"multinomial": multinomial, "uniform": uniform, "exponential": exponential}


@dataclass(frozen=True)
class Draws(Refits):
    """The base of the bootstrap schemes, whose replications are called draws.

    Attributes
    ----------
    seed
        Draw r depends on this and on r alone.
    studentized
        Whether to keep each draw's covariance matrix, which only studentised intervals need.
    """

    seed: int
    studentized: bool = field(default=False, kw_only=True)

    @property
    def width(self) -> int:
        return sample_paths.paths_per_block(len(self.rows.y))

    def plan(self) -> Schedule:
        plan = super().plan()
        if plan.route is not Route.LARGE:
            return plan
        # The usual 999 draws would leave a full-sized batch mostly empty.
        return replace(plan, size=min(plan.size, 8 * plan.width))

    def spread(self, count: int) -> float:
        """Return the standard deviation of the first ``count`` draws' weights, or 1 if none."""
        return 1.0

    def repeats_itself(self) -> bool:
        """Whether the draws of the first block, if it has several, are all the same."""
        with self.plan().for_chunk(_CHECKED_AT_ONCE).placed():
            return self.width > 1 and bool(on_device(_columns_are_equal, self.block(0)))

    def uncertainty(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        if self.studentized:
            return self.estimator.covariances(plan, series, solution)
        return np.empty((len(solution.status), 0))

    def design(self) -> Design:
        design = describe_estimator(self.estimator)
        # The start is the estimate, whose last digits may differ from one machine to another.
        del design["start"]
        return design | {"seed": self.seed, "data": digest(self.rows)}


@dataclass(frozen=True)
class WeightedDraws(Draws):
    """The weighted bootstrap: each draw multiplies the fit's weights by its own, of mean 1.

    Attributes
    ----------
    source
        A sampler, or a table of weights of shape (nobs, draws).
    description
        What a checkpoint stores of a sampler. It is empty for a table.
    """

    source: Sampler | Floats
    description: str = ""

    varied: ClassVar[VariedField] = "weight"

    def weights(self, first: int) -> Array:
        """Return the scheme's weights for the block from draw ``first``, of shape (nobs, width)."""
        numbers = np.arange(first, first + self.width)
        if callable(self.source):
            sample = Program(_sample_weights, static=2, effort=self.effort)
            return sample(self.source, len(self.rows.y), np.int64(self.seed), numbers)
        block = np.take(self.source, numbers, axis=1, mode="clip")
        return as_operand(block / block.mean(axis=0))

    def block(self, first: int) -> Array:
        of_fit, of_scheme = self.rows.weight, self.weights(first)
        return of_scheme if of_fit is None else on_device(_combine_weights, of_fit, of_scheme)

    def spread(self, count: int) -> float:
        nobs = len(self.rows.y)
        known_variances: dict[Sampler, float] = {
            multinomial: (nobs - 1) / nobs,
            uniform: (nobs - 1) / nobs / 12,
            exponential: (nobs - 1) / (nobs + 1),
        }
        if callable(self.source) and self.source in known_variances:
            return float(np.sqrt(known_variances[self.source]))
        total = 0.0
        with self.plan().for_chunk(_CHECKED_AT_ONCE).placed():
            for first in range(0, count, self.width):
                variances = np.asarray(on_device(_variances, self.weights(first)))
                total += variances[: count - first].sum()
        return float(np.sqrt(total / count))

    @property
    def has_own_code(self) -> bool:
        return super().has_own_code or (callable(self.source) and self.description not in SAMPLERS)

    def design(self) -> Design:
        return super().design() | {"scheme": self.description or digest(self.source)}


@dataclass(frozen=True)
class ResidualDraws(Draws):
    """The residual bootstrap: each draw runs the fitted model on resampled errors.

    Attributes
    ----------
    theta
        The estimates, of shape (k,).
    pool
        The standardised residuals to draw from with replacement, as a vector.
    """

    theta: Floats
    pool: Floats

    def block(self, first: int) -> Array:
        rebuild = Program(_rebuild_series, static=2, effort=self.effort)
        problem, cpu = self.estimator.problem.likelihood, devices.on_cpu()
        seed, numbers = np.int64(self.seed), np.arange(first, first + self.width)
        return rebuild(problem, cpu, self.theta, self.rows, self.pool, seed, numbers)

    def design(self) -> Design:
        return super().design() | {"scheme": "residual"}


def _sample_weights(sampler: Sampler, nobs: int, seed: Array, numbers: Array) -> Array:
    """Draw weights of shape (nobs, width) for the numbered draws, each column of mean 1."""
    weights = sample_paths.draw_by_replication(
        lambda key: jnp.asarray(sampler(key, nobs), float), seed, numbers
    )
    # A negative weight has no meaning in a likelihood, so it spoils its draw.
    return jnp.where(weights >= 0, weights, jnp.nan) / weights.mean(axis=0)


def _combine_weights(of_fit: Array, of_scheme: Array) -> Array:
    """Multiply each column of a block (nobs, width) by the fit's weights, of shape (nobs,)."""
    return of_fit[:, None] * of_scheme


def _columns_are_equal(block: Array) -> Array:
    """Whether all the columns of a block (nobs, width) are the same."""
    return (block == block[:, :1]).all()


def _variances(block: Array) -> Array:
    """Return the variance of each column of a block (nobs, width)."""
    return block.var(axis=0)


def _rebuild_series(
    problem: Problem, cpu: bool, theta: Array, rows: Row, pool: Array, seed: Array, numbers: Array
) -> Array:
    """Simulate series of shape (nobs, width) for the numbered draws, on errors from ``pool``.

    Each starts in the state in which the filter starts on the data, ``rows``. The leading
    observations that only serve as lags are copied from the data.
    """
    model, series = problem.model, Series(rows, jnp.int32(len(rows.y)))
    params = with_constants(model, problem.named(theta))
    state = model.begin(params, series, model.summarize(series))
    later = jax.tree.map(lambda column: column[model.skip :], rows)
    uniforms = sample_paths.draw_by_replication(
        lambda key: jax.random.uniform(key, later.y.shape), seed, numbers
    )
    errors = pool[(len(pool) * uniforms).astype(int)]
    y, _ = sample_paths.paths_from_noise(model, cpu, params, state, later, errors)
    return jnp.concatenate([jnp.tile(rows.y[: model.skip, None], len(numbers)), y])
