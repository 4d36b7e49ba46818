"""The base of the jobs that generate many tables and fit one multivariate model to each."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row
from jaxvol.multivariate.joint_estimator import JointEstimator, JointSolution, Uncertainty
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Replications, join


@dataclass(frozen=True)
class JointRefits(Job):
    """Fits of one estimator to tables that differ only in their observations or their weights.

    A subclass writes ``fit`` and ``design``.

    Attributes
    ----------
    estimator
        The model and the options of its fit, with the routes for the whole job.
    rows
        The data that the replications share: ``y`` of shape (nobs, n), and the others (nobs,).
    """

    estimator: JointEstimator
    rows: Row

    @abstractmethod
    def fit(self, chunk: range) -> Replications:
        """Generate and fit as many replications as make one batch, or fewer."""

    @property
    def has_own_code(self) -> bool:
        return self.estimator.has_own_code

    def chunk_sizes(self) -> tuple[int, int]:
        return self.estimator.chunk_sizes(len(self.rows.y))

    def run(self, chunk: range) -> Replications:
        most = self.chunk_sizes()[1]
        return join([self.fit(chunk[i : i + most]) for i in range(0, len(chunk), most)])

    def repeated(self, count: int) -> Row:
        """Return ``rows`` for each of ``count`` tables, as views with the tables first."""
        rows: Row = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), self.rows)
        return rows

    def solve_simulated(self, y: Floats, uncertainty: Uncertainty) -> JointSolution:
        """Fit simulated tables, of shape (tables, nobs, n), where ``rows.y`` is not missing."""
        # A NaN would pass for a missing value, whereas an infinity gets its table refused.
        y = np.where(np.isnan(self.rows.y), np.nan, np.where(np.isnan(y), np.inf, y))
        rows = self.repeated(len(y))._replace(y=as_operand(y))
        found = self.estimator.solve(rows, np.full(len(y), y.shape[1]), uncertainty=uncertainty)
        for table in np.flatnonzero(np.isinf(y).any(axis=(1, 2))):
            found.status[table] = "the sample overflowed, or its variance turned negative"
        return found


def stacked_blocks(block: Callable[[int], ArrayLike], width: int, chunk: range) -> Floats:
    """Generate a chunk's samples, and return them with the replications first.

    ``block`` makes ``width`` of them along its last axis, from a number that is a multiple of that.
    """
    firsts = range(chunk.start - chunk.start % width, chunk.stop, width)
    samples = np.concatenate([np.moveaxis(np.asarray(block(first)), -1, 0) for first in firsts])
    return samples[chunk.start - firsts.start : chunk.stop - firsts.start]


def tabulate(
    names: Sequence[str], values: Floats, extras: Floats, solution: JointSolution
) -> Replications:
    """Return the table of some replications, with the outcomes of their solution."""
    statuses, codes = np.unique(solution.status, return_inverse=True)
    return Replications(np.array(names), values, extras, solution.converged, statuses, codes)
