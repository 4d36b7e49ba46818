"""The model of the Hessian: the information matrix, with a quasi-Newton correction.

The information matrix, which is the outer product of the scores, follows the Hessian's large
changes along the path. But it differs from the Hessian by sampling error, and by much more when the
error distribution is wrong. So the model is

    B = L C L',

where L L' is the information at the current point, and C is a quasi-Newton correction that starts
as the identity. C is updated by BFGS with Powell's damping, and after very short steps by the
symmetric rank-one formula (SR1). That keeps what earlier steps have shown of a quadratic loss,
which BFGS partly overwrites, and so saves a few percent of the passes.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes

# In standard errors: over a shorter step the loss is as good as quadratic. SR1 after longer steps
# saves no more passes, and can lead a run to another maximum.
_SHORT_STEP = 0.03
# SR1 may multiply or divide the curvature in any direction by at most this.
_LARGEST_FACTOR = 2.5
# Beyond this condition number of C, rounding errors decide the step, and the run never recovers.
_WORST_CONDITION = 1e12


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


class Correction(NamedTuple):
    """The quasi-Newton correction C = F F'. Each field has shape (k, k, lanes).

    Attributes
    ----------
    matrix
        C itself.
    inverse_factor
        The inverse of its lower Cholesky factor F.
    """

    matrix: Array
    inverse_factor: Array


def secant_update(
    correction: Correction, old: Metric, new: Metric, step: Array, change: Array, first: Array
) -> Array:
    """Return the matrix C after an update towards the secant equation B step = change.

    A lane whose update is not finite keeps its C, and one whose C is all but singular starts again
    from the identity. That follows a point at which the information loses a direction.

    Parameters
    ----------
    correction
        C before the step.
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
    matrix = correction.matrix * xp.where(first, initial_scale, 1.0)
    cs = lanes.apply(matrix, s)
    expected = lanes.dot(s, cs)

    # SR1 changes the curvature along one direction, by this factor, and along no other.
    miss, missed_curvature = y - cs, observed - expected
    scaled = lanes.apply(correction.inverse_factor, miss)
    factor = 1 + lanes.dot(scaled, scaled) / missed_curvature
    is_mild = (factor > 1 / _LARGEST_FACTOR) & (factor < _LARGEST_FACTOR)
    takes_rank_one = is_mild & (length < _SHORT_STEP**2) & ~first
    rank_one = matrix + lanes.outer(miss, miss / missed_curvature)

    # Powell's damping keeps C positive definite where the loss is not convex.
    blend = xp.where(observed < 0.2 * expected, 0.8 * expected / (expected - observed), 1.0)
    y = blend * y + (1 - blend) * cs
    bfgs = matrix - lanes.outer(cs, cs / expected) + lanes.outer(y, y / lanes.dot(s, y))
    updated = xp.where(takes_rank_one, rank_one, bfgs)
    updated = xp.where(xp.isfinite(updated).all(axis=(0, 1)), updated, matrix)
    smallest_inverted = (correction.inverse_factor**2).sum(axis=(0, 1))
    condition = lanes.total(lanes.diagonal(updated)) * smallest_inverted
    return xp.where(condition > _WORST_CONDITION, lanes.eye(len(step), step), updated)
