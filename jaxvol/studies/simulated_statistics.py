"""The job of a Monte Carlo study that applies the user's own function to each simulated sample."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.filter.process import Process
from jaxvol.runtime.snapshot import snapshot
from jaxvol.runtime.threads import stop_if_abandoned
from jaxvol.studies.design import Design, describe_function, describe_process
from jaxvol.studies.function_results import is_bare_number, labelled_scalars
from jaxvol.studies.job import Job
from jaxvol.studies.replications import COMPUTED, Replications, join

# A user's function of a sample, of shape (nobs,), which may also take the keyword ``seed``.
Statistic = Callable[..., object]

# These say that a sample has no answer. Anything else is a fault in the function, and is raised.
_SAMPLE_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class SimulatedStatistics(Job):
    """Replication r applies ``statistic`` to path r of ``process``."""

    process: Process
    statistic: Statistic

    def design(self) -> Design:
        return describe_process(self.process) | {"statistic": describe_function(self.statistic)}

    def __reduce__(self) -> tuple[type[Self], tuple[Process, Statistic]]:
        # Only another process gets a snapshot. In this one the statistic itself runs, during the
        # call, since it may have side effects that the user wants.
        return type(self), (self.process, snapshot(self.statistic))

    def chunk_sizes(self) -> tuple[int, int]:
        return 1, 32

    def run(self, chunk: range) -> Replications:
        width, parts = self.process.width, []
        for first in range(chunk.start // width * width, chunk.stop, width):
            returns, _ = self.process.block(first)
            samples = np.asarray(returns)
            numbers = range(max(first, chunk.start), min(first + width, chunk.stop))
            parts += [self._replicate(samples[:, r - first].copy(), r) for r in numbers]
        return join(parts)

    def _replicate(self, y: Floats, number: int) -> Replications:
        """Return the table of the one replication whose sample is ``y``, of shape (nobs,)."""
        stop_if_abandoned()
        values, status = self._evaluate(y, number)
        return Replications(
            names=np.array(list(values), str),
            values=np.array([list(values.values())], float),
            extras=np.empty((1, 0)),
            converged=np.array([status == COMPUTED]),
            statuses=np.array([status]),
            codes=np.zeros(1, np.intp),
        )

    def _evaluate(self, y: Floats, number: int) -> tuple[dict[str, float], str]:
        """Return the statistic's values by label, of which there may be none, and a status."""
        if not np.isfinite(y).all():
            return {}, "failed: the sample overflowed, or its variance turned negative"
        try:
            result = self.statistic(y, **self._seed_keyword(number))
        except _SAMPLE_FAILURES as error:
            return {}, f"{type(error).__name__}: {error}"
        values = {name: float(x) for name, x in labelled_scalars("statistic", result).items()}
        if np.isfinite(list(values.values())).all():
            return values, COMPUTED
        # A bare NaN may stand in for a whole dict of results, so its label is dropped.
        return {} if is_bare_number(result) else values, "the statistic is not finite"

    def _seed_keyword(self, number: int) -> dict[str, int]:
        """Return a replication's own ``seed`` as a keyword, if the statistic takes one."""
        try:
            takes_seed = "seed" in inspect.signature(self.statistic).parameters
        except ValueError:  # Some built-in functions have no signature.
            takes_seed = False
        if not takes_seed:
            return {}
        sequence = np.random.SeedSequence(self.process.seed, spawn_key=(number,))
        # The shift leaves 63 bits, since a seed must fit a signed integer.
        return {"seed": int(sequence.generate_state(1, np.uint64)[0]) >> 1}
