"""The map between any distribution and the standard normal one, from its density alone.

A value's normal score is Φ⁻¹(F(z)). Both directions interpolate in one table, so each is the exact
inverse of the other.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

# JAX keeps an array in the precision in which it first saw it, so it is given copies of these.

# A normal score lies beyond the ends with a probability of 1e-15.
SCORES = np.linspace(-8.0, 8.0, 4097)
# The density is integrated in s, with z = _WIDTH sinh(s), which reaches the tails of a t(2).
_WIDTH, _REACH, _CELLS = 0.1, 22.0, 2**15
# The edges of its cells in z, and the places of a cell's two Gauss points, as shares of its width.
CELL_EDGES = _WIDTH * np.sinh(np.linspace(-_REACH, _REACH, _CELLS + 1))
GAUSS_POINTS = 0.5 + np.array([-1, 1]) / 12**0.5


def discretized(logpdf: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Approximate a distribution by points, from its log density, with two Gauss points a cell.

    The results are two vectors of one length: the points in rising order, and the probability of
    each. Unlike the rules in ``quadrature``, this needs no smoothness of the density.
    """
    edges, step = np.linspace(-_REACH, _REACH, _CELLS + 1, retstep=True)
    s = (edges[:-1, None] + step * GAUSS_POINTS).ravel()
    z = jnp.asarray(_WIDTH * np.sinh(s))
    return z, jnp.nan_to_num(jnp.exp(logpdf(z))) * (_WIDTH * np.cosh(s) * step / 2)


def quantiles(logpdf: Callable[[Array], Array]) -> Array:
    """Tabulate a distribution's quantile at each of ``SCORES``, from its log density.

    The result has the shape of ``SCORES``, and is the ``table`` of the two functions below.
    """
    edges, masses = np.linspace(-_REACH, _REACH, _CELLS + 1), discretized(logpdf)[1]
    mass = masses.reshape(-1, 2).sum(axis=1) / masses.sum()
    # Each tail is summed from its own end, so that neither loses digits.
    below, above = jnp.cumsum(mass)[:-1], jnp.cumsum(mass[::-1])[::-1][1:]
    scores = jnp.where(below < above, 1.0, -1.0) * ndtri(jnp.minimum(below, above))
    return _WIDTH * jnp.sinh(jnp.interp(SCORES.copy(), jnp.clip(scores, -40, 40), edges[1:-1]))


def from_scores(table: Array, scores: Array) -> Array:
    """Return the values that have these normal scores, in the shape of ``scores``.

    ``table`` is the result of ``quantiles``. A score beyond its ends gets the value at that end.
    """
    place = jnp.clip((scores - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1)
    cell = jnp.minimum(place.astype(int), len(SCORES) - 2)
    return table[cell] + (place - cell) * (table[cell + 1] - table[cell])


def to_scores(table: Array, values: Array) -> Array:
    """Return the normal scores of ``values``, in their shape. This inverts ``from_scores``."""
    return jnp.interp(values, table, SCORES.copy())
