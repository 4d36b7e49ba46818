"""The model of the Hessian: the information matrix, corrected by BFGS with Powell's damping.

The information matrix, which is the outer product of the scores, follows the Hessian's large
changes along the path. But it differs from the Hessian by sampling error, and by much more when the
error distribution is wrong. So the model is

    B = L C L',

where L L' is the information at the current point, and C is a quasi-Newton correction that starts
as the identity.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes


class Metric(NamedTuple):
    """The information matrix L L', as a norm for steps and gradients that is free of units.

    Attributes
    ----------
    factor
        The lower Cholesky factor L, of shape (k, k, lanes).
    inverse
        The inverse of L, of the same shape.
    """

    factor: Array
    inverse: Array

    def squared_length(self, step: Array) -> Array:
        """Return the squared length in standard errors, |L' step|², of a (k, lanes) step."""
        scaled = lanes.dot(self.factor, step[:, None])
        return lanes.dot(scaled, scaled)

    def score_statistic(self, gradient: Array) -> Array:
        """Return |L⁻¹ gradient|² in each lane, for a gradient of shape (k, lanes)."""
        scaled = lanes.apply(self.inverse, gradient)
        return lanes.dot(scaled, scaled)


def factor_information(information: Array, free: Array, on_bound: Array, normals: Array) -> Metric:
    """Factor the information over the free parameters, with a ridge for unidentified ones.

    It is first stiffened across the active bounds and constraints. That changes no step along them,
    and keeps a direction that they block from ruining the precision of the others when the
    likelihood is flat in it.

    Parameters
    ----------
    information
        Of shape (k, k, lanes).
    free, on_bound
        Which parameters are not fixed, and which lie on a bound, each of shape (k, lanes).
    normals
        The gradients of the active constraints and zeros for the rest, of shape (m, k, lanes).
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
    """Return C after a damped BFGS update towards the secant equation B step = change.

    A lane whose update is not finite keeps its C.

    Parameters
    ----------
    correction
        C, of shape (k, k, lanes).
    old, new
        The information before and after the step. The secant pair is scaled by their mean.
    step, change
        The move in x and the change in the Lagrangian's gradient, each of shape (k, lanes).
    first
        Which lanes make their first update, of shape (lanes,). Their C is first scaled to the
        curvature observed along the step.
    """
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
