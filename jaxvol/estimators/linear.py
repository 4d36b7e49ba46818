"""The linear estimator of ARCH(p): two stages of least squares on the squared shocks.

With Y[t] = e²[t], Z[t] = (1, Y[t-1], ..., Y[t-p]) and the user's weights w:

    first stage    b1 minimises Σ w (Y − Z′b)²
    second stage   b2 minimises Σ w (Y − Z′b)² / h²,   with h = Z′b1
    covariance     V (Σ w ZZ′/h²)⁻¹,   with h = Z′b2

V is var(z²), estimated from z² = Y/h unless it is given. The first stage alone is the preliminary
estimator. With A = Σ w ZZ′ and h = Z′b1, its covariance is A⁻¹ (Σ w s ZZ′) A⁻¹, where s is White's
(Y − h)², or V h² if V is given.

The first p observations serve only as lags, and a constant mean is the weighted sample mean. Each
stage is solved within the parameters' bounds, which gives the published estimator wherever that is
admissible. The code runs on NumPy arrays as well as on JAX's.

References
----------
Bose, A. and Mukherjee, K. (2003). Estimating the ARCH parameters by solving linear equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.filter import likelihood
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.models.theory import error_formulas
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes, loops
from jaxvol.runtime.blocks import head, in_blocks
from jaxvol.runtime.programs import call
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import native
from jaxvol.solver import qp
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution, closed_form_solution, closed_form_status
from jaxvol.stats.covariance import covariance

# The values of ``method=`` that stop after the first stage, and those that let a coefficient be
# negative.
PRELIMINARY = ("preliminary", "preliminary_unconstrained")
UNCONSTRAINED = ("linear_unconstrained", "preliminary_unconstrained")


class SandwichParts(NamedTuple):
    """The matrices of the covariance of omega and the alphas, each of shape (series, p + 1, p + 1).

    Attributes
    ----------
    bread
        The derivative of the estimating equations.
    estimated, per_unit
        Their variance as the residuals estimate it, and as it would be if var(z²) were 1.
    of_mean
        The variance of the sample mean, of shape (series,).
    """

    bread: Array
    estimated: Array
    per_unit: Array
    of_mean: Array


@dataclass(frozen=True, eq=False)
class LinearEstimator(Estimator):
    """``method="linear"``, its first stage ``"preliminary"``, and both without non-negativity.

    Attributes
    ----------
    var_z2
        The var(z²) of the standard errors, if it is given. Otherwise ``covariance="hessian"`` takes
        it from the model's distribution, and the default estimates it.
    """

    var_z2: float | None = None

    closed_form = True

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        model.linear_order()
        served = ("fixed", "covariance", *(() if method in UNCONSTRAINED else ("bounds",)))
        super().require(method, model, [name for name in given if name not in served])

    def check(self) -> None:
        super().check()
        if self.covariance == "opg":
            raise InputError(
                f"method={self.problem.method!r} has no likelihood scores, and takes no covariance "
                'from their outer product. Use covariance="robust" or "hessian".'
            )
        if self.covariance == "hessian" and self._given_var_z2 == np.inf:
            raise InputError(
                f"The errors of {self.problem.model!r} have no fourth moment, so the linear "
                "estimator has no normal approximation under them."
            )

    @cached_property
    def _given_var_z2(self) -> float | None:
        """The var(z²) that the standard errors take as known, or None if they estimate it."""
        if self.var_z2 is not None or self.covariance != "hessian":
            return self.var_z2
        dist = cast(VarianceModel, self.problem.model).distribution
        return float(call(error_formulas.summary, dist, {}, static=1).kurtosis) - 1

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
        return theta, closed_form_status(theta)

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        # The parts depend on the method, so this is not the likelihood's problem.
        problem, theta, given = self.problem, solution.theta, self._given_var_z2
        if plan.route is Route.SMALL:
            with np.errstate(all="ignore"):
                found = sandwich_parts(problem, True, head(series, len(theta)), solution.params)
            bread, estimated, per_unit, of_mean = map(np.asarray, found)
        else:
            parts = in_blocks(sandwich_parts, problem, plan, series, theta)
            bread, estimated, per_unit, of_mean = parts
        meat = estimated if given is None else given * per_unit
        if "mu" in problem.names:
            # The sample mean is uncorrelated with the rest if z is symmetric.
            bread, meat = (np.pad(x, ((0, 0), (1, 0), (1, 0))) for x in (bread, meat))
            bread[:, 0, 0] = meat[:, 0, 0] = 1 / of_mean
        return covariance("robust", bread, meat, *self.active_set(solution), size_by=bread)

    def note(self) -> str:
        errors = "its asymptotic standard errors"
        if self._given_var_z2 is not None:
            errors += f" at var(z²) = {self._given_var_z2:.4g}"
        elif self.problem.method in PRELIMINARY:
            errors = "White's standard errors"
        if self.problem.method in PRELIMINARY:
            errors += ", which need a finite eighth moment of the shocks"
        return f"Method: {self.problem.method}, with {errors}."


def solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """Estimate every series of a batch of shape (series, time). This is a ``BatchSolver``."""
    theta, bounds = estimates(problem, cpu, settings, batch)
    return _solution(problem, theta, bounds, likelihood.batch_logliks(problem, cpu, batch, theta))


def solve_on_host(problem: Problem, settings: Settings, batch: Series) -> Solution:
    """Estimate a few series in NumPy arrays, of shape (series, time), compiling only the filter."""
    with np.errstate(all="ignore"):
        theta, bounds = estimates(problem, True, settings, batch)
        return _solution(
            problem, theta, bounds, likelihood.logliks_on_host(problem, batch, theta.T)
        )


def _solution(problem: Problem, theta: Array, bounds: Array, loglik: Array) -> Solution:
    """Return the ``Solution`` for the results of ``estimates`` and each series' log-likelihood."""
    solution = closed_form_solution(theta.T, loglik, len(problem.constraint_kinds()))
    return solution._replace(bounds=bounds.T, iterations=_stages(problem) * solution.iterations)


