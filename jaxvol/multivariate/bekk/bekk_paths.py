"""Run a BEKK on given errors: long simulations, resampled tables, and forecasts."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.models.bekk import Equation
from jaxvol.multivariate import dependence
from jaxvol.multivariate.bekk.covariances import long_run
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.dependence import Mixer
from jaxvol.multivariate.joint_paths import ExactMoments
from jaxvol.multivariate.simulated_errors import CorrelatedErrors
from jaxvol.results.forecast_moments import VarianceError
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import loops
from jaxvol.runtime.factorisations import call_in_turn

# The covariance matrices of one block of a forecast's paths hold at most this many numbers.
_BLOCK = 2**18


@dataclass(frozen=True, eq=False)
class BEKKPaths:
    """An equation with the H of its first row, from which paths start.

    Attributes
    ----------
    equation, first
        The terms, in NumPy arrays, and that H, of shape (n, n).
    mix
        How uncorrelated errors get each row's correlations.
    """

    equation: Equation
    first: Floats
    mix: Mixer = dependence.by_factor

    @classmethod
    def from_long_run(cls, equation: Equation) -> "BEKKPaths":
        """Start at the mean of H. An equation that has none starts as a persistent one would."""
        mean = long_run(equation)
        return cls(
            equation, mean if np.isfinite(mean).all() else 100 * np.asarray(equation.constant)
        )

    def drive(self, noise: Floats) -> tuple[Floats, Floats]:
        """Return the returns and variances from uncorrelated errors, each (steps, n, paths)."""
        return self._run(noise, whole=False)

    def correlations(self, noise: Floats) -> Floats:
        """Return the correlation matrices along those paths, of shape (steps, n, n, paths)."""
        return self._run(noise, whole=True)[1]

    def _run(self, noise: Floats, *, whole: bool) -> tuple[Floats, Floats]:
        arguments = self.mix, whole, self.equation, self.first, noise
        found: tuple[Floats, Floats] = call_in_turn(len(self.first), _paths, *arguments, static=2)
        return found


@dataclass(frozen=True, kw_only=True)
class BEKKErrors(CorrelatedErrors):
    """Independent normal errors, which get their correlations from the equation in ``paths``."""

    paths: BEKKPaths

    def block(self, first: int) -> tuple[Floats, Floats]:
        noise = self._noise(first)
        return noise, noise

    def correlations(self, first: int) -> Floats:
        return self.paths.correlations(self._noise(first))


@dataclass(frozen=True, eq=False)
class BEKKForecaster:
    """An equation at an origin, which serves as both the margins and the correlations.

    ``covariance`` is H for the first of the coming ``steps``.
    """

    equation: Equation
    covariance: Floats
    steps: int

    @property
    def first_correlations(self) -> Floats:
        """The correlation matrix of the first coming row, of shape (n, n)."""
        return np.asarray(unit_diagonal(as_operand(self.covariance)))

    def exact_moments(self, from_distribution: bool) -> ExactMoments:
        """Return the moments, which are the same for any uncorrelated errors of unit variance."""
        expected = [as_operand(self.covariance)]
        while len(expected) < self.steps:
            expected.append(self.equation.expected(expected[-1], expected[-1]))
        covariance = np.array(expected)
        variance = covariance.diagonal(0, 1, 2).copy()
        responses = np.zeros_like(variance)
        responses[0] = 1.0
        return ExactMoments(
            np.tile(self.equation.mean, (self.steps, 1)), responses, variance, covariance
        )

    def drive(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the returns and variances from uncorrelated errors, each (steps, n, paths)."""
        return BEKKPaths(self.equation, self.covariance).drive(z)

    def simulate(self, margins: object, noise: Floats, mix: Mixer) -> tuple[Floats, Floats]:
        """Do as ``CorrelationForecaster.simulate``, with exact covariances. It needs no margins."""
        y, width = np.empty(noise.shape), max(_BLOCK // self.covariance.size, 1)
        for first in range(0, noise.shape[-1], width):
            covariance, paths = as_operand(self.covariance[None]), slice(first, first + width)
            for step, errors in enumerate(as_operand(noise[..., paths])):
                covariance, y[step, :, paths] = _step(mix, self.equation, covariance, errors)
        if not np.isfinite(y).all():
            raise VarianceError("A variance overflows. Shorten the horizon.")
        return y, np.asarray(self.exact_moments(True).covariance)


def _step(mix: Mixer, equation: Equation, covariance: Array, noise: Array) -> tuple[Array, Array]:
    """Return the next H, as (paths, n, n), and the observations of ``noise``, as (n, paths)."""
    shocks = mix(unit_diagonal(covariance), noise).T * xp.sqrt(covariance.diagonal(0, 1, 2))
    return equation.advance(covariance, shocks), (shocks + equation.mean).T


def _paths(
    mix: Mixer, whole: bool, equation: Equation, first: Array, noise: Array
) -> tuple[Array, Array]:
    """Return the observations with their variances, or if ``whole`` with their correlations."""

    def step(covariance: Array, errors: Array) -> tuple[Array, tuple[Array, Array]]:
        kept = unit_diagonal(covariance) if whole else covariance.diagonal(0, 1, 2)
        covariance, y = _step(mix, equation, covariance, errors)
        return covariance, (y, jnp.moveaxis(kept, 0, -1))

    return loops.scan(step, jnp.broadcast_to(first, (noise.shape[-1], *first.shape)), noise)[1]
