"""``method="moments"``: the GARCH diffusion's parameters from three moments of its returns.

With X the returns less their mean, and δ the gap between them:

    M2 = mean(X²)/δ,   M4 = mean(X⁴)/(3δ²),   E1 = mean(X²[t] X²[t-1])/δ²
    γ(0) = M4 − M2²,   γ(1) = E1 − M2²,   r = M2²/M4
    theta = ln(γ(0)/γ(1))/δ,   omega = M2 theta,   alpha² = ln(exp(2 theta δ)(1 − r) + r)/δ

The estimates exist only if γ(0) > γ(1) > 0, which often fails, and the status then says which part
did. Their covariance is A′ΣA, where A is their gradient in the sample means, and Σ the covariance
of those means under the moving block bootstrap. The approach is that of Albano et al. (2010), and
the block length that of Politis and White (2004).
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.filter import likelihood
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.models.diffusion import GARCHDiffusion
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.schedule import Schedule
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution, closed_form_solution
from jaxvol.solver.status import Status
from jaxvol.stats import block_bootstrap


class MomentEstimator(Estimator):
    """Inverts M2, M4 and E1, with standard errors from the moving block bootstrap."""

    closed_form = True

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        if not (isinstance(model, GARCHDiffusion) and model.equal_gaps):
            raise InputError(
                f"method={method!r} is for GARCHDiffusion at equal gaps, and not for {model!r}. "
                'Use method="likelihood".'
            )
        super().require(method, model, given)

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        return self.run_compiled(_solve, plan, series, count)

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        series = Series(rows, jnp.int32(len(rows.y)))
        return _estimate(self.problem, series, _weights(series))

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        params = solution.theta
        influence, lengths = in_blocks(_influence, self.problem, plan, series, params)
        matrices = np.full((*params.shape, params.shape[1]), np.nan)
        for i in np.flatnonzero(solution.status == Status.CONVERGED):
            rows = influence[i, : int(lengths[i])]
            length = int(block_bootstrap.optimal_length(rows, "moving"))
            matrices[i] = block_bootstrap.covariance_of_sums(rows, length)
        return matrices

    def note(self) -> str:
        return (
            f"Method: {self.problem.method}. Standard errors: moving block bootstrap, with the "
            "block length of Politis and White."
        )


def _estimate(problem: Problem, series: Series, weight: Array) -> tuple[Array, Array]:
    """Return one series' parameters, of shape (k,), and its ``Status``.

    ``weight`` has shape (time,), and is zero in the padding. Parameters that do not exist are NaN.
    """
    y, gaps = series.rows.y, jnp.asarray(series.rows.dt)
    dt = gaps[0]
    mu = [jnp.average(y, weights=weight) / dt] if "mu" in problem.names else []
    squares = (y - sum(mu) * dt) ** 2
    # In units of their mean, the squares' products cannot overflow.
    unit = jnp.average(squares, weights=weight)
    squares /= unit
    m4 = jnp.average(squares**2, weights=weight) / 3
    e1 = jnp.average(squares[1:] * squares[:-1], weights=weight[1:])
    theta, omega, alpha = GARCHDiffusion.from_moments({"M2": 1.0, "M4": m4, "E1": e1}, dt).values()
    failures = {
        Status.BAD_INPUT: (series.used(0) & (jnp.abs(gaps - dt) > checks.SAME_GAP * dt)).any(),
        Status.NOT_FINITE: ~jnp.isfinite(m4 + e1),
        Status.NO_EXCESS_KURTOSIS: m4 <= 1,
        Status.NO_CLUSTERING: e1 <= 1,
        Status.NO_DECAY: m4 <= e1,
    }
    status = jnp.select(list(failures.values()), list(map(int, failures)), int(Status.CONVERGED))
    params = jnp.stack([*mu, theta, omega * unit / dt, alpha])
    return jnp.where(status == Status.CONVERGED, params, jnp.nan), status


def _weights(series: Series) -> Array:
    """Return the weight of each row of one series, of shape (time,), with zero in the padding."""
    weight = series.rows.weight
    return jnp.where(series.used(0), jnp.ones_like(series.rows.y) if weight is None else weight, 0)


def _solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """Estimate every series of a batch of shape (series, time). This is a ``BatchSolver``."""
    theta, status = jax.vmap(lambda one: _estimate(problem, one, _weights(one)))(batch)
    defined = status == Status.CONVERGED
    # The filter costs far more than the estimator, and is spared the series that have no estimate.
    batch = batch._replace(length=jnp.where(defined, batch.length, 0))
    loglik = jnp.where(defined, likelihood.batch_logliks(problem, cpu, batch, theta.T), jnp.nan)
    return closed_form_solution(theta, loglik, 0)._replace(status=status, optimality=0 * loglik)


def _influence(problem: Problem, cpu: bool, batch: Series, theta: Array) -> tuple[Array, Array]:
    """Return each row's share in the estimates' error, to first order, and each series' length.

    The shares have shape (series, time, k). Each is the estimator's gradient times the row's
    centred products, which is also its derivative in the row's weight. The weights count as
    frequencies.
    """

    def one(series: Series) -> Array:
        weight = _weights(series)
        slopes, _ = jax.jacrev(partial(_estimate, problem, series), has_aux=True)(weight)
        return jnp.asarray(slopes * jnp.sqrt(weight)).T

    return jax.vmap(one)(batch), batch.length
