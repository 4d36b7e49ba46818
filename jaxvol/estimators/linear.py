"""The linear estimator of ARCH(p): two stages of least squares on the squared shocks.

With Y = e² and Z = (1, lags of Y), the first stage regresses Y on Z, and the second does so again
with each row weighted by the first's fitted variance to the power −2. The user's weights enter
both. The first p observations serve only as lags. It runs on NumPy arrays as well as on JAX's.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.filter import likelihood
from jaxvol.filter.likelihood import Derivatives
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.runtime.blocks import head, in_blocks
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import native
from jaxvol.solver import qp
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status
from jaxvol.stats.covariance import covariance


class LinearEstimator(Estimator):
    """``method="linear"``, and ``"linear_unconstrained"``, which drops the non-negativity."""

    closed_form = True

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        model.linear_order()
        served = ("fixed", "bounds") if method == "linear" else ("fixed",)
        super().require(method, model, [name for name in given if name not in served])

    @property
    def skip(self) -> int:
        return self.problem.model.linear_order()

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        if plan.route is Route.SMALL:
            return solve_on_host(self.problem, self.settings, head(series, count))
        return self.run_compiled(solve, plan, series, count)

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        batch = jax.tree.map(lambda x: x[None], Series(rows, jnp.int32(len(rows.y))))
        theta = estimates(self.problem, False, self.settings, batch)[0][:, 0]
        return theta, _status(theta)

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        problem, theta = self.problem.likelihood, solution.theta
        if plan.route is Route.SMALL:
            with np.errstate(all="ignore"):
                found = derivatives(problem, True, head(series, len(theta)), solution.params)
            precision = np.asarray(found.information)
        else:
            _, precision = in_blocks(derivatives, problem, plan, series, theta)
        return covariance(self.covariance, precision, precision, *self.active_set(solution))

    def note(self) -> str:
        return f"Method: {self.problem.method}, with its asymptotic standard errors."


def solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """The estimates for a batch with the series first, in place of ``queue.solve``."""
    theta, bounds = estimates(problem, cpu, settings, batch)
    return _solution(problem, theta, bounds, likelihood.logliks(problem, cpu, batch, theta))


def solve_on_host(problem: Problem, settings: Settings, batch: Series) -> Solution:
    """The same for a few series in NumPy arrays. Only their filter is compiled."""
    with np.errstate(all="ignore"):
        theta, bounds = estimates(problem, True, settings, batch)
        return _solution(problem, theta, bounds, likelihood.each_loglik(problem, batch, theta.T))


def _solution(problem: Problem, theta: Array, bounds: Array, loglik: Array) -> Solution:
    status = _status(theta)
    binding = xp.zeros((len(status), len(problem.constraint_kinds())), status) > 0
    return Solution(
        theta.T,
        loglik,
        status,
        bounds.T,
        binding,
        optimality=0.0 * status,
        iterations=0 * status + 2,
    )


def estimates(
    problem: Problem, cpu: bool, settings: Settings, batch: Series
) -> tuple[Array, Array]:
    """The parameters, and -1, 0 or 1 for the bound that each is on, with the series last."""
    # The number of the mean's parameters, 0 or 1. With none, ``mu`` is empty and sums to zero.
    means = int("mu" in problem.names)
    y, weight = _time_first(batch)
    lower, upper = (end[:, None] for end in (settings.lower, settings.upper))
    if problem.method == "linear_unconstrained":
        lower = xp.where(settings.narrowed[:, None], lower, -np.inf)
    mu = xp.clip((weight * y).sum(0) / weight.sum(0), lower[:means], upper[:means])
    squares, variance = _relative_squares(y - mu.sum(axis=0), weight)

    order = len(problem.names) - means - 1
    units = xp.concatenate([variance[None], 1 + xp.zeros((order, len(variance)), y)])
    low, high = (_bound_in_units(end[means:], units) for end in (lower, upper))
    # A positive intercept keeps the second stage's weights finite.
    margins = np.array([[p.margin] for p in problem.parameters[means:]], y.dtype)
    low = xp.where(low == 0, xp.minimum(margins, high), low)
    # These coefficients give a constant variance, and so leave the first stage unweighted.
    flat = xp.concatenate([units[:1] ** 0, 0 * units[1:]])
    first, _ = _least_squares(_cross_products(squares, weight, flat, cpu), low, high)
    second, side = _least_squares(_cross_products(squares, weight, first, cpu), low, high)

    # An estimate on a bound is reported as that bound, free of the rounding of the units.
    exact = (side != 0) & ((side > 0) | (low == _bound_in_units(lower[means:], units)))
    theta = xp.where(exact, xp.where(side > 0, upper[means:], lower[means:]), second * units)
    mean_side = (mu == upper[:means]).astype(int) - (mu == lower[:means])
    return xp.concatenate([mu, theta]), xp.concatenate([mean_side, side])


def derivatives(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Derivatives:
    """The inverse of the asymptotic covariance, var(z²) (Σ ZZ′/h²)⁻¹, in both roles.

    The mean has the variance of a sample mean, and is uncorrelated with the rest if z is symmetric.
    """
    means, theta = int("mu" in problem.names), theta.T
    y, weight = _time_first(batch)
    squares, variance = _relative_squares(y - theta[:means].sum(axis=0), weight)
    units = xp.concatenate([variance[None], xp.full_like(theta[means + 1 :], 1.0)])
    beta, order = theta[means:] / units, len(units) - 1
    moments = _cross_products(squares, weight, beta, cpu)
    # Σ w z², Σ w z⁴ and Σ w are all quadratic forms in these moments.
    total = weight[order:].sum(axis=0)
    second, fourth = lanes.dot(beta, moments[:-1, -1]) / total, moments[-1, -1] / total
    precision = moments[:-1, :-1] / lanes.outer(units, units) / (fourth - second**2)
    if means:
        # Put a row and a column for the mean in front.
        precision = xp.pad(precision[::-1, ::-1], 1, 1)[::-1, ::-1]
        first = xp.arange(len(precision), y) == 0
        precision = xp.where(
            lanes.outer(first, first)[..., None], weight.sum(0) / variance, precision
        )
    precision = lanes.series_first(precision)
    return Derivatives(precision, precision)


def _status(theta: Array) -> Array:
    return xp.where(xp.isfinite(theta).all(axis=0), int(Status.CONVERGED), int(Status.SINGULAR))


def _bound_in_units(end: Array, units: Array) -> Array:
    """A limit in these units. An infinite one must not be divided, or its derivative is NaN."""
    return xp.where(xp.isinf(end), end, xp.where(xp.isinf(end), 0.0, end) / units)


def _time_first(batch: Series) -> tuple[Array, Array]:
    """The observations and their weights, with time first. Padding has weight zero."""
    y = batch.rows.y.T
    real = (xp.arange(len(y), y)[:, None] < batch.length).astype(y.dtype)
    return y, real if batch.rows.weight is None else real * batch.rows.weight.T


def _relative_squares(resid: Array, weight: Array) -> tuple[Array, Array]:
    """The squared residuals over their mean, and that mean."""
    variance = (weight * resid**2).sum(axis=0) / weight.sum(axis=0)
    return resid**2 / variance, variance


def _cross_products(squares: Array, weight: Array, beta: Array, cpu: bool) -> Array:
    """Σ w VV′/h², where V is Z followed by Y, and h = Z′beta."""
    order = len(beta) - 1
    if xp.on_host(squares, weight, beta):
        lags = [squares[order - lag : len(squares) - lag] for lag in (*range(1, order + 1), 0)]
        rows, w = xp.stack([xp.full_like(lags[0], 1.0), *lags]), weight[order:]
        scaled = rows * (w / xp.where(w == 0, 1.0, lanes.dot(beta[:, None], rows[:-1])) ** 2)
        return lanes.series_last(lanes.series_first(scaled) @ lanes.series_first(rows).mT)

    def scan(squares: Array, weight: Array, beta: Array) -> Array:
        def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], None]:
            total, scaled = carry
            at: Callable[..., Array] = partial(
                jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
            )
            lags = [at(squares, time - lag) for lag in range(1, order + 1)]
            row = [jnp.ones_like(lags[0]), *lags, at(squares, time)]
            w, h = at(weight, time), sum(b * x for b, x in zip(beta, row, strict=False))
            # As in ``filter.batch_pass``, a row is added one step late, so that it is computed only once.
            scale = w / jnp.where(w == 0, 1.0, h) ** 2
            return (
                total + lanes.outer(scaled[0] * scaled[1:], scaled[1:]),
                jnp.stack([scale, *row]),
            ), None

        zeros = jnp.zeros((order + 3, beta.shape[1]), beta.dtype)
        start = lanes.outer(zeros[1:], zeros[1:]), zeros
        (total, last), _ = jax.lax.scan(step, start, jnp.arange(order, len(squares)))
        return total + lanes.outer(last[0] * last[1:], last[1:])

    return native(scan, squares, weight, beta, cpu=cpu)


def _least_squares(moments: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The coefficients within their limits, and -1, 0 or 1 for the limit that holds each."""
    matrix, target = moments[:-1, :-1], moments[:-1, -1]
    # The quadratic programme only picks the bounds that bind. Solving again for the other
    # coefficients is exact, and can be differentiated.
    given = matrix, target, low, high
    frozen, pull, lowest, highest = given if xp.on_host(given) else jax.lax.stop_gradient(given)
    factor, root = lanes.cholesky(frozen)
    side = -qp.solve(root, -pull, frozen[:0], lowest, highest).side.astype(int)
    free, held = side == 0, xp.where(side < 0, low, xp.where(side > 0, high, 0.0))
    reduced = xp.where(free[:, None] & free, matrix, lanes.eye(len(low), matrix))
    _, root = lanes.cholesky(reduced)
    pull = xp.where(free, target - lanes.apply(matrix, held), 0.0)
    solution = xp.where(free, lanes.dot(root, lanes.apply(root, pull)[:, None]), held)
    resolution = 16 * xp.spacing(lanes.diagonal(frozen))
    regular = (lanes.diagonal(factor) ** 2 > resolution).all(axis=0)
    return xp.where(regular, solution, np.nan), side
