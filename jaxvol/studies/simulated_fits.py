"""The job of a Monte Carlo study that fits a model to each simulated sample."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.filter.process import Process
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.schedule import Schedule
from jaxvol.solver.solution import Solution
from jaxvol.studies.design import Design, describe_estimator, describe_process
from jaxvol.studies.refits import Refits
from jaxvol.studies.replications import Replications


@dataclass(frozen=True)
class SimulatedFits(Refits):
    """Replication r fits path r of ``process``, and keeps the estimates and standard errors."""

    process: Process

    @property
    def width(self) -> int:
        return self.process.width

    def block(self, first: int) -> Array:
        return self.blocks(first)["y"]

    def blocks(self, first: int) -> dict[str, Array]:
        return self.process.observations(first, self.effort)

    def uncertainty(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        covariances = self.estimator.covariances(plan, series, solution)
        return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))

    @property
    def has_own_code(self) -> bool:
        return super().has_own_code or not is_built_in(self.process.model)

    def design(self) -> Design:
        return describe_process(self.process) | describe_estimator(self.estimator)


class SimulatedLogFits(SimulatedFits):
    """Simulated fits of a log model, whose table has a last column for the estimate of E ln z²."""

    def tabulate(self, plan: Schedule, series: Series, solution: Solution) -> Replications:
        table = super().tabulate(plan, series, solution)
        log_statistics = self.estimator.log_statistics(plan, series, solution)
        log_statistics[np.isnan(table.values).any(axis=1)] = np.nan
        elnz2, std_err, _ = log_statistics.T
        return table._replace(
            names=np.append(table.names, "elnz2"),
            values=np.column_stack([table.values, elnz2]),
            extras=np.column_stack([table.extras, std_err]),
        )
