"""Weighted least squares for one series, with some coefficients held at given values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxvol.filter.problem import Problem
from jaxvol.solver.status import Status


class Regression(NamedTuple):
    """A regressand, a design matrix with one column a coefficient, and each row's weight.

    A row that is outside the sample has weight zero.
    """

    target: Array
    design: Array
    weight: Array


class Sandwich(NamedTuple):
    """Estimating equations, whose solution has the covariance bread⁻¹ filling bread⁻¹.

    Attributes:
        bread: Their derivative.
        robust: The filling that allows for any heteroskedasticity.
        ordinary: The filling for independent errors of one law, with no correction for the
            degrees of freedom.
        nobs: The sum of the weights.
    """

    bread: Array
    robust: Array
    ordinary: Array
    nobs: Array


def stacked(
    names: Sequence[str], target: Array, columns: Mapping[str, Array], weight: Array
) -> Regression:
    """The regression on these columns, in the order of ``names``."""
    return Regression(target, jnp.stack([columns[name] for name in names], axis=1), weight)


def restrictions(problem: Problem, size: int) -> tuple[Array, Array]:
    """R and r of the user's linear equalities, R beta + r = 0, on the first ``size`` parameters.

    One that involves only later parameters has a row of zeros in R.
    """

    def values(beta: Array) -> Array:
        return problem.constraint_values(jnp.pad(beta, (0, len(problem.names) - size)))

    if not any(constraint.equality for constraint in problem.extra_constraints):
        return jnp.zeros((0, size)), jnp.zeros(0)
    return jax.jacfwd(values)(jnp.zeros(size)), values(jnp.zeros(size))


def coefficients(
    regression: Regression, lower: Array, upper: Array, restricted: tuple[Array, Array]
) -> Array:
    """The estimates under ``restrictions``, with those whose ends are equal held there.

    All are NaN under collinearity.
    """
    target, design, weight = regression
    free = lower < upper
    weighted = design * weight[:, None]
    gram = weighted.T @ design
    unit = 1 / jnp.sqrt(jnp.where(free, jnp.diag(gram), 1.0))
    gram = jnp.where(free[:, None] & free, gram * unit[:, None] * unit, jnp.eye(len(free)))
    factor = jnp.linalg.cholesky(gram)
    beta = jnp.where(free, 0.0, lower)
    # The second round recovers the digits that the normal equations lose.
    for _ in range(2):
        pull = jnp.where(free, (target - design @ beta) @ weighted * unit, 0.0)
        beta += unit * cho_solve((factor, True), pull)
    slopes, offsets = restricted
    if len(offsets):
        # Move to the nearest point that meets the equalities, in the metric of the Gram matrix.
        rows = jnp.where(free, slopes * unit, 0.0)
        size = jnp.where(rows.any(axis=1), jnp.abs(rows).max(axis=1), jnp.inf)
        rows, excess = rows / size[:, None], (slopes @ beta + offsets) / size
        moves = cho_solve((factor, True), rows.T)
        beta -= unit * (moves @ (jnp.linalg.pinv(rows @ moves, hermitian=True) @ excess))
    regular = (jnp.diag(factor) ** 2 > 64 * np.finfo(gram.dtype).eps).all()
    return jnp.where(regular, beta, jnp.nan)


def status_of(theta: Array) -> Array:
    """The ``Status`` of estimates that lie along the last axis."""
    return jnp.where(jnp.isfinite(theta).all(axis=-1), int(Status.CONVERGED), int(Status.SINGULAR))


def sandwich(slopes: Array, resid: Array, weight: Array, bread: Array | None = None) -> Sandwich:
    """The normal equations, given the derivatives of the fitted values, one column each.

    ``bread`` replaces their cross products where the fitted values are not linear.
    """
    weighted, count = slopes * weight[:, None], weight.sum()
    bread = weighted.T @ slopes if bread is None else bread
    robust = (weighted * resid[:, None] ** 2).T @ slopes
    return Sandwich(bread, robust, bread * (weight @ resid**2) / count, count)


def with_log_moment(
    equations: Sandwich, slopes: Array, resid: Array, weight: Array, elnz2: Array
) -> Sandwich:
    """Append the equation of E ln z² to those of a regression of ln e².

    Its estimate errs by the mean of u − z² + 1, with z² = exp(u + E ln z²), whatever the errors
    of the coefficients.
    """
    count = equations.nobs
    influence = resid - jnp.exp(resid + elnz2)
    influence = weight * (influence - weight @ influence / count)
    own = influence @ (resid - jnp.exp(resid + elnz2))

    def bordered(matrix: Array, edge: Array, corner: Array) -> Array:
        return jnp.block([[matrix, edge[:, None]], [edge, corner]])

    return Sandwich(
        bordered(equations.bread, jnp.zeros_like(slopes[0]), count),
        bordered(equations.robust, (influence * resid) @ slopes, own),
        bordered(equations.ordinary, weight @ slopes * (influence @ resid) / count, own),
        count,
    )


def reparametrized(equations: Sandwich, jacobian: Array) -> Sandwich:
    """The same equations in new parameters, given the old ones' derivatives in the new."""
    matrices = equations.bread, equations.robust, equations.ordinary
    bread, robust, ordinary = (jacobian.T @ matrix @ jacobian for matrix in matrices)
    return Sandwich(bread, robust, ordinary, equations.nobs)
