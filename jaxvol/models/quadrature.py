"""Double-exponential rules for integrals over the real line, cut at zero and at one more point."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.base import Scalar

_STEP = 1 / 16


def real_line(cut: Scalar) -> tuple[Array, Array]:
    """Nodes and log weights for an integrand that is smooth except at 0 and at ``cut``.

    The tails reach as far as a square can without overflow, since a Student t moment near its
    limit of existence gathers from very far out.
    """
    reach = 0.2 * np.log(np.finfo(jnp.result_type(float)).max)
    t = np.arange(-3.8, np.arcsinh(reach * 2 / np.pi), _STEP)
    tail = np.exp(np.pi / 2 * np.sinh(t))
    tail_weights = np.log(_STEP * np.pi / 2 * np.cosh(t) * tail)

    t = np.arange(-3.0, 3.01, 2 * _STEP)
    share = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    share_weights = np.log(
        2 * _STEP * np.pi / 4 * np.cosh(t) / np.cosh(np.pi / 2 * np.sinh(t)) ** 2
    )

    # An empty middle piece has no log weight, so the cut is kept a little away from zero.
    cut = cut + jnp.where(jnp.abs(cut) < 1e-20, 2e-20, 0.0)
    left, right = jnp.where(cut < 0, cut, 0.0), jnp.where(cut < 0, 0.0, cut)
    nodes = jnp.concatenate([left - tail, cut * share, right + tail])
    weights = [tail_weights, jnp.log(jnp.abs(cut)) + share_weights, tail_weights]
    return nodes, jnp.concatenate([jnp.asarray(part) for part in weights])
