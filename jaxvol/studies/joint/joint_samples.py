"""The job of a Monte Carlo study that fits a multivariate model to each simulated table."""

from dataclasses import dataclass

import numpy as np

from jaxvol.multivariate.multi_simulation import JointProcess
from jaxvol.runtime.keys import is_built_in
from jaxvol.studies.design import Design, describe_joint_estimator, describe_process
from jaxvol.studies.joint.joint_refits import JointRefits, stacked_blocks, tabulate
from jaxvol.studies.replications import Replications


@dataclass(frozen=True)
class SimulatedTables(JointRefits):
    """Replication r fits path r of ``process``, and keeps the estimates and standard errors."""

    process: JointProcess

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, followed for a log model by each series' E ln z²."""
        estimator = self.estimator
        series = range(len(estimator.layout.labels)) if estimator.has_log_statistics else ()
        return *estimator.names, *(estimator.layout.name(i, "elnz2") for i in series)

    @property
    def has_own_code(self) -> bool:
        return super().has_own_code or not is_built_in(self.process.model)

    def design(self) -> Design:
        return describe_process(self.process) | describe_joint_estimator(self.estimator)

    def fit(self, chunk: range) -> Replications:
        y = stacked_blocks(lambda first: self.process.block(first)[0], self.process.width, chunk)
        found = self.solve_simulated(y, "std_err")
        values = np.hstack([found.estimates, found.elnz2])
        errors = np.hstack([found.uncertainty, found.elnz2_std_err])
        return tabulate(self.names, values, errors, found)
