"""The jobs of a bootstrap: random weights on the data, or series rebuilt from their residuals."""

from abc import abstractmethod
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
from jaxvol.runtime.padding import pad_rows
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.solution import Solution
from jaxvol.studies.design import Design, describe_estimator, digest
from jaxvol.studies.refits import Refits, VariedField

# The checks of a scheme take about so many lanes, since the user's chunks may be small.
_CHECKED_AT_ONCE = 256

# A traceable function (key, nobs) that draws one set of weights, of shape (nobs,).
Sampler = Callable[[Array, int], ArrayLike]


def multinomial(key: Array, size: int, length: Array | None = None) -> Array:
    """Count how often each of ``size`` rows comes up in as many draws with replacement.

    With ``length``, only so many rows take part, and the others are padding.
    """
    rows = size if length is None else length
    picks = (rows * jax.random.uniform(key, (size,))).astype(int)
    return jnp.zeros(size).at[picks].add(1.0 if length is None else 1.0 * (jnp.arange(size) < rows))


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

    @property
    def has_frequencies(self) -> bool:
        """Whether the fit has weights of its own other than 0 and 1."""
        return self.rows.weight is not None and not np.isin(self.rows.weight, (0, 1)).all()

    @abstractmethod
    def padded_blocks(self, first: int, width: int, capacity: int) -> dict[str, Floats]:
        """Return what ``blocks`` gives for ``width`` draws from ``first``, in NumPy.

        The program runs along ``capacity`` rows, so that series of different lengths share it. A
        key's first random numbers do not depend on how many are drawn, so the samples are the same.
        """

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

    def padded_blocks(self, first: int, width: int, capacity: int) -> dict[str, Floats]:
        if self.description not in SAMPLERS:
            # A user's sampler takes the length as a number, and so is compiled for each.
            firsts = range(first, first + width, self.width)
            return {"weight": np.hstack([*map(self.block, firsts)])[:, :width]}
        sample, nobs = Program(_padded_weights, static=2, effort=self.effort), len(self.rows.y)
        numbers = np.arange(first, first + width)
        found = sample(self.source, capacity, np.int64(nobs), np.int64(self.seed), numbers)
        weights = np.asarray(found)[:nobs]
        return {"weight": weights * (1 if self.rows.weight is None else np.c_[self.rows.weight])}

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
        The standardised residuals to draw from with replacement, one a row. A model with a
        realized variance has a second column, for the errors of that.
    """

    theta: Floats
    pool: Floats

    def block(self, first: int) -> Array:
        return self.blocks(first)["y"]

    def blocks(self, first: int) -> dict[str, Array]:
        rebuild = Program(_rebuild_series, static=2, effort=self.effort)
        problem, cpu = self.estimator.problem.likelihood, devices.on_cpu()
        seed, numbers = np.int64(self.seed), np.arange(first, first + self.width)
        return rebuild(problem, cpu, self.theta, self.rows, self.pool, seed, numbers)

    def padded_blocks(self, first: int, width: int, capacity: int) -> dict[str, Floats]:
        rebuild, nobs = Program(_rebuild_padded, static=2, effort=self.effort), len(self.rows.y)
        rows, pool = jax.tree.map(lambda x: pad_rows(x, capacity), (self.rows, self.pool))
        data = Series(rows, as_operand(np.int32(nobs))), pool, np.int64(len(self.pool))
        problem, cpu = self.estimator.problem.likelihood, devices.on_cpu()
        seed, numbers = np.int64(self.seed), np.arange(first, first + width)
        found = rebuild(problem, cpu, self.theta, *data, seed, numbers)
        return {name: np.asarray(x)[:nobs] for name, x in found.items()}

    def design(self) -> Design:
        return super().design() | {"scheme": "residual"}


def _sample_weights(sampler: Sampler, nobs: int, seed: Array, numbers: Array) -> Array:
    """Draw weights of shape (nobs, width) for the numbered draws, each column of mean 1."""
    weights = sample_paths.draw_by_replication(
        lambda key: jnp.asarray(sampler(key, nobs), float), seed, numbers
    )
    # A negative weight has no meaning in a likelihood, so it spoils its draw.
    return jnp.where(weights >= 0, weights, jnp.nan) / weights.mean(axis=0)


def _padded_weights(
    sampler: Sampler, capacity: int, length: Array, seed: Array, numbers: Array
) -> Array:
    """Do as ``_sample_weights`` for one of ``SAMPLERS``, with zeros after ``length`` rows."""

    def one_draw(key: Array) -> Array:
        if sampler is multinomial:
            return multinomial(key, capacity, length)
        return jnp.where(jnp.arange(capacity) < length, jnp.asarray(sampler(key, capacity)), 0.0)

    weights = sample_paths.draw_by_replication(one_draw, seed, numbers)
    return weights / (weights.sum(axis=0) / length)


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
) -> dict[str, Array]:
    """Simulate series of shape (nobs, width) for the numbered draws, on errors from ``pool``.

    Each starts in the state in which the filter starts on the data, ``rows``. The leading
    observations that only serve as lags are copied from the data. Each result is under the name
    of its field in a ``Row``.
    """
    series = Series(rows, jnp.int32(len(rows.y)))
    return _rebuild_padded(problem, cpu, theta, series, pool, len(pool), seed, numbers)


def _rebuild_padded(
    problem: Problem,
    cpu: bool,
    theta: Array,
    series: Series,
    pool: Array,
    pool_size: Array | int,
    seed: Array,
    numbers: Array,
) -> dict[str, Array]:
    """Do as ``_rebuild_series`` for a padded series, with the first ``pool_size`` of ``pool``."""
    model, rows = problem.model, series.rows
    params = with_constants(model, problem.named(theta))
    state = model.simulator_state(model.begin(params, series, model.summarize(series)))
    later = jax.tree.map(lambda column: column[model.skip :], rows)
    uniforms = sample_paths.draw_by_replication(
        lambda key: jax.random.uniform(key, later.y.shape), seed, numbers
    )
    errors = pool[(pool_size * uniforms).astype(int)]
    paths = sample_paths.run_paths(model, cpu, params, state, later, errors)
    return {
        name: jnp.concatenate([jnp.tile(getattr(rows, name)[: model.skip, None], len(numbers)), x])
        for name, x in paths.observed.items()
    }
