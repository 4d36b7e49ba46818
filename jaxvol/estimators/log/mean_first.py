"""Any method for a log model, after least squares for its mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.log import mean_step, regression, restrictions
from jaxvol.estimators.log.mean_step import mean_size
from jaxvol.estimators.log.sandwich import sandwich_covariances
from jaxvol.filter.problem import Problem
from jaxvol.filter.tangents import SparseFunction
from jaxvol.models.base import with_constants
from jaxvol.models.log.log_model import LogModel
from jaxvol.runtime import schedule
from jaxvol.runtime.blocks import in_blocks, on_batch
from jaxvol.runtime.programs import Program
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status

if TYPE_CHECKING:
    from jaxvol.estimators.estimation import Estimation


class MeanFirst(Estimator):
    """Least squares for the mean, and then ``second`` on its residuals.

    The standard errors take the two steps as uncorrelated, and the residuals as the true shocks.
    """

    def __init__(self, second: Estimator) -> None:
        self.second = second

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return self.second.closed_form

    def check(self, estimation: "Estimation") -> None:
        size, reason = mean_size(estimation.problem), "least squares fits the mean first"
        require_unrestricted(estimation, range(size), reason, True, self.closed_form)
        if self.closed_form:
            restrictions.require_linear(estimation, size)
        require_sandwich(estimation, "a least-squares mean")
        if not (second := _second(estimation)).fixed.all():
            self.second.check(second)

    def run(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, count: int
    ) -> Solution:
        found: Any = self._round(estimation, plan, series, count, None)
        for _ in range(mean_step.rounds(estimation.problem) - 1):
            earlier = np.resize(found.params, (len(series.length), found.params.shape[1]))
            later = self._round(estimation, plan, series, count, earlier)
            # A series that has failed keeps the status that says why.
            for old, new in zip(found, later, strict=True):
                np.copyto(old.T, new.T, where=np.isfinite(earlier[:count]).all(axis=1))
        return Solution._make(found)

    def _round(
        self,
        estimation: "Estimation",
        plan: schedule.Schedule,
        series: Series,
        count: int,
        earlier: Floats | None,
    ) -> Solution:
        """The mean, weighted by the variances at any earlier estimates, and then the variance."""
        fit_mean = partial(Program(mean_step.fit, static=1, effort=plan.effort), estimation.problem)
        means, residuals = on_batch(
            partial(fit_mean, estimation.settings), plan, count, series, earlier
        )
        mean = np.asarray(means)[:count]
        found: Any = _second(estimation).solve(plan, residuals, count)
        status = found.status
        if not estimation.fixed.all():
            status[status == Status.EVALUATED] = Status.CONVERGED
            status[~np.isfinite(mean).all(axis=1)] = Status.SINGULAR
        bounds = np.pad(found.bounds, ((0, 0), (mean.shape[1], 0)))
        return Solution._make(found._replace(params=np.hstack([mean, found.params]), bounds=bounds))

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        def again(found: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return self._estimate(problem, settings, rows, found[0]), None

        first, more = self._estimate(problem, settings, rows, None), mean_step.rounds(problem) - 1
        return jax.lax.scan(again, first, length=more)[0] if more else first

    def _estimate(
        self, problem: Problem, settings: Settings, rows: Row, earlier: Array | None
    ) -> tuple[Array, Array]:
        series = Series(rows, jnp.int32(len(rows.y)))
        mean = mean_step.coefficients(problem, settings, series, earlier)
        kept = len(rows.y) - cast(LogModel, problem.model).mean_equation.ar_order
        rows = jax.tree.map(lambda x: x[:kept], mean_step.residuals(problem, series, mean).rows)
        theta, status = self.second.estimate(
            mean_step.second_problem(problem), mean_step.second_settings(problem, settings), rows
        )
        status = jnp.where(jnp.isfinite(mean).all(), status, regression.status_of(mean))
        return jnp.concatenate([mean, theta]), status

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        problem, size = estimation.problem, mean_size(estimation.problem)
        equations = in_blocks(mean_step.sandwiches, problem, plan, series, solution.params)
        held = np.broadcast_to(estimation.fixed[:size], (len(solution.params), size))
        joint = np.zeros((len(held), len(problem.names), len(problem.names)))
        joint[:, :size, :size] = sandwich_covariances(
            estimation.covariance,
            equations,
            held,
            restrictions.normals(estimation, size, len(held)),
        )
        arguments = _second_arguments(estimation, plan, series, solution)
        joint[:, size:, size:] = _second(estimation).covariances(*arguments)
        known = ~np.isnan(np.diagonal(joint, axis1=1, axis2=2))
        return np.where(known[:, :, None] & known[:, None], joint, np.nan)

    def degrees_of_freedom(self, estimation: "Estimation", nobs: int) -> Floats | None:
        second = _second(estimation)
        if (own := self.second.degrees_of_freedom(second, nobs)) is None:
            return None
        size = mean_size(estimation.problem)
        freedom = nobs + second.skip - restrictions.count_free(estimation, size)
        return np.concatenate([np.full(size, freedom), own])

    def log_statistics(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        arguments = _second_arguments(estimation, plan, series, solution)
        return _second(estimation).log_statistics(*arguments)

    def note(self, method: str, kind: str) -> str:
        return f"{self.second.note(method, kind)} The mean is fitted first, by least squares."


def require_sandwich(estimation: "Estimation", subject: str) -> None:
    """Refuse the covariance that only a true likelihood has."""
    if estimation.covariance == "opg":
        raise InputError(
            f'covariance="opg" does not apply to {subject}. Use "robust" for White\'s, or '
            '"hessian" for the ordinary one.'
        )


def require_unrestricted(
    estimation: "Estimation",
    places: Sequence[int],
    reason: str,
    can_fix: bool = False,
    can_tie: bool = False,
) -> None:
    """Refuse the options that concern the parameters at these places, which no search sets."""
    problem, names = estimation.problem, estimation.problem.names
    # Earlier estimates are a natural start, so only a start with nothing else in it is refused.
    started = np.flatnonzero(~np.isnan(estimation.settings.start)).tolist()
    if started and set(started) <= set(places):
        raise InputError(f"start has no effect on {names[started[0]]}: {reason}.")

    def constraints(values: list[Array]) -> list[Array]:
        params = with_constants(problem.model, problem.named(values))
        return [x for extra in problem.extra_constraints for x in extra.function(params).values()]

    dependence = SparseFunction(constraints, [0.0] * len(names))
    for i in places:
        if dependence.reached([i]) and not can_tie:
            raise InputError(f"constraints cannot involve {names[i]}: {reason}.")
        if estimation.settings.narrowed[i] and not (can_fix and estimation.fixed[i]):
            argument = "fixed" if estimation.fixed[i] else "bounds"
            raise InputError(f"{argument} cannot hold {names[i]}: {reason}.")


def _second(estimation: "Estimation") -> "Estimation":
    problem = estimation.problem
    settings = mean_step.second_settings(problem, estimation.settings)
    return replace(estimation, problem=mean_step.second_problem(problem), settings=settings)


def _second_arguments(
    estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
) -> tuple[schedule.Schedule, Series, Any]:
    """The plan, the residuals and the solution, as the second step sees them."""
    size, theta = mean_size(estimation.problem), solution.params
    find = partial(
        Program(mean_step.all_residuals, static=1, effort=plan.effort), estimation.problem
    )
    padded = np.resize(theta, (len(series.length), theta.shape[1]))
    residuals = on_batch(find, plan, len(theta), series, padded)
    cut = solution._replace(params=theta[:, size:], bounds=solution.bounds[:, size:])
    return plan, residuals, cut
