"""Draws that move smoothly with a distribution's shape, so that their derivatives are right.

A sampler that rejects draws, or that chooses a side at random, jumps as the shape changes. The
derivative of a path misses those jumps, and its mean is then not the derivative of the mean. A draw
by inversion, z = F⁻¹(Φ(s)) with s standard normal, has no jumps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxvol.models import normal_scores
from jaxvol.models.distributions import Distribution, JohnsonSU, StudentT
from jaxvol.models.normal_scores import CELL_EDGES, GAUSS_POINTS, SCORES
from jaxvol.models.parameter import Params

# The table's interpolated quantiles are so near the roots that these steps reach rounding error.
_NEWTON_STEPS = 2
# Below this log density a point has no mass, and its derivatives may not be finite.
_NEGLIGIBLE = -80.0
# If the total mass has a larger slope in the shape, the draws' derivatives are made NaN.
_MOST_LEAK = 1e-3


def samples_smoothly(distribution: Distribution) -> bool:
    """Whether a distribution's own ``sample`` is known to be smooth in its shape."""
    smooth = StudentT.sample, JohnsonSU.sample
    return not distribution.parameters or type(distribution).sample in smooth


def smooth_sample(distribution: Distribution, params: Params, key: Array, size: int) -> Array:
    """Draw errors of shape (size,) that can be differentiated in the shape, to any order."""
    if samples_smoothly(distribution):
        return distribution.sample(params, key, size)
    table = _quantiles(distribution, params)
    return normal_scores.from_scores(table, jax.random.normal(key, (size,)))


def _quantiles(distribution: Distribution, params: Params) -> Array:
    """Tabulate the quantile at each of ``SCORES``, with derivatives from F(z) = Φ(s)."""
    held, edges = jax.lax.stop_gradient(params), jnp.asarray(CELL_EDGES.copy())
    guess = normal_scores.quantiles(lambda z: distribution.logpdf(held, z))
    cell = jnp.clip(jnp.searchsorted(edges, guess) - 1, 0, len(edges) - 2)

    def mass(params: Params, lower: Array, upper: Array) -> Array:
        z = lower[:, None] + (upper - lower)[:, None] * GAUSS_POINTS.copy()
        matters = distribution.logpdf(held, jax.lax.stop_gradient(z)) > _NEGLIGIBLE
        safe = jnp.where(matters, z, guess[len(guess) // 2])
        density = jnp.where(matters, jnp.exp(distribution.logpdf(params, safe)), 0.0)
        return density.mean(axis=1) * (upper - lower)

    def total(shape: dict[str, Array]) -> Array:
        return mass({**held, **shape, **distribution.constants(shape)}, edges[:-1], edges[1:]).sum()

    masses = mass(params, edges[:-1], edges[1:])
    # Each tail is summed from its own end, so that neither loses digits.
    below, above = (jnp.cumsum(masses) - masses)[cell], jnp.cumsum(masses[::-1])[::-1][cell]
    wanted = ndtr(-np.abs(SCORES)) * masses.sum()

    def excess(z: Array) -> Array:
        within = mass(params, edges[cell], z)
        return jnp.where(SCORES < 0, below + within - wanted, wanted - above + within) / wanted

    def divided(linear: Callable[[Array], Array], values: Array) -> Array:
        slopes = linear(jnp.ones_like(values))
        return values * jnp.where(slopes > 0, 1 / jnp.where(slopes > 0, slopes, 1.0), 0.0)

    def solve(function: Callable[[Array], Array], z: Array) -> Array:
        def newton(_: int, z: Array) -> Array:
            values, linear = jax.linearize(function, z)
            return jnp.clip(z - divided(linear, values), edges[cell], edges[cell + 1])

        root: Array = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, z)
        return root

    table: Array = jax.lax.custom_root(excess, guess, solve, divided)
    # The total mass is one at every shape. If it seems to move, mass crosses the support's edge.
    slopes = jax.grad(total)({p.name: held[p.name] for p in distribution.parameters})
    leak = sum(jnp.abs(slope) * jnp.maximum(jnp.abs(held[x]), 1) for x, slope in slopes.items())
    return table + _zero_with_slope(masses.sum(), jnp.where(leak < _MOST_LEAK, 0.0, jnp.nan))


@jax.custom_jvp
def _zero_with_slope(x: Array, slope: Array) -> Array:
    """Return zero, whose derivative in ``x`` is taken to be ``slope``."""
    return jnp.zeros_like(x)


@_zero_with_slope.defjvp
def _zero_with_slope_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _zero_with_slope(*primals), primals[1] * tangents[0]
