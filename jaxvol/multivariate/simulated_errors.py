"""The first half of a multivariate simulation: standardised errors with their correlations."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.filter import sample_paths
from jaxvol.models.base import Params
from jaxvol.models.copula import Copula
from jaxvol.models.distributions import Distribution
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_paths, dcc_recursion, dependence
from jaxvol.multivariate.dcc_targets import Course
from jaxvol.runtime.factorisations import call_in_turn
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# A path's digits must not depend on the size of the work, so the compiler's effort does not.
_call = partial(call, effort=Effort.SOME)


@dataclass(frozen=True)
class CorrelatedErrors:
    """Everything that decides the standardised errors of the numbered paths of n series.

    The errors are made a block of paths at a time, and can be made again, so none are kept.

    Attributes
    ----------
    dynamics, theta, course
        The recursion of Q, its parameters, and its constant and start.
    distributions, copula
        Each series' error distribution, and the copula that joins them unless they are elliptical.
    steps
        The length of a path, burn-in included.
    seed
        With its number, this decides a path.
    shocks
        The caller's uncorrelated errors, of shape (steps, n, paths), or None to draw them.
    """

    dynamics: Dynamics
    theta: Floats
    course: Course
    distributions: dependence.ErrorDistributions
    copula: Copula | None
    steps: int
    seed: int
    shocks: Floats | None = None

    @property
    def width(self) -> int:
        """The paths in a block. It does not depend on their number, so neither does any path."""
        return min(sample_paths.paths_per_block(self.steps * self.course.first.size), 32)

    def block(self, first: int) -> tuple[Floats, Floats]:
        """Return z and the recursion's shocks from path ``first`` on, each as (steps, n, width).

        A path whose matrix turns singular is NaN from there on.
        """
        arguments = self.theta, self.course, self._noise(first), self.copula
        z, x = call_in_turn(
            len(self.distributions), _correlate, self.dynamics, *arguments, static=1
        )
        return z, x

    def correlations(self, first: int) -> Floats:
        """Return the correlation matrices of that block, of shape (steps, n, n, width)."""
        shocks = np.moveaxis(self.block(first)[1], -1, 0)
        arguments = self.dynamics, self.theta, self.course
        return np.stack(
            [_call(dcc_recursion.correlations, *arguments, x, static=1) for x in shocks], -1
        )

    def _noise(self, first: int) -> Floats:
        """Return the uncorrelated errors of that block, of shape (steps, n, width)."""
        numbers, seed = np.arange(first, first + self.width), np.int64(self.seed)
        if self.shocks is not None:
            return self.shocks.take(numbers, axis=-1, mode="clip")
        columns = [
            _call(_draw, distribution, self.steps, shape, seed, numbers, i, static=2)
            for i, (distribution, shape) in enumerate(self.distributions)
        ]
        return np.stack(columns, axis=1)


def _draw(
    distribution: Distribution,
    steps: int,
    shape: Params,
    seed: Array,
    numbers: Array,
    series: Array,
) -> Array:
    """Draw one series' independent errors for the paths with these numbers, as (steps, paths).

    ``shape`` holds the values of the distribution's parameters, and ``series`` is the series'
    number.
    """
    return sample_paths.draw_by_replication(
        lambda key: dependence.draw_errors(distribution, shape, key, series, steps),
        seed,
        numbers,
    )


def _correlate(
    dynamics: Dynamics, theta: Array, course: Course, noise: Array, copula: Copula | None
) -> tuple[Array, Array]:
    """Return z and the recursion's shocks, both in the shape of ``noise``."""
    paths = dcc_paths.simulate(dynamics, theta, *course, noise, dependence.mixer_for(copula))
    # The matrices are n times as large, and the compiler never stores what is not returned.
    return paths.z, paths.shocks
