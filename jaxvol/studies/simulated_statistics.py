"""The job of a Monte Carlo study that applies the user's own function to each simulated sample."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, Positions
from jaxvol.errors import InputError
from jaxvol.filter.process import Process
from jaxvol.models.parameter import looked_up
from jaxvol.multivariate.multi_simulation import JointProcess
from jaxvol.runtime.snapshot import snapshot
from jaxvol.runtime.threads import stop_if_abandoned
from jaxvol.studies.design import Design, describe_function, describe_process
from jaxvol.studies.function_results import is_bare_number, labelled_scalars
from jaxvol.studies.job import Job
from jaxvol.studies.replications import COMPUTED, Replications, join

# A user's function of a sample, of shape (nobs,) or (nobs, series). It may take some keywords too.
Statistic = Callable[..., object]

# These say that a sample has no answer. Anything else is a fault in the function, and is raised.
SAMPLE_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)
OVERFLOWED = "failed: the sample overflowed, or its variance turned negative"
NOT_FINITE = "the statistic is not finite"


@dataclass(frozen=True)
class SimulatedStatistics(Job):
    """Replication r applies ``statistic`` to path r of ``process``."""

    process: Process | JointProcess
    statistic: Statistic

    def design(self) -> Design:
        return describe_process(self.process) | {"statistic": describe_function(self.statistic)}

    def __reduce__(self) -> tuple[type[Self], tuple[Process | JointProcess, Statistic]]:
        # Only another process gets a snapshot. In this one the statistic itself runs, during the
        # call, since it may have side effects that the user wants.
        return type(self), (self.process, snapshot(self.statistic))

    def chunk_sizes(self) -> tuple[int, int]:
        return 1, 32

    def run(self, chunk: range) -> Replications:
        width, parts = self.process.width, []
        for first in range(chunk.start // width * width, chunk.stop, width):
            samples, others = self._block(first)
            numbers = range(max(first, chunk.start), min(first + width, chunk.stop))
            for r in numbers:
                own = {name: x[..., r - first] for name, x in others.items()}
                keywords = self._keywords(r, own)
                parts.append(self._replicate(samples[..., r - first].copy(), keywords))
        return join(parts)

    def _block(self, first: int) -> tuple[Floats, dict[str, Floats]]:
        """Return a block's samples, and by name their variances and whatever else was drawn."""
        y: ArrayLike
        variance: ArrayLike
        if isinstance(self.process, Process):
            y, variance, beside = self.process.paths(first)
        else:
            (y, variance), beside = self.process.block(first), {}
        others = {"variance": variance, **beside}
        return np.asarray(y), {name: np.asarray(x) for name, x in others.items()}

    def _replicate(self, y: Floats, keywords: dict[str, object]) -> Replications:
        """Return the table of the one replication whose sample is ``y``."""
        stop_if_abandoned()
        values, status = self._evaluate(y, keywords)
        return statistics_table({name: [x] for name, x in values.items()}, [status])

    def _evaluate(self, y: Floats, keywords: dict[str, object]) -> tuple[dict[str, float], str]:
        """Return the statistic's values by label, of which there may be none, and a status."""
        if not np.isfinite(y).all():
            return {}, OVERFLOWED
        try:
            result = self.statistic(y, **keywords)
        except SAMPLE_FAILURES as error:
            return {}, f"{type(error).__name__}: {error}"
        values = {name: float(x) for name, x in labelled_scalars("statistic", result).items()}
        if np.isfinite(list(values.values())).all():
            return values, COMPUTED
        # A bare NaN may stand in for a whole dict of results, so its label is dropped.
        return {} if is_bare_number(result) else values, NOT_FINITE

    def _keywords(self, number: int | Positions, paths: dict[str, Floats]) -> dict[str, object]:
        """Return those of a replication's ``seed``, ``params`` and ``paths`` that are asked for.

        An argument with a default asks for neither of the last two, since it is the user's own.
        The numbers of several replications give an array of seeds.
        """
        try:
            arguments = inspect.signature(self.statistic).parameters
        except ValueError:  # Some built-in functions have no signature.
            return {}
        required = [
            name
            for name, x in list(arguments.items())[1:]
            if x.default is x.empty and x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
        ]
        keywords: dict[str, object] = {}
        if "seed" in arguments:
            seeds = [self._seed(r) for r in np.ravel(number).tolist()]
            keywords["seed"] = seeds[0] if isinstance(number, int) else np.array(seeds)
        if "params" in required:
            keywords["params"] = looked_up(self.process.params)
        return keywords | {name: x.copy() for name, x in paths.items() if name in required}

    def _seed(self, number: int) -> int:
        """Return an integer that belongs to one replication."""
        sequence = np.random.SeedSequence(self.process.seed, spawn_key=(number,))
        # The shift leaves 63 bits, since a seed must fit a signed integer.
        return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def statistics_table(columns: Mapping[str, ArrayLike], statuses: list[str]) -> Replications:
    """Tabulate n replications, from their values by label, each of shape (n,), and statuses."""
    distinct, codes = np.unique(statuses, return_inverse=True)
    return Replications(
        names=np.array(list(columns), str),
        values=np.array(list(columns.values()), float).reshape(len(columns), len(statuses)).T,
        extras=np.empty((len(statuses), 0)),
        converged=np.array(statuses) == COMPUTED,
        statuses=distinct,
        codes=codes,
    )
