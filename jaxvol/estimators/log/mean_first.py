"""The estimator of a log model with a mean: least squares, and then the variance's own method."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.log import mean_step, restrictions, uneven_variance
from jaxvol.estimators.log.log_estimator import LogEstimator
from jaxvol.estimators.log.sandwich import sandwich_covariances
from jaxvol.runtime.blocks import in_blocks, on_batch
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Schedule
from jaxvol.solver.solution import Solution, closed_form_status
from jaxvol.solver.status import Status


@dataclass(frozen=True, eq=False)
class MeanFirst(LogEstimator):
    """Fits the mean by least squares, and then the variance by ``second_step`` on its residuals.

    The mean's parameters come first. The standard errors take the two steps as uncorrelated, and
    the residuals as the true shocks.
    """

    second_step: type[Estimator]

    @property
    def second(self) -> Estimator:
        """The estimator of the variance equation alone."""
        problem = mean_step.second_problem(self.problem)
        settings = mean_step.second_settings(self.problem, self.settings)
        return self.second_step(problem, settings, self.covariance, self.given_model)

    @property
    def size(self) -> int:
        """The number of the mean's parameters."""
        return mean_step.mean_size(self.problem)

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return self.second_step.closed_form

    @property
    def assumes_distribution(self) -> bool:  # type: ignore[override]
        return self.second_step.assumes_distribution

    @property
    def drops_zeros(self) -> bool:
        # A return of zero is not a residual of zero.
        return False

    def check(self) -> None:
        reason = "least squares fits the mean first"
        restrictions.require_unrestricted(
            self, range(self.size), reason, can_fix=True, can_tie=self.closed_form
        )
        if self.closed_form:
            restrictions.require_linear(self, self.size)
        restrictions.require_sandwich(self, "a least-squares mean")
        if not (second := self.second).fixed.all():
            second.check()

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        found = self._both_steps(plan, series, count, None)
        for _ in range(mean_step.rounds(self.problem) - 1):
            earlier = np.resize(found.theta, (len(series.length), found.theta.shape[1]))
            later = self._both_steps(plan, series, count, earlier)
            # A series that has failed keeps the status that says why.
            goes_on = np.isfinite(earlier[:count]).all(axis=1)
            for old, new in zip(found, later, strict=True):
                old[goes_on] = new[goes_on]
        return found

    def evaluate(self, plan: Schedule, series: Series, count: int) -> Solution:
        # Each step holds its own fixed parameters.
        return self.solve_free(plan, series, count)

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        def again(found: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return self._estimate_once(rows, found[0]), None

        first, more = self._estimate_once(rows, None), mean_step.rounds(self.problem) - 1
        return jax.lax.scan(again, first, length=more)[0] if more else first

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        (count, total), size = solution.theta.shape, self.size
        equations = in_blocks(mean_step.sandwiches, self.problem, plan, series, solution.theta)
        held = np.broadcast_to(self.fixed[:size], (count, size))
        normals = restrictions.normals(self, size, count)
        joint = np.zeros((count, total, total))
        joint[:, :size, :size] = sandwich_covariances(self.covariance, equations, held, normals)
        residuals, of_variance = self._after_mean(plan, series, solution)
        joint[:, size:, size:] = self.second.covariances(plan, residuals, of_variance)
        known = ~np.isnan(np.diagonal(joint, axis1=1, axis2=2))
        return np.where(known[:, :, None] & known[:, None], joint, np.nan)

    def degrees_of_freedom(self, nobs: int) -> Floats | None:
        second = self.second
        if (of_variance := second.degrees_of_freedom(nobs)) is None:
            return None
        of_mean = nobs + second.skip - restrictions.count_free(self, self.size)
        return np.concatenate([np.full(self.size, of_mean), of_variance])

    def log_statistics(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        return self.second.log_statistics(plan, *self._after_mean(plan, series, solution))

    def may_have_caveat(self, returns: Floats) -> Bools | bool:
        if self.model.weighted_mean or self.fixed[: self.size].all():
            return False
        return uneven_variance.has_heavy_tails(returns)

    def caveat(self, variance: Floats) -> str:
        return uneven_variance.caveat(variance)

    def note(self) -> str:
        return f"{self.second.note()} The mean is fitted first, by least squares."

    def _both_steps(
        self, plan: Schedule, series: Series, count: int, earlier: Floats | None
    ) -> Solution:
        """Fit the mean, weighted by any ``earlier`` estimates, and then the variance."""
        fit_mean = Program(mean_step.fit, static=1, effort=plan.effort)
        means, residuals = on_batch(
            partial(fit_mean, self.problem, self.settings.of_series(0)),
            plan,
            count,
            series,
            earlier,
        )
        mean = np.asarray(means)[:count]
        found = self.second.solve(plan, residuals, count)
        if not self.fixed.all():
            found.status[found.status == Status.EVALUATED] = Status.CONVERGED
            found.status[~np.isfinite(mean).all(axis=1)] = Status.SINGULAR
        return found._replace(
            params=as_operand(np.hstack([mean, found.params])),
            bounds=as_operand(np.pad(found.bounds, ((0, 0), (self.size, 0)))),
        )

    def _estimate_once(self, rows: Row, earlier: Array | None) -> tuple[Array, Array]:
        """Take the two steps of ``_both_steps`` for one series, under JAX's tracing."""
        series = Series(rows, jnp.int32(len(rows.y)))
        mean = mean_step.coefficients(self.problem, self.settings, series, earlier)
        theta, status = self.second.estimate(self.residual_rows(series, mean))
        status = jnp.where(jnp.isfinite(mean).all(), status, closed_form_status(mean))
        return jnp.concatenate([mean, theta]), status

    def residual_rows(self, series: Series, mean: Array) -> Row:
        """Return one unpadded series' residuals at the mean's parameters, without the AR lags."""
        kept = len(series.rows.y) - self.model.mean_equation.ar_order
        residuals = mean_step.residuals(self.problem, series, mean).rows
        rows: Row = jax.tree.map(lambda x: x[:kept], residuals)
        return rows

    def _after_mean(
        self, plan: Schedule, series: Series, solution: Solution
    ) -> tuple[Series, Solution]:
        """Return the batch of residuals and the solution as the second step sees them."""
        theta, size = solution.theta, self.size
        find = partial(Program(mean_step.all_residuals, static=1, effort=plan.effort), self.problem)
        padded = np.resize(theta, (len(series.length), theta.shape[1]))
        cut = solution._replace(params=solution.params[:, size:], bounds=solution.bounds[:, size:])
        return on_batch(find, plan, len(theta), series, padded), cut
