"""The solver's model of the Hessian.

The information matrix follows the Hessian's large changes along the path, but differs from it
by sampling error, and by much more when the error law is wrong. So the model is B = L C L',
where L L' is the information at the current point and C is a correction learnt from secants.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes


class Metric(NamedTuple):
    """The lower factor L of the information, and its inverse."""

    factor: Array
    inverse: Array

    def squared_length(self, step: Array) -> Array:
        """The squared length of a step, in standard errors."""
        scaled = lanes.dot(self.factor, step[:, None])
        return lanes.dot(scaled, scaled)

    def score_statistic(self, gradient: Array) -> Array:
        """The squared size of a gradient: the score statistic."""
        scaled = lanes.apply(self.inverse, gradient)
        return lanes.dot(scaled, scaled)


def factor_information(information: Array, free: Array, on_bound: Array, normals: Array) -> Metric:
    """Factor the information over the free parameters, with a ridge for unidentified ones.

    It is first stiffened across the bounds and constraints that the point touches, whose
    gradients are ``normals``. That changes no step along them, and keeps a direction that they
    block from ruining the precision of the others when the likelihood is flat in it.
    """
    identity = lanes.eye(len(free), information)
    information = xp.where(free[:, None] & free, information, identity)
    diagonal = lanes.diagonal(information) + 1e-8
    information += identity * xp.where(on_bound, diagonal, 0.0)
    for normal in normals:
        squared_norm = lanes.dot(normal, normal / diagonal)
        information += lanes.outer(normal, normal / xp.where(squared_norm > 0, squared_norm, 1.0))
    ridge = max(1e-10, 16 * float(np.finfo(information.dtype).eps))
    return Metric(*lanes.cholesky(information + identity * (ridge * information + 1e-8)))


def bfgs_update(
    correction: Array, old: Metric, new: Metric, step: Array, change: Array, first: Array
) -> Array:
    """Update C so that B maps ``step`` to the ``change`` in the gradient."""
    s = lanes.dot((old.factor + new.factor) / 2, step[:, None])
    y = lanes.apply((old.inverse + new.inverse) / 2, change)
    observed, length = lanes.dot(s, y), lanes.dot(s, s)
    initial_scale = xp.where(observed > 0, xp.clip(observed / length, 0.05, 2.0), 0.5)
    correction = correction * xp.where(first, initial_scale, 1.0)
    cs = lanes.apply(correction, s)
    expected = lanes.dot(s, cs)
    # Powell's damping keeps C positive definite where the loss is not convex.
    blend = xp.where(observed < 0.2 * expected, 0.8 * expected / (expected - observed), 1.0)
    y = blend * y + (1 - blend) * cs
    updated = correction - lanes.outer(cs, cs / expected) + lanes.outer(y, y / lanes.dot(s, y))
    return xp.where(xp.isfinite(updated).all(axis=(0, 1)), updated, correction)
