"""The jobs of a multivariate bootstrap: a weight on each row, or tables rebuilt from residuals."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jaxvol.array_types import Floats, as_operand
from jaxvol.multivariate.joint_estimator import JointSolution, Uncertainty
from jaxvol.multivariate.refitting import ResampledTables
from jaxvol.runtime import schedule
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.studies.design import Design, describe_joint_estimator, digest
from jaxvol.studies.draws import SAMPLERS, WeightedDraws
from jaxvol.studies.joint.joint_refits import JointRefits, stacked_blocks, tabulate
from jaxvol.studies.replications import Replications


class RowWeights(WeightedDraws):
    """The weights of a scheme, as one series of this length gets them. It has no estimator."""

    def plan(self) -> Schedule:
        return schedule.plan(1, len(self.rows.y), route=Route.SMALL)


@dataclass(frozen=True)
class JointDraws(JointRefits):
    """The base of the bootstrap schemes. Its attributes are those of ``Draws``."""

    seed: int
    studentized: bool = field(default=False, kw_only=True)

    @property
    def uncertainty(self) -> Uncertainty:
        """What to keep of each draw besides its estimates."""
        return "covariance" if self.studentized else None

    def design(self) -> Design:
        # The start is the estimate, whose last digits may differ from one machine to another.
        design = describe_joint_estimator(self.estimator, with_start=False)
        return design | {"seed": self.seed, "data": digest(self.rows)}

    def table(self, found: JointSolution) -> Replications:
        """Return what the bootstrap keeps of some fitted draws."""
        return tabulate(self.estimator.names, found.estimates, found.uncertainty, found)


@dataclass(frozen=True)
class WeightedTables(JointDraws):
    """The weighted bootstrap. A row has one weight for all series, both steps and the target S.

    Attributes
    ----------
    weights
        The source of the weights.
    serial
        What ``refitting.serial_influence`` gives for the rows, of shape (nobs, pairs).
    """

    weights: RowWeights
    serial: Floats

    @property
    def has_own_code(self) -> bool:
        own_sampler = callable(self.weights.source) and self.weights.description not in SAMPLERS
        return super().has_own_code or own_sampler

    def design(self) -> Design:
        scheme = self.weights.description or digest(self.weights.source)
        return super().design() | {"scheme": scheme}

    def fit(self, chunk: range) -> Replications:
        (nobs, series), count = self.rows.y.shape, len(chunk)
        # A sampler's negative weight comes as NaN, which would pass for a missing row.
        weight = stacked_blocks(self.weights.weights, self.weights.width, chunk)
        weight = np.nan_to_num(weight, nan=-1.0)
        shift = np.zeros((count, series, series))
        shift[:, *np.triu_indices(series, 1)] = ((weight - 1)[:, None] @ self.serial)[:, 0]
        rows, length = self.repeated(count)._replace(weight=as_operand(weight)), [nobs] * count
        found = self.estimator.solve(
            rows, length, uncertainty=self.uncertainty, shift=shift + shift.mT
        )
        return self.table(found)


@dataclass(frozen=True)
class ResidualTables(JointDraws):
    """The residual bootstrap: each draw runs the fitted model on resampled rows of errors."""

    tables: ResampledTables

    def design(self) -> Design:
        return super().design() | {"scheme": "residual"}

    def fit(self, chunk: range) -> Replications:
        y = stacked_blocks(partial(self.tables.block, self.seed), self.tables.width, chunk)
        return self.table(self.solve_simulated(y, self.uncertainty))
