"""The solver as a pure function of one series, for use under ``jit``, ``vmap`` and ``grad``."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.estimators.likelihood import invertibility, queue
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import schedule
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import LAST_CERTIFIED, Status


def maximum(problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
    """The parameters that maximise the likelihood, and the ``Status``."""
    params, _, status, *_ = _solve(problem, jax.lax.stop_gradient(settings), rows)
    return params, status


def certified(params: Array, status: Array, rows: Row) -> tuple[Array, Array]:
    """An estimator's result, with NaN unless the data are valid and the status is certified."""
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
    def _(size: int, mapped: Any, settings: Settings, rows: Row) -> tuple[Solution, Any]:
        def merge(x: Array, is_mapped: bool) -> Array:
            x = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(-1, x.shape[-1])

        solution = solve_all(settings, jax.tree.map(merge, rows, mapped[1]))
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
    """Differentiate the first-order conditions, with whatever binds held binding."""
    settings, rows = primals
    solution = _solve(problem, settings, rows)
    theta, model = solution.params, problem.model

    def outputs(theta: Array, rows: Row) -> tuple[Array, Array]:
        series = Series(rows, jnp.int32(len(rows.y)))
        summary = model.summarize(series)
        output = run_filter(model, problem.named(theta), series, summary)[1]
        return -output.loglik.sum(), output.resid / summary.scale

    # At a kink, some residuals are zero and stay so.
    corners = len(model.kinks(problem.regressors))
    closeness, nearest = jax.lax.top_k(-jnp.abs(outputs(theta, rows)[1]), corners)
    # The statuses that concern invertibility do not say whether there is a kink.
    may_be_kink = (solution.status == Status.AT_KINK) | (solution.status < Status.CONVERGED)
    at_kink = may_be_kink & (-closeness < np.finfo(theta.dtype).eps ** 0.35)
    holds = jnp.concatenate([solution.bounds != 0, solution.binding, at_kink])

    def limits(theta: Array, rows: Row) -> Array:
        resid = outputs(theta, rows)[1][nearest]
        return holds * jnp.concatenate([theta, problem.constraint_values(theta), resid])

    def conditions(theta: Array, multipliers: Array, rows: Row) -> Array:
        slope = jax.grad(lambda at: outputs(at, rows)[0] + multipliers @ limits(at, rows))(theta)
        return jnp.concatenate([slope, limits(theta, rows)])

    k, none = len(theta), jnp.zeros(len(holds), theta.dtype)
    plain = jax.jacfwd(conditions)(theta, none, rows)
    units = _inverse_sizes(jnp.abs(jnp.diag(plain[:k])))
    normals = plain[k:] * units
    norms = _inverse_sizes((normals**2).sum(axis=1))
    slope = conditions(theta, none, rows)[:k] * units
    multipliers = -norms * (jnp.linalg.pinv((normals * norms[:, None]).T) @ slope)

    scales = jnp.concatenate([units, norms])
    left = jax.jacfwd(conditions)(theta, multipliers, rows) * scales[:, None] * units
    matrix = jnp.concatenate([left, jnp.pad(left[k:].T, ((0, len(holds)), (0, 0)))], axis=1)
    push = jax.jvp(lambda rows: conditions(theta, multipliers, rows), (rows,), (tangents[1],))[1]
    change = -units * (jnp.linalg.pinv(matrix)[:k] @ (scales * push))
    still: Solution = jax.tree.map(_zero_tangent, solution)
    return solution, still._replace(params=change)


def _inverse_sizes(squares: Array) -> Array:
    """Scales for the equations. The solution does not depend on them, nor do its derivatives."""
    return jax.lax.stop_gradient(jnp.where(squares > 0, squares, 1.0)) ** -0.5


def _zero_tangent(x: Array) -> Any:
    return jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0)
