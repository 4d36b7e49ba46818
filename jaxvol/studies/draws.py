"""The jobs of a bootstrap: random weights on the data, or series rebuilt from their residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.filter import sample_paths
from jaxvol.filter.problem import Problem
from jaxvol.models.base import with_constants
from jaxvol.models.elementary import log
from jaxvol.runtime import devices, schedule
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route
from jaxvol.studies.design import describe_estimator, digest
from jaxvol.studies.refits import Refits

Sampler = Callable[[Array, int], Array]


def multinomial(key: Array, size: int) -> Array:
    """How often each of ``size`` rows comes up in as many draws with replacement."""
    picks = (size * jax.random.uniform(key, (size,))).astype(int)
    return jnp.zeros(size).at[picks].add(1.0)


def uniform(key: Array, size: int) -> Array:
    """Uniform on (0.5, 1.5)."""
    return 0.5 + jax.random.uniform(key, (size,))


def exponential(key: Array, size: int) -> Array:
    """Exponential with mean 1."""
    return -log(1 - jax.random.uniform(key, (size,)))


SAMPLERS = {sampler.__name__: sampler for sampler in (multinomial, uniform, exponential)}


@dataclass(frozen=True)
class Draws(Refits):
    """What the schemes share. Covariances are kept only for studentised intervals."""

    seed: int
    studentized: bool

    @property
    def width(self) -> int:
        return sample_paths.width(len(self.rows.y))

    def plan(self) -> schedule.Schedule:
        # The usual 999 draws would leave a full-sized batch mostly empty.
        plan = super().plan()
        large = plan.route is Route.LARGE
        return replace(plan, size=min(plan.size, 8 * plan.width)) if large else plan

    def spread(self, count: int) -> float:
        """The standard deviation of the weights in the first ``count`` draws."""
        return 1.0

    def repeats_itself(self) -> bool:
        """Whether the draws of the first block, if it has several, are all the same."""
        return self.width > 1 and not np.ptp(np.asarray(self.block(0)), axis=1).any()

    def errors(self, plan: schedule.Schedule, series: Series, solution: Any) -> Floats:
        if self.studentized:
            return self.estimator.covariances(plan, series, solution)
        return np.empty((len(solution.status), 0))

    def design(self) -> dict[str, Any]:
        design = describe_estimator(self.estimator) | {
            "seed": self.seed,
            "data": digest(self.rows),
        }
        # The start is the estimate, whose last digits may differ from one machine to another.
        del design["start"]
        return design

    def _numbers(self, first: int) -> Any:
        return np.int64(self.seed), np.arange(first, first + self.width)


@dataclass(frozen=True)
class WeightedDraws(Draws):
    """Each draw multiplies the fit's weights by its own, which have mean 1.

    ``source`` is a sampler, or a table with one column of weights for each draw. ``description``
    is what a checkpoint stores of a sampler.
    """

    source: Sampler | Floats
    description: str = ""

    varied: ClassVar[str] = "weight"

    def weights(self, first: int) -> Array:
        """A block of the scheme's weights."""
        if callable(self.source):
            sample = Program(_sample, static=2, effort=self.effort)
            return sample(self.source, len(self.rows.y), *self._numbers(first))
        columns = np.arange(first, first + self.width)
        block = np.take(self.source, columns, axis=1, mode="clip")
        return cast(Array, block / block.mean(axis=0))

    def block(self, first: int) -> Array:
        own = self.rows.weight
        weights = self.weights(first)
        return weights if own is None else own[:, None] * np.asarray(weights)

    def spread(self, count: int) -> float:
        nobs = len(self.rows.y)
        exact = {
            multinomial: (nobs - 1) / nobs,
            uniform: (nobs - 1) / nobs / 12,
            exponential: (nobs - 1) / (nobs + 1),
        }
        if callable(self.source) and self.source in exact:
            return float(np.sqrt(exact[self.source]))
        blocks = range(0, count, self.width)
        total = sum(np.asarray(self.weights(i))[:, : count - i].var(axis=0).sum() for i in blocks)
        return float(np.sqrt(total / count))

    @property
    def has_own_code(self) -> bool:
        return super().has_own_code or (callable(self.source) and self.description not in SAMPLERS)

    def design(self) -> dict[str, Any]:
        return super().design() | {"scheme": self.description or digest(self.source)}


@dataclass(frozen=True)
class ResidualDraws(Draws):
    """Each draw runs the fitted model from its own first state, on errors drawn from ``pool``."""

    theta: Floats
    pool: Floats

    def block(self, first: int) -> Array:
        cpu = devices.on_cpu()
        rebuild, problem = (
            Program(_rebuilt, static=2, effort=self.effort),
            self.estimator.problem.likelihood,
        )
        return rebuild(problem, cpu, self.theta, self.rows, self.pool, *self._numbers(first))

    def design(self) -> dict[str, Any]:
        return super().design() | {"scheme": "residual"}


def _sample(sampler: Sampler, size: int, seed: Array, numbers: Array) -> Array:
    weights = sample_paths.draw(lambda key: jnp.asarray(sampler(key, size), float), seed, numbers)
    # A negative weight has no meaning in a likelihood, so it spoils its draw.
    return jnp.where(weights >= 0, weights, jnp.nan) / weights.mean(axis=0)


def _rebuilt(
    problem: Problem, cpu: bool, theta: Array, rows: Row, pool: Array, seed: Array, numbers: Array
) -> Array:
    model, series = problem.model, Series(rows, jnp.int32(len(rows.y)))
    params = with_constants(model, problem.named(theta))
    state = model.begin(params, series, model.summarize(series))
    later = jax.tree.map(lambda column: column[model.skip :], rows)
    places = sample_paths.draw(lambda key: jax.random.uniform(key, later.y.shape), seed, numbers)
    y, _ = sample_paths.drive(
        model, cpu, params, state, later, pool[(len(pool) * places).astype(int)]
    )
    return jnp.concatenate([jnp.tile(rows.y[: model.skip, None], len(numbers)), y])
