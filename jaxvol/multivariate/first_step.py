"""What the first step hands to the second."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.estimators import failures
from jaxvol.estimators.convergence import active_constraints
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Problem
from jaxvol.results.single_fit import Fit
from jaxvol.runtime.devices import precision
from jaxvol.runtime.padding import pad_rows, rounded_length
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, Status


class ConvergenceReport(NamedTuple):
    """How one estimation ended, under the names that ``Fit`` uses."""

    converged: bool = True
    status: str = MESSAGES[Status.CONVERGED]
    optimality: float = 0.0
    iterations: int = 0
    active_constraints: Sequence[str] = ()


class Sensitivity(NamedTuple):
    """How a group's estimates depend on the rows, and how z depends on the estimates.

    Attributes:
        covariance: That of the estimates, of the kind that the user asked for.
        influence: Each row's share in their error, of shape (rows, parameters).
        slopes: The derivatives of z, of shape (rows, the group's series, parameters).
    """

    covariance: Floats
    influence: Floats
    slopes: Floats


@dataclass
class ParameterGroup:
    """Parameters that the first step estimates together.

    Attributes:
        subject: What a message calls it.
        params: The estimates by full name.
        columns: The series whose z they move.
        num_params: How many are free.
    """

    subject: str
    params: dict[str, float]
    columns: list[int]
    num_params: int
    convergence: ConvergenceReport
    compute_sensitivity: Callable[[], Sensitivity]

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The result of ``compute_sensitivity``."""
        with precision():
            return self.compute_sensitivity()


class LogModelStatistics(NamedTuple):
    """For each series of a log model: E ln z², its standard error, the zeros; and the objective."""

    elnz2: Floats
    std_err: Floats
    zeros: NDArray[np.int64]
    objective: float


@dataclass
class FirstStep:
    """The first step. Arrays have the input's rows and columns, and NaN where there is no value.

    Attributes:
        fits: Each series' own fit, if it has one.
        excluded: Rows that the recursions see, but that are in no likelihood.
        log_statistics: Computes those of a log model.
    """

    groups: list[ParameterGroup]
    resid: Floats
    volatility: Floats
    fits: Mapping[Hashable, Fit]
    excluded: NDArray[np.bool_] | None = None
    log_statistics: Callable[[], LogModelStatistics] | None = None


def convergence_report(
    problem: Problem, settings: Settings, solution: Solution, subject: str
) -> ConvergenceReport:
    """The ending of ``surface.solve`` in words. Raises if it holds no estimate."""
    status = Status(int(solution.status))
    if status == Status.INFEASIBLE:
        raise failures.infeasible(constraint_values.violations(problem, solution.params))
    if status == Status.NOT_FINITE:
        raise InputError(
            f"The likelihood of {subject} is not finite at any starting point. Check that start, "
            "fixed and bounds allow a recursion that neither explodes nor turns singular."
        )
    active = active_constraints(problem, settings, solution)
    facts = float(solution.optimality), int(solution.iterations), active
    return ConvergenceReport(status <= LAST_CERTIFIED, MESSAGES[status], *facts)


def on_rows(values: Any, rows: Any, total: int, fill: float = 0.0) -> Floats:
    """The first values placed on these of ``total`` rows."""
    full = np.full((total, *np.shape(values)[1:]), fill)
    full[rows] = np.asarray(values)[: len(rows)]
    return full


def padded(values: Any) -> Any:
    """Rows followed by zeros up to one of a few lengths, since each is compiled afresh."""
    return pad_rows(values, rounded_length(len(values), 2048))
