"""``method="likelihood"``: constrained maximum likelihood, for any model.

With l[t] the log-density of observation t given its past, and w[t] its weight, the estimate
maximises Σ w[t] l[t] within the bounds and constraints. Let H be the Hessian of minus that sum, and
J the weighted sum of the scores' outer products. Then the covariance is

    "robust"   H⁻¹ J H⁻¹,      "hessian"   H⁻¹,      "opg"   J⁻¹

in the directions that the active constraints leave free.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood import host_objective, implicit, invertibility, queue, relabelling
from jaxvol.filter.likelihood import derivatives
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.padding import close_length, with_capacity
from jaxvol.runtime.programs import to_numpy
from jaxvol.runtime.schedule import Route, Schedule, single_capacity
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status
from jaxvol.stats.covariance import KINDS, covariance


class MaximumLikelihood(Estimator):
    """Maximises the log-likelihood from several starts, and certifies the best maximum."""

    tests_clustering = True

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        # The large route compiles the whole search. The others run the same search on NumPy.
        if plan.route is Route.LARGE:
            return self.run_compiled(queue.solve, plan, series, count)
        return host_objective.solve(self.problem, self.settings, plan, series, count)

    def solve(self, plan: Schedule, series: Series, count: int) -> Solution:
        found = invertibility.search_again(self, plan, series, super().solve(plan, series, count))
        return relabelling.of_solution(self.problem, self.settings, found)

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        theta, status = implicit.maximum(self.problem, self.settings, rows)
        return relabelling.of_estimate(self.problem, self.settings, theta), status

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        count, size = solution.params.shape
        far = np.asarray(solution.status == Status.NO_CERTIFICATE)
        if far.all():
            return np.full((count, size, size), np.nan)
        hessian, information = self.derivatives(plan, series, solution)
        found = covariance(self.covariance, hessian, information, *self.active_set(solution))
        return np.where(far[:, None, None], np.nan, found)

    def derivatives(self, plan: Schedule, series: Series, solution: Solution) -> list[Floats]:
        """Return the Hessian and the information at each estimate, each of shape (series, k, k)."""
        if self.problem.has_many_parameters:
            plan = replace(plan, brief=False)
        if self.problem.uses_reverse_mode and plan.route is Route.SMALL:
            # Reverse mode runs through the padding too.
            series = with_capacity(series, close_length(int(series.length.max())))
        if plan.route is Route.MEDIUM:
            # One series at a time takes less than compiling the Hessian for many.
            series = to_numpy(series)
            capacity = single_capacity(int(series.length.max()))
            plan = replace(plan, width=1, capacity=capacity, route=Route.SMALL)
            series = with_capacity(series, capacity)
        if plan.route is Route.SMALL:
            series = host_objective.without_idle_rows(self.problem, series)
        return in_blocks(derivatives, self.problem.likelihood, plan, series, solution.theta)

    def note(self) -> str:
        return f"Standard errors: {KINDS[self.covariance]}."
