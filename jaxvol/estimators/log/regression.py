"""Weighted least squares for one series, with fixed coefficients and linear equalities."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxvol.data.series import Series
from jaxvol.filter.problem import Problem


class Regression(NamedTuple):
    """One series' regression, with k coefficients.

    Attributes
    ----------
    target
        The regressand, of shape (time,).
    design
        The design matrix, of shape (time, k).
    weight
        Each row's weight, of shape (time,). It is zero outside the sample.
    """

    target: Array
    design: Array
    weight: Array


class Sandwich(NamedTuple):
    """Estimating equations, whose solution has the covariance bread⁻¹ filling bread⁻¹.

    Attributes
    ----------
    bread
        Their derivative in the parameters, of shape (k, k), as are both fillings.
    robust
        The filling that allows for any heteroskedasticity.
    ordinary
        The filling for independent, identically distributed errors, with no correction for the
        degrees of freedom.
    nobs
        The sum of the weights.
    """

    bread: Array
    robust: Array
    ordinary: Array
    nobs: Array


def numbers_held(problem: Problem, batch: Series) -> int:
    """Estimate the numbers that one series' regression holds: a few copies of its design matrix.

    The batch has shape (series, time).
    """
    return (4 * len(problem.names) + 4) * batch.rows.y.shape[1]


def stacked(
    names: Sequence[str], target: Array, columns: Mapping[str, Array], weight: Array
) -> Regression:
    """Return the regression of ``target`` on the ``columns`` in ``names``, in that order."""
    return Regression(target, jnp.stack([columns[name] for name in names], axis=1), weight)


def restrictions(problem: Problem, size: int) -> tuple[Array, Array]:
    """Return R and r of the user's equalities R beta + r = 0, on the first ``size`` parameters.

    R has shape (m, size), and r (m,). An equality of later parameters alone has a row of zeros in
    R.
    """

    def values(beta: Array) -> Array:
        return problem.constraint_values(jnp.pad(beta, (0, len(problem.names) - size)))

    if not any(constraint.equality for constraint in problem.extra_constraints):
        return jnp.zeros((0, size)), jnp.zeros(0)
    return jax.jacfwd(values)(jnp.zeros(size)), values(jnp.zeros(size))


def coefficients(
    regression: Regression, lower: Array, upper: Array, restricted: tuple[Array, Array]
) -> Array:
    """Return the least-squares coefficients, of shape (k,). All are NaN under collinearity.

    A coefficient whose ``lower`` and ``upper`` are equal is held there, and other bounds are not
    imposed. ``restricted`` holds R and r, as ``restrictions`` returns them.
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


def sandwich(slopes: Array, resid: Array, weight: Array, bread: Array | None = None) -> Sandwich:
    """Return the normal equations of one series, from residuals and weights of shape (time,).

    ``slopes`` has the derivatives of the fitted values in the parameters, of shape (time, k). Where
    the fitted values are not linear, ``bread`` takes the place of the slopes' cross products.
    """
    weighted, count = slopes * weight[:, None], weight.sum()
    bread = weighted.T @ slopes if bread is None else bread
    robust = (weighted * resid[:, None] ** 2).T @ slopes
    return Sandwich(bread, robust, bread * (weight @ resid**2) / count, count)


def with_log_moment(
    equations: Sandwich, slopes: Array, resid: Array, weight: Array, elnz2: Array
) -> Sandwich:
    """Append the equation of E ln z² to those of a regression of ln e², as parameter k + 1.

    ``slopes``, ``resid`` and ``weight`` are as in ``sandwich``. The estimate of E ln z² errs by the
    mean of u − z² + 1, with z² = exp(u + E ln z²), whatever the errors of the coefficients.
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
    """Return the equations in new parameters, given the ``jacobian`` of the old in the new."""
    matrices = equations.bread, equations.robust, equations.ordinary
    bread, robust, ordinary = (jacobian.T @ matrix @ jacobian for matrix in matrices)
    return Sandwich(bread, robust, ordinary, equations.nobs)
