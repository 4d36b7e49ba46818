"""Double-exponential quadrature rules, for integrands that are smooth except at a few known points.

Each rule is two vectors of one length, the nodes and the logarithms of their weights. The integral
of f is then the sum of ``exp(log_weights) * f(nodes)``.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.models.parameter import Scalar

_STEP = 1 / 16

Rule = tuple[Floats, Floats]


def half_line() -> Rule:
    """Return the nodes and log weights for an integral over the positive numbers.

    They reach as far as a square can without overflow, since a Student t moment near its limit of
    existence gathers from very far out.
    """
    reach = 0.2 * np.log(np.finfo(jnp.result_type(float)).max)
    t = np.arange(-3.8, np.arcsinh(reach * 2 / np.pi), _STEP)
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, np.log(_STEP * np.pi / 2 * np.cosh(t) * nodes)


def unit_interval() -> Rule:
    """Return the nodes and log weights for an integral from 0 to 1."""
    t = np.arange(-3.0, 3.01, 2 * _STEP)
    weights = 2 * _STEP * np.pi / 4 * np.cosh(t) / np.cosh(np.pi / 2 * np.sinh(t)) ** 2
    return 1 / (1 + np.exp(-np.pi * np.sinh(t))), np.log(weights)


def real_line(cut: Scalar) -> tuple[Array, Array]:
    """Return the nodes and log weights for an integral over all real numbers.

    The line is split at 0 and at the scalar ``cut``, so the integrand may have a corner at each.
    """
    (tail, tail_weights), (share, share_weights) = half_line(), unit_interval()
    # An empty middle piece has no log weight, so the cut is kept a little away from zero.
    cut = cut + jnp.where(jnp.abs(cut) < 1e-20, 2e-20, 0.0)
    left, right = jnp.where(cut < 0, cut, 0.0), jnp.where(cut < 0, 0.0, cut)
    nodes = jnp.concatenate([left - tail, cut * share, right + tail])
    weights = [tail_weights, jnp.log(jnp.abs(cut)) + share_weights, tail_weights]
    return nodes, jnp.concatenate([jnp.asarray(part) for part in weights])
