"""The geometry of an SQP step: the subproblem, feasibility restoration and the KKT residual.

``propose`` states the trust-region subproblem as a quadratic programme. Its step satisfies the
constraints only to first order, so ``restore_feasibility`` projects it back onto them.
``stationarity`` measures how far the current point is from the first-order conditions. All of it is
in the solver's coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.array_types import Bools
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver import qp

_MOST_RESTORATIONS = 12

# The point, whether the last projection moved any lane, and the number of projections so far.
_Restoration = tuple[Array, Array | np.bool_, Array | np.int32]


class Linearization(NamedTuple):
    """The constraints to first order around a point. An inequality holds if it is not negative.

    Attributes
    ----------
    values
        Of shape (m, lanes).
    jacobian
        Of shape (m, k, lanes), with zeros in the columns of fixed parameters.
    norms
        The largest absolute entry of each gradient, those columns included, of shape (m, lanes).
        Dividing by it removes a constraint's own units.
    """

    values: Array
    jacobian: Array
    norms: Array

    @property
    def slack(self) -> Array:
        """Each constraint's signed distance from its boundary, of shape (m, lanes)."""
        return self.values / self.norms

    @property
    def active(self) -> Array:
        """Which constraints are at their boundary, to rounding error, of shape (m, lanes)."""
        return xp.abs(self.slack) <= _feasibility_tolerance(self.values)


class Region(NamedTuple):
    """The feasible set: a box of bounds, and m constraints that may be nonlinear.

    Attributes
    ----------
    lower, upper
        The box, each of shape (k, lanes). Equal ends fix a coordinate.
    equality
        Which constraints are equalities, of shape (m, 1).
    linearize
        The function that linearises the constraints at a point of shape (k, lanes).
    """

    lower: Array
    upper: Array
    equality: Array | Bools
    linearize: Callable[[Array], Linearization]

    def feasible(self, at: Linearization) -> Array:
        """Mark the lanes that satisfy all the constraints to rounding error, of shape (lanes,)."""
        return (at.active | (~self.equality & (at.values > 0))).all(axis=0)

    def on_bound(self, x: Array) -> Array:
        """Mark the coordinates of ``x`` that are at an end of their range, of shape (k, lanes)."""
        return (x == self.lower) | (x == self.upper)

    def move(self, x: Array, step: Array) -> Array:
        """Return ``x + step`` in the box, exactly on any bound that it reaches but for rounding."""
        near = 8 * np.finfo(x.dtype).eps * (xp.abs(x) + xp.abs(step))
        x = x + step
        x = xp.where(x <= self.lower + near, self.lower, x)
        return xp.where(x >= self.upper - near, self.upper, x)

    def limits(self, at: Linearization) -> tuple[Array, Array, Array]:
        """Return the linearised constraints as ``rows, lower, upper`` for ``qp.solve``.

        A step d satisfies them if ``lower <= rows·d <= upper``. The rows are scaled to unit size
        and have shape (m, k, lanes). Each limit has shape (m, lanes).
        """
        # Aiming a hair inside keeps rounding from leaving an inequality violated.
        lower = xp.where(self.equality, 0.0, 4 * np.finfo(at.values.dtype).eps) - at.slack
        return at.jacobian / at.norms[:, None], lower, xp.where(self.equality, lower, np.inf)


class Quadratic(NamedTuple):
    """The local model of the loss, which is quadratic apart from the cutting planes.

    For a step d, it predicts that the loss changes by

        gradient·d + d'Bd/2 + max(0, jumps·d - depths),

    where the maximum is over the cuts too.

    Attributes
    ----------
    x, gradient
        The model's centre and the gradient there, each of shape (k, lanes).
    root
        A matrix R such that R'R is the inverse of the Hessian model B, of shape (k, k, lanes).
    constraints
        The constraints, linearised at ``x``.
    jumps
        Each cut's gradient less ``gradient``, of shape (cuts, k, lanes).
    depths
        Each cut's linearisation error at ``x``, of shape (cuts, lanes).
    radius
        How far from ``x`` the model is trusted in each coordinate, of shape (lanes,).
    """

    x: Array
    gradient: Array
    root: Array
    constraints: Linearization
    jumps: Array
    depths: Array
    radius: Array


class Proposal(NamedTuple):
    """The solution of the trust-region subproblem.

    Attributes
    ----------
    step
        The move from the model's centre to its minimum, of shape (k, lanes).
    multipliers
        The Lagrange multipliers of the box and then of the constraints, of shape (k + m, lanes).
    weights
        Each cut's share in the convex combination of gradients, of shape (cuts, lanes). The
        gradient at the centre has the rest.
    response
        The inverse of the Hessian model along the limits and kinks that are active at the minimum,
        of shape (k, k, lanes).
    """

    step: Array
    multipliers: Array
    weights: Array
    response: Array


# A function that chooses the step in place of the proposal's own, as an optax optimiser does.
StepRule = Callable[[Quadratic, Proposal], Array]


