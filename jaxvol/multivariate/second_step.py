"""The second step of a fit: the correlations of the first step's standardised residuals."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data import checks
from jaxvol.estimators.options import FitOptions, read_settings
from jaxvol.models.multivariate import DCC, Dynamics
from jaxvol.multivariate import dcc_recursion, dcc_targets
from jaxvol.multivariate.correlation_fit import CorrelationFit, problem_of, sample_of
from jaxvol.multivariate.correlation_influence import EarlierEstimates, influence_blocks
from jaxvol.multivariate.dcc_targets import Course
from jaxvol.multivariate.first_step import FirstStep, ParameterGroup, convergence_report
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.devices import precision
from jaxvol.runtime.factorisations import call_in_turn
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution


def read_options(layout: Layout, options: JointOptions) -> tuple[Settings, Floats]:
    """Return the solver's settings for the recursion, and the correlations that the user has fixed.

    Those have shape (n, n), with NaN for the free ones. Constant correlations fix a = b = 0.
    """
    correlations = {name for name, entry in layout.entries.items() if entry.block == "rho"}
    layout.require_searched("start", options.start, correlations)
    layout.require_searched("bounds", options.bounds, correlations)
    held = layout.matrix("rho", layout.checked("fixed", options.fixed))
    problem = problem_of(Dynamics.of(layout.model))
    if not isinstance(layout.model, DCC):
        return read_settings(problem, FitOptions(fixed=[0.0, 0.0])), held
    return options.settings_for(problem), held


class SecondStep(CorrelationFit):
    """The correlations, fitted on the rows where every series has a standardised residual.

    ``settings`` and ``held`` are the two results of ``read_options``.

    Attributes
    ----------
    rows
        The positions of those rows in the input.
    composite
        Whether the estimates maximise the composite likelihood.
    convergence
        How the search ended, in words.
    """

    def __init__(
        self,
        layout: Layout,
        first: FirstStep,
        rows: Positions,
        settings: Settings,
        held: Floats,
        solution: Solution | None = None,
        *,
        composite: bool = False,
    ) -> None:
        self.rows, self.composite, self._total = rows, composite, len(first.resid)
        counted = np.ones(len(rows), bool) if first.excluded is None else ~first.excluded[rows]
        z = first.resid[rows] / first.volatility[rows]
        sample = sample_of(z, counted.astype(float), held, composite=composite)
        super().__init__(Dynamics.of(layout.model), sample, settings, solution)
        self.convergence = convergence_report(
            self.problem, settings, self.solution, "the correlations"
        )
        self._scales = np.log(math.sqrt(2 * math.pi) * first.volatility[rows[counted]]).sum()

    @cached_property
    def loglik(self) -> float:
        """The joint log-likelihood of the residuals, even if the search took another."""
        total = self.solution.loglik
        if self.composite:
            arguments = self.dynamics, self.theta, self.sample._replace(pairs=None)
            terms = call_in_turn(len(self.held), dcc_recursion.loglik_terms, *arguments, static=1)
            total = terms.sum()
        return float(total) - float(self._scales)

    @property
    def course(self) -> Course:
        """The constant of the recursion, and its first Q."""
        return dcc_targets.course_of(self.dynamics, as_operand(self.theta), self.targets)

    def carried_on(self, layout: Layout, first: FirstStep, rows: Positions) -> "SecondStep":
        """Return the same estimates and targets along the ``rows`` of a longer first step."""
        longer = SecondStep(layout, first, rows, self.settings, self.target, self.solution)
        longer.targets = self.targets
        return longer

    def matrices(self, columns: Sequence[int]) -> Floats:
        """Return the correlations of m of the series at each of ``rows``, as (rows, m, m)."""
        size = 8 * len(columns) ** 2 * (len(self.sample.z) + self._total)
        checks.fits_in_memory("These matrices", size, "Ask for one pair with correlation().")
        x = self.run(dcc_recursion.shocks, self.theta)[:, columns]
        course = Course._make(matrix[np.ix_(columns, columns)] for matrix in self.course)
        arguments = self.dynamics, self.theta, course, x
        found = call(dcc_recursion.correlations, *arguments, static=1, effort=Effort.SOME)
        return np.asarray(found)[: len(self.rows)]

    def next_q(self) -> Floats:
        """Return Q for the row after the last, of shape (n, n)."""
        theta, (target, q) = as_operand(self.theta), self.course
        for x in self.run(dcc_recursion.shocks, self.theta)[: len(self.rows)]:
            q = dcc_recursion.advance(self.dynamics, theta, target, q, x)
        return np.asarray(q)

    def influence(self, groups: Sequence[ParameterGroup]) -> Iterator[Floats]:
        """Yield each input row's share in the error of ``values``, some columns at a time."""
        earlier = [EarlierEstimates(group.columns, *group.sensitivity[1:]) for group in groups]
        blocks = influence_blocks(self, earlier, self.rows, self._total)
        while True:
            # The caller's own code runs between two blocks, in its own precision.
            with precision():
                block = next(blocks, None)
            if block is None:
                return
            yield block