def _stages(problem: Problem) -> int:
    """Return the number of the method's stages, each of which is a pass over the data."""
    return 1 if problem.method in PRELIMINARY else 2


def estimates(
    problem: Problem, cpu: bool, settings: Settings, batch: Series
) -> tuple[Array, Array]:
    """Run the method's stages on a batch of shape (series, time).

    Return the parameters, and for each -1 if it is on its lower bound, 1 if on its upper one and
    otherwise 0. Both have shape (k, series). The parameters are NaN where the lags are collinear.
    """
    # The number of the mean's parameters, 0 or 1. With none, ``mu`` is empty and sums to zero.
    means = int("mu" in problem.names)
    y, weight = _time_first(batch)
    lower, upper = (end[:, None] for end in (settings.lower, settings.upper))
    if problem.method in UNCONSTRAINED:
        lower = xp.where(settings.narrowed[:, None], lower, -np.inf)
    mu = xp.clip((weight * y).sum(0) / weight.sum(0), lower[:means], upper[:means])
    squares, variance = _relative_squares(y - mu.sum(axis=0), weight)

    order = len(problem.names) - means - 1
    units = xp.concatenate([variance[None], 1 + xp.zeros((order, len(variance)), y)])
    low, high = (_bound_in_units(end[means:], units) for end in (lower, upper))
    # A positive intercept keeps the second stage's weights finite.
    margins = np.array([[p.margin] for p in problem.parameters[means:]], y.dtype)
    low = xp.where(low == 0, xp.minimum(margins, high), low)
    # Each stage is weighted by the variances of the one before.
    beta = _constant_variance(units)
    for _ in range(_stages(problem)):
        beta, side = _least_squares(_cross_products(squares, weight, beta, cpu), low, high)

    # An estimate on a bound is reported as that bound, free of the rounding of the units.
    exact = (side != 0) & ((side > 0) | (low == _bound_in_units(lower[means:], units)))
    theta = xp.where(exact, xp.where(side > 0, upper[means:], lower[means:]), beta * units)
    mean_side = (mu == upper[:means]).astype(int) - (mu == lower[:means])
    return xp.concatenate([mu, theta]), xp.concatenate([mean_side, side])