def propose(model: Quadratic, region: Region) -> Proposal:
    """Minimise the model subject to the box, the trust region and the linearised constraints."""
    k, m, cuts = len(model.x), len(region.equality), len(model.depths)
    root, gradient = model.root, model.gradient
    rows, row_lower, row_upper = region.limits(model.constraints)
    lower = xp.maximum(region.lower - model.x, -model.radius)
    upper = xp.minimum(region.upper - model.x, model.radius)
    if cuts:
        # The epigraph form: one more variable t >= 0 lies above every cut, and costs t + t²/2.
        one, last = xp.full_like(gradient[:1], 1.0), xp.arange(k + 1, root) == k
        root = xp.pad(root, 1, 1) + last[:, None, None] * lanes.eye(k + 1, root)
        gradient = xp.concatenate([gradient, one])
        lower, upper = xp.concatenate([lower, 0 * one]), xp.concatenate([upper, np.inf * one])
        planes = xp.pad(-model.jumps, 0, 1, value=1.0)
        rows = xp.concatenate([xp.pad(rows, 0, 1), planes])
        row_lower = xp.concatenate([row_lower, -model.depths])
        row_upper = xp.concatenate([row_upper, xp.full_like(model.depths, np.inf)])
    lower, upper = xp.concatenate([lower, row_lower]), xp.concatenate([upper, row_upper])
    solution = qp.solve(root, gradient, rows, lower, upper)
    n = len(gradient)
    of_constraints = solution.multipliers[n : n + m] / model.constraints.norms
    weights = xp.maximum(solution.multipliers[n + m :], 0.0)
    return Proposal(
        step=solution.values[:k],
        multipliers=xp.concatenate([solution.multipliers[:k], of_constraints]),
        weights=weights / xp.maximum(lanes.total(weights), 1.0),
        response=solution.response[:k, :k],
    )


def restore_feasibility(model: Quadratic, region: Region, step: Array) -> Array:
    """Take a step from the model's centre, and project the result onto the feasible set.

    Each Newton projection is the shortest move, in the metric of the Hessian model, that satisfies
    the constraints as linearised at the latest point. The step and the returned point have shape
    (k, lanes). The point may still be infeasible if the projections run out.
    """
    x = region.move(model.x, step)
    if not len(region.equality):
        return x

    def violated(at: Linearization) -> Array:
        return xp.where(region.equality, ~at.active, at.values < 0).any(axis=0)

    def project(state: _Restoration) -> _Restoration:
        x, _, count = state
        at = region.linearize(x)
        needed = violated(at)
        if xp.on_host(needed) and not needed.any():
            return x, needed.any(), count
        rows, lower, upper = region.limits(at)
        # A coordinate that the step put on a bound stays there, unless that proves too tight.
        pinned = region.on_bound(x) & (count < 2)
        lower = xp.concatenate([region.lower - x, lower])
        upper = xp.concatenate([region.upper - x, upper])
        held = xp.pad(pinned, len(rows))
        lower = xp.where(needed, xp.where(held, 0.0, lower), -np.inf)
        upper = xp.where(needed, xp.where(held, 0.0, upper), np.inf)
        back = qp.solve(model.root, xp.zeros_like(x), rows, lower, upper).values[: len(x)]
        return xp.where(needed, region.move(x, back), x), needed.any(), count + 1

    def goes_on(state: _Restoration) -> Array | np.bool_:
        _, moved, count = state
        return moved & (count < _MOST_RESTORATIONS)

    start: _Restoration = x, np.True_, np.int32(0)
    restored, _, _ = xp.while_loop(goes_on, project, start)
    return restored


def stationarity(model: Quadratic, region: Region, proposal: Proposal) -> tuple[Array, Array]:
    """Return the KKT residual at the model's centre, and the linearisation error behind it.

    The residual, of shape (k, lanes), is the gradient of the Lagrangian, with the cuts' gradients
    mixed in by their weights. The error, of shape (lanes,), is the cuts' depths summed with the
    same weights.

    Only a multiplier of the right sign, on a limit that is active at the centre itself, counts. So
    a small result proves the first-order conditions however the multipliers were found.
    """
    k = len(model.x)
    box, general = proposal.multipliers[:k], proposal.multipliers[k:]
    general = xp.where(region.equality, general, xp.maximum(general, 0.0))
    general = xp.where(model.constraints.active, general, 0.0)
    residual = model.gradient + lanes.dot(model.jumps, proposal.weights[:, None])
    residual -= lanes.dot(model.constraints.jacobian, general[:, None])
    pressed = xp.where(residual > 0, model.x == region.lower, model.x == region.upper)
    depth = xp.where(proposal.weights > 0, proposal.weights * model.depths, 0.0).sum(axis=0)
    return xp.where(pressed & (box != 0), 0.0, residual), depth


def _feasibility_tolerance(like: Array) -> float:
    """Return the slack that counts as zero, in the precision of ``like``."""
    return min(1e-5, 2048 * float(np.finfo(like.dtype).eps))
