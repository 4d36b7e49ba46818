"""The dual active-set method for a strictly convex quadratic programme (QP) in every lane.

It starts at the unconstrained minimum and raises the multiplier of the most violated limit until
that limit holds, dropping any active limit whose multiplier reaches zero on the way. A batch that
violates nothing makes no pivot.

The method is in tableau form, so that no shape depends on the active set. There are n variables and
r rows of linear constraints, and each of these n + r quantities has a lower and an upper limit.
Adding or dropping a limit is one pivot on a square tableau of that size.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes


class QPSolution(NamedTuple):
    """The minimum of a programme. Entries are for the n variables and then for the r rows.

    Attributes
    ----------
    values
        The variables and the rows' values, of shape (n + r, lanes).
    multipliers
        Positive at a lower limit, negative at an upper one, otherwise zero, of the same shape.
    side
        1 where the lower limit is active, -1 where the upper one is, otherwise 0, likewise.
    response
        The inverse of the Hessian on the subspace that the active limits leave free, of shape
        (n, n, lanes).
    """

    values: Array
    multipliers: Array
    side: Array
    response: Array


class _Pivoting(NamedTuple):
    """The state between two pivots. ``values``, ``multipliers`` and ``side`` are the solution's.

    Attributes
    ----------
    tableau
        Of shape (n + r, n + r, lanes). The column of an inactive limit says how a unit rise in its
        multiplier moves the values of the inactive limits and the multipliers of the active ones.
    abandoned
        Which limits proved impossible to meet, of shape (n + r, lanes).
    entering
        A mask of the one limit that is being added, likewise. A lane that is solved has none.
    pivots
        How many pivots the batch has made.
    """

    tableau: Array
    values: Array
    multipliers: Array
    side: Array
    abandoned: Array
    entering: Array
    pivots: Array | np.int32


def solve(root: Array, gradient: Array, rows: Array, lower: Array, upper: Array) -> QPSolution:
    """Minimise ``gradient·d + d'Bd/2`` over d, subject to ``lower <= [d, rows·d] <= upper``.

    Parameters
    ----------
    root
        A matrix R such that R'R is the inverse of B, of shape (n, n, lanes).
    gradient
        Of shape (n, lanes).
    rows
        The coefficients of the linear constraints, of shape (r, n, lanes).
    lower, upper
        The limits, each of shape (n + r, lanes). They may be infinite, and equal ones make an
        equality. A limit that cannot be met is left violated.
    """
    n, eps = len(gradient), float(np.finfo(gradient.dtype).eps)
    normals = xp.concatenate([root, lanes.multiply(root, lanes.transpose(rows))], axis=1)
    tableau = lanes.multiply(lanes.transpose(normals), normals)
    values = -lanes.dot(normals, lanes.apply(root, gradient)[:, None])
    norms = lanes.diagonal(tableau)
    inverse_lengths = xp.rsqrt(norms)

    def most_violated(state: _Pivoting) -> Array:
        """Mark the limit to add next in each lane, measuring violations in the metric of B."""
        excess = xp.maximum(lower - state.values, state.values - upper)
        wanted = (excess > 2 * eps) & (state.side == 0) & ~state.abandoned & (norms > 0)
        distance = xp.once(xp.where(wanted, excess * inverse_lengths, -1.0))
        return (distance >= 0) & lanes.first_largest(distance)

    def entry_at(mask: Array, array: Array) -> Array:
        """Pick from the first axis the entry that ``mask`` marks in each lane, or zero if none."""
        return xp.where(mask, array, 0.0).sum(axis=0)

    def pivot(state: _Pivoting) -> _Pivoting:
        """Add the entering limit to the active set, or drop the active one that blocks it."""
        tableau, values, multipliers, side, abandoned, entering, pivots = state
        # As a number, a mask is stored in the tableau's own width, and is quick to apply.
        held, entering = side != 0, xp.once(entering.astype(values.dtype)) > 0
        shortfall = entry_at(entering, xp.clip(values, lower, upper) - values)
        sign = xp.sign(shortfall)
        # A held row's entry is the change in its multiplier, and any other's that in its value.
        column = entry_at(entering[:, None], lanes.transpose(tableau))
        slope = entry_at(entering, column)
        # The ratio test: go until the entering limit holds, or a held one's multiplier is zero.
        independent = slope > 1000 * eps * entry_at(entering, norms)
        full_step = xp.where(independent, xp.abs(shortfall) / slope, np.inf)
        falling = held & (lower < upper) & (side * sign * column < 0)
        dual_steps = xp.once(xp.where(falling, xp.abs(multipliers / column), np.inf))
        blocked = dual_steps.min(axis=0) < full_step
        length = xp.minimum(dual_steps.min(axis=0), full_step)
        moves = xp.isfinite(length)
        change = xp.once(xp.where(moves, sign * length, 0.0))
        swapped = moves & xp.where(blocked, lanes.first_largest(-dual_steps), entering)
        kept = xp.once(1 - swapped.astype(values.dtype))
        swapped = kept == 0

        values = xp.where(held, values, values + change * column)
        multipliers = multipliers + change * xp.where(held, column, entering)
        multipliers = xp.where(swapped & held, 0.0, multipliers)
        side = xp.where(swapped, xp.where(held, 0.0, sign), side)
        values = xp.where(side == 0, values, xp.where(side > 0, lower, upper))

        # Exchange the value and the multiplier of the limit that was added or dropped.
        row = entry_at(swapped[:, None], tableau)
        column = entry_at(swapped[:, None], lanes.transpose(tableau))
        pivot_entry = xp.where(moves, entry_at(swapped, row), 1.0)
        row, column = xp.where(swapped, -1.0, row), xp.where(swapped, 1.0, column)
        rest = xp.where(lanes.outer(kept, kept) > 0, tableau, 0.0)
        tableau = rest - lanes.outer(xp.once(column), row / pivot_entry)
        state = _Pivoting(
            tableau,
            values,
            multipliers,
            side,
            abandoned | (entering & ~moves),
            entering,
            pivots + 1,
        )
        return state._replace(entering=xp.where(blocked, entering, most_violated(state)))

    zeros = xp.zeros_like(values)
    state = _Pivoting(
        tableau,
        values,
        multipliers=zeros,
        side=zeros,
        abandoned=zeros > 0,
        entering=zeros > 0,
        pivots=np.int32(0),
    )
    state = xp.while_loop(
        lambda state: state.entering.any() & (state.pivots < 4 * len(values)),
        pivot,
        state._replace(entering=most_violated(state)),
    )
    free = state.side[:n] == 0
    response = xp.where(free[:, None] & free, state.tableau[:n, :n], 0.0)
    return QPSolution(state.values, state.multipliers, state.side, response)
