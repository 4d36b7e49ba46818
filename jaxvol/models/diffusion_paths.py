"""The simulator of the GARCH diffusion."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row
from jaxvol.models import time_scan
from jaxvol.models.base import (
    Model,
    Params,
)
from jaxvol.models.continuous_time import drift_over, gap_of
from jaxvol.models.diffusion_grid import step_over


class PathState(NamedTuple):
    """A simulation's state: the scalar σ², which is zero until the first step draws it."""

    variance: Array


class DiffusionSimulator(Model):
    """The part of ``GARCHDiffusion`` that simulates it, in ``substeps`` steps a gap."""

    if TYPE_CHECKING:

        @property
        def substeps(self) -> int: ...

    def noise(self, params: Params, key: Array, nobs: int) -> Any:
        """Draw three arrays, each with ``nobs`` rows.

        They are the first σ², repeated, from the diffusion's inverse gamma distribution; Z; and
        either W/√δ as one column, or with ``substeps`` a key from which to draw each step's W.
        """
        for_start, for_returns, for_variance = jax.random.split(key, 3)
        theta, omega, square = params["theta"], params["omega"], params["alpha"] ** 2
        gamma = jax.random.gamma(for_start, 1 + 2 * theta / jnp.maximum(square, 1e-100))
        start = jnp.where(square > 1e-100, 2 * omega / square / gamma, omega / theta)
        return jnp.full(nobs, start), *self._draw_shocks(for_returns, for_variance, nobs)

    def _draw_shocks(
        self, for_returns: Array, for_variance: Array, nobs: int
    ) -> tuple[Array, Array]:
        """Draw the last two arrays of ``noise``, each from its own key."""
        if self.substeps == 1:
            shocks = jax.random.normal(for_variance, (nobs, 1))
        else:
            shocks = jax.random.key_data(jax.random.split(for_variance, nobs))
        return jax.random.normal(for_returns, (nobs,)), shocks

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Any:
        """Draw as ``noise`` does, but start at the mean of σ², since a gamma draw is not smooth."""
        _, for_returns, for_variance = jax.random.split(key, 3)
        start = jnp.full(nobs, params["omega"] / params["theta"])
        return start, *self._draw_shocks(for_returns, for_variance, nobs)

    def shock_shape(self, params: Params) -> tuple[int, ...]:
        """Take Z, and then the standardised W of each substep."""
        return (1 + self.substeps,)

    def noise_from_shocks(self, params: Params, shocks: Array) -> Any:
        return jnp.full(len(shocks), params["omega"] / params["theta"]), shocks[:, 0], shocks[:, 1:]

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> PathState:
        return PathState(jnp.zeros(()))

    def generate(
        self, params: Params, state: PathState, row: Row, noise: Any
    ) -> tuple[PathState, Array, Array]:
        (start, z, shocks), dt = noise, gap_of(row)
        if shocks.dtype.kind != "f":
            key = jax.random.wrap_key_data(shocks, impl="threefry2x32")
            shocks = jax.random.normal(key, (self.substeps,))
        step, s = step_over(params, dt / self.substeps), jnp.sqrt(dt / self.substeps)
        s *= params["alpha"]

        def advance(carry: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], None]:
            level, total = carry
            level = step.decay * jnp.exp(s * shock - s**2 / 2) * level + step.inflow
            return (level, total + level), None

        level = jnp.where(state.variance > 0, state.variance, start)
        level, total = time_scan.scan(advance, (level, jnp.zeros_like(level)), shocks)[0]
        variance = total * dt / self.substeps
        return PathState(level), drift_over(params, dt) + jnp.sqrt(variance) * z, variance