def sandwich_parts(problem: Problem, cpu: bool, batch: Series, theta: Array) -> SandwichParts:
    """Return the parts of each series' covariance at ``theta``, of shape (series, k)."""
    means, theta = int("mu" in problem.names), theta.T
    y, weight = _time_first(batch)
    squares, variance = _relative_squares(y - theta[:means].sum(axis=0), weight)
    units = xp.concatenate([variance[None], xp.full_like(theta[means + 1 :], 1.0)])
    beta, order = theta[means:] / units, len(units) - 1
    if problem.method in PRELIMINARY:
        # The first rows wrap around, and are never read.
        lags = (xp.concatenate([squares[-i:], squares[:-i]]) for i in range(1, order + 1))
        h = beta[0] + sum(slope * lag for slope, lag in zip(beta[1:], lags, strict=True))
        bread, estimated, per_unit = (
            _cross_products(squares, weight * factor, _constant_variance(units), cpu)[:-1, :-1]
            for factor in (1.0, (squares - h) ** 2, h**2)
        )
    else:
        moments = _cross_products(squares, weight, beta, cpu)
        # Σ w z², Σ w z⁴ and Σ w are all quadratic forms in these moments.
        total = weight[order:].sum(axis=0)
        second, fourth = lanes.dot(beta, moments[:-1, -1]) / total, moments[-1, -1] / total
        bread = per_unit = moments[:-1, :-1]
        estimated = bread * (fourth - second**2)
    scale = lanes.outer(units, units)
    matrices = (lanes.series_first(x / scale) for x in (bread, estimated, per_unit))
    return SandwichParts._make([*matrices, variance / weight.sum(axis=0)])


def _constant_variance(units: Array) -> Array:
    """Return the coefficients, of shape (p + 1, series), of the h = 1 that weights no row."""
    return xp.concatenate([units[:1] ** 0, 0 * units[1:]])


def _bound_in_units(end: Array, units: Array) -> Array:
    """Return a bound over ``units``. An infinite one is not divided, or its derivative is NaN."""
    return xp.where(xp.isinf(end), end, xp.where(xp.isinf(end), 0.0, end) / units)


def _time_first(batch: Series) -> tuple[Array, Array]:
    """Return a batch's observations and weights, of shape (time, series). Padding weighs zero."""
    y = batch.rows.y.T
    real = (xp.arange(len(y), y)[:, None] < batch.length).astype(y.dtype)
    return y, real if batch.rows.weight is None else real * batch.rows.weight.T


def _relative_squares(resid: Array, weight: Array) -> tuple[Array, Array]:
    """Return the squared residuals over their mean, of shape (time, series), and that mean."""
    variance = (weight * resid**2).sum(axis=0) / weight.sum(axis=0)
    return resid**2 / variance, variance


def _cross_products(squares: Array, weight: Array, beta: Array, cpu: bool) -> Array:
    """Return Σ w VV′/h², of shape (p + 2, p + 2, series), where V is Z followed by Y.

    ``squares`` is Y and ``weight`` is w, of shape (time, series). The variance is h = Z′beta, with
    ``beta`` of shape (p + 1, series).
    """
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
            # As in ``batch_pass``, a row is added one step late, so that it is computed only once.
            scale = w / jnp.where(w == 0, 1.0, h) ** 2
            return (
                total + lanes.outer(scaled[0] * scaled[1:], scaled[1:]),
                jnp.stack([scale, *row]),
            ), None

        zeros = jnp.zeros((order + 3, beta.shape[1]), beta.dtype)
        start = lanes.outer(zeros[1:], zeros[1:]), zeros
        (total, last), _ = loops.scan(step, start, jnp.arange(order, len(squares)))
        return total + lanes.outer(last[0] * last[1:], last[1:])

    return native(scan, squares, weight, beta, cpu=cpu)


def _least_squares(moments: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Solve one stage from its ``_cross_products``, with coefficients between ``low`` and ``high``.

    Return the coefficients, and -1, 0 or 1 for the bound that holds each. These and the bounds have
    shape (p + 1, series). The coefficients are NaN where the regressors are collinear.
    """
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
