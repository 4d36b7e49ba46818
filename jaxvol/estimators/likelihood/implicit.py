"""The solver as a pure function of one series, for use under ``jit``, ``vmap`` and ``grad``.

The search itself is never differentiated. At a maximum the first-order conditions

    F(theta, multipliers, data) = (gradient of the Lagrangian, active constraints) = 0

hold, so by the implicit function theorem a change in the data moves the solution by

    d(theta, multipliers) = −(∂F/∂(theta, multipliers))⁻¹ (∂F/∂data) d(data)
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import PyTree, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.estimators.likelihood import invertibility, queue
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import filter_rows
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import schedule
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import LAST_CERTIFIED, Status


def maximum(problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
    """Return the parameters, of shape (k,), that maximise a series' likelihood, and the ``Status``.

    ``rows`` has shape (time,), with no padding. Derivatives flow to it, and not to ``settings``.
    """
    solution = _solve(problem, jax.lax.stop_gradient(settings), rows)
    return solution.params, solution.status


def certified(params: Array, status: Array, rows: Row) -> tuple[Array, Array]:
    """Return one series' parameters and status, with NaN for bad data or an uncertified status.

    Traced data cannot raise, so values in ``rows`` that cannot be fitted give ``Status.BAD_INPUT``.
    """
    valid = xp.stack([xp.isfinite(column).all() for column in jax.tree.leaves(rows)]).all()
    valid &= rows.y.max() > rows.y.min()
    if rows.weight is not None:
        valid &= (rows.weight.min() >= 0) & (rows.weight.max() > 0)
    if rows.dt is not None:
        valid &= rows.dt.min() > 0
    status = xp.where(valid, status, int(Status.BAD_INPUT))
    # A factor, unlike a selection, makes the derivative of a failure NaN too.
    return params * xp.where(status <= LAST_CERTIFIED, 1.0, jnp.nan), status


def _solve_primal(problem: Problem, settings: Settings, rows: Row) -> Solution:
    """Search for the maximum of one series, of shape (time,). The solution has no series axis."""

    @jax.custom_batching.custom_vmap
    def solve_all(settings: Settings, rows: Row) -> Solution:
        count, nobs = rows.y.shape
        plan = schedule.plan(count, nobs)
        width = plan.width if plan.cpu else count
        rows = jax.tree.map(lambda x: jnp.pad(x, ((0, -count % width), (0, 0))), rows)
        batch = Series(rows, jnp.full(len(rows.y), nobs, jnp.int32))
        solve = partial(queue.solve, problem, width, plan.cpu)
        solution = invertibility.solve(problem, solve, settings, batch, jnp.int32(count))
        kept: Solution = jax.tree.map(lambda leaf: leaf[:count], solution)
        return kept

    # Under vmap the series join one queue, where a mapped loop would wait for the slowest.
    @solve_all.def_vmap
    def solve_mapped(
        size: int, mapped: PyTree, settings: Settings, rows: Row
    ) -> tuple[Solution, PyTree]:
        _, mapped_rows = mapped

        def merge(x: Array, is_mapped: bool) -> Array:
            x = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(-1, x.shape[-1])

        solution = solve_all(settings, jax.tree.map(merge, rows, mapped_rows))
        solution = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), solution)
        return solution, jax.tree.map(lambda _: True, solution)

    solution = solve_all(settings, jax.tree.map(lambda column: column[None], rows))
    single: Solution = jax.tree.map(lambda leaf: leaf[0], solution)
    return single


_solve = jax.custom_jvp(_solve_primal, nondiff_argnums=(0,))


@_solve.defjvp
def _solve_jvp(
    problem: Problem, primals: tuple[Settings, Row], tangents: tuple[Settings, Row]
) -> tuple[Solution, Solution]:
    """Return the solution and its change with the data, from the first-order conditions.

    The bounds, constraints and kinks that are active stay so. Only the parameters have a
    derivative.
    """
    (settings, rows), (_, rows_tangent) = primals, tangents
    solution = _solve(problem, settings, rows)
    theta, model = solution.params, problem.model

    def loss_and_residuals(theta: Array, rows: Row) -> tuple[Array, Array]:
        series = Series(rows, jnp.int32(len(rows.y)))
        summary = model.summarize(series)
        output = filter_rows(model, problem.named(theta), series, summary)
        return -output.loglik.sum(), output.resid / summary.scale

    # At a kink, some residuals are zero and stay so.
    kinks = len(model.kinks(problem.regressors))
    closeness, nearest = jax.lax.top_k(-jnp.abs(loss_and_residuals(theta, rows)[1]), kinks)
    # The statuses that concern invertibility do not say whether there is a kink.
    may_be_kink = (solution.status == Status.AT_KINK) | (solution.status < Status.CONVERGED)
    at_kink = may_be_kink & (-closeness < np.finfo(theta.dtype).eps ** 0.35)
    is_active = jnp.concatenate([solution.bounds != 0, solution.binding, at_kink])

    def active_constraints(theta: Array, rows: Row) -> Array:
        resid = loss_and_residuals(theta, rows)[1][nearest]
        return is_active * jnp.concatenate([theta, problem.constraint_values(theta), resid])

    def conditions(theta: Array, multipliers: Array, rows: Row) -> Array:
        def lagrangian(at: Array) -> Array:
            return loss_and_residuals(at, rows)[0] + multipliers @ active_constraints(at, rows)

        return jnp.concatenate([jax.grad(lagrangian)(theta), active_constraints(theta, rows)])

    # The multipliers follow by least squares from the gradient of the loss.
    k, no_multipliers = len(theta), jnp.zeros(len(is_active), theta.dtype)
    plain = jax.jacfwd(conditions)(theta, no_multipliers, rows)
    units = _inverse_sizes(jnp.abs(jnp.diag(plain[:k])))
    normals = plain[k:] * units
    norms = _inverse_sizes((normals**2).sum(axis=1))
    slope = conditions(theta, no_multipliers, rows)[:k] * units
    multipliers = -norms * (jnp.linalg.pinv((normals * norms[:, None]).T) @ slope)

    # The pseudo-inverse allows for the zero rows of whatever does not bind.
    scales = jnp.concatenate([units, norms])
    left = jax.jacfwd(conditions)(theta, multipliers, rows) * scales[:, None] * units
    matrix = jnp.concatenate([left, jnp.pad(left[k:].T, ((0, len(is_active)), (0, 0)))], axis=1)
    push = jax.jvp(lambda rows: conditions(theta, multipliers, rows), (rows,), (rows_tangent,))[1]
    change = -units * (jnp.linalg.pinv(matrix)[:k] @ (scales * push))
    zeros: Solution = jax.tree.map(_zero_tangent, solution)
    return solution, zeros._replace(params=change)


def _inverse_sizes(squares: Array) -> Array:
    """Return 1/√squares, or 1 for a zero, as scales for the equations.

    The solution does not depend on these scales, so they are kept out of its derivatives.
    """
    return jax.lax.stop_gradient(jnp.where(squares > 0, squares, 1.0)) ** -0.5


def _zero_tangent(x: Array) -> Array:
    """Return a zero tangent for ``x``, in the type that JAX demands if ``x`` is not a float."""
    if x.dtype.kind == "f":
        return jnp.zeros_like(x)
    return as_operand(np.zeros(x.shape, jax.dtypes.float0))
