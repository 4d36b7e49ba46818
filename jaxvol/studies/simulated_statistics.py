"""A job that applies the user's own function to each simulated sample."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.filter.process import Process
from jaxvol.runtime.snapshot import snapshot
from jaxvol.runtime.threads import stop_if_abandoned
from jaxvol.studies.design import describe_function, describe_process
from jaxvol.studies.replications import Replications, join
from jaxvol.studies.runner import Job

# These say that a sample has no answer. Anything else is a fault in the function, and is raised.
_SAMPLE_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class SimulatedStatistics(Job):
    """``statistic(y)``, or ``statistic(y, seed=)`` if it takes a seed, for each path."""

    process: Process
    statistic: Callable[..., Any]

    def design(self) -> dict[str, Any]:
        return describe_process(self.process) | {"statistic": describe_function(self.statistic)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Here the statistic runs during the call, and may have side effects that the user wants.
        return SimulatedStatistics, (self.process, snapshot(self.statistic))

    def chunk_sizes(self) -> tuple[int, int]:
        return 1, 32

    def run(self, chunk: range) -> Replications:
        width, parts = self.process.width, []
        for first in range(chunk.start // width * width, chunk.stop, width):
            samples = np.asarray(self.process.block(first)[0])
            numbers = range(max(first, chunk.start), min(first + width, chunk.stop))
            parts += [self._one(samples[:, r - first].copy(), r) for r in numbers]
        return join(parts)

    def _one(self, y: Floats, number: int) -> Replications:
        stop_if_abandoned()
        values: dict[str, Any] = {}
        status = "failed: the sample overflowed, or its variance turned negative"
        if np.isfinite(y).all():
            try:
                result = self.statistic(y, **self._seed(number))
            except _SAMPLE_FAILURES as error:
                status = f"{type(error).__name__}: {error}"
            else:
                values = {name: float(x) for name, x in labelled("statistic", result).items()}
                finite = np.isfinite(list(values.values())).all()
                status = "computed" if finite else "the statistic is not finite"
                # A bare NaN may stand in for a whole dict of results.
                values = values if finite or np.ndim(result) or hasattr(result, "keys") else {}
        return Replications(
            np.array(list(values), str),
            np.array([list(values.values())], float),
            np.empty((1, 0)),
            np.array([status == "computed"]),
            np.array([status]),
            np.zeros(1, np.intp),
        )

    def _seed(self, number: int) -> dict[str, int]:
        try:
            wanted = "seed" in inspect.signature(self.statistic).parameters
        except ValueError:  # Some built-in functions have no signature.
            wanted = False
        state = np.random.SeedSequence(self.process.seed, spawn_key=(number,)).generate_state(
            1, np.uint64
        )
        return {"seed": int(state[0]) >> 1} if wanted else {}


def labelled(name: str, result: Any) -> dict[str, Any]:
    """What a user's function returned, as scalars by label."""
    if isinstance(result, Mapping | pd.Series):
        items = {str(label): value for label, value in result.items()}
    elif isinstance(result, list | tuple) or getattr(result, "ndim", 0) == 1:
        items = {f"{name}[{i}]": value for i, value in enumerate(result)}
    else:
        items = {name: result}

    def is_number(value: Any) -> bool:
        array = (
            value if hasattr(value, "dtype") else np.asarray(value if np.isscalar(value) else None)
        )
        return bool(array.shape == () and array.dtype.kind in "biuf")

    if not items or not all(map(is_number, items.values())):
        raise InputError(
            f"{name} must return a number, a vector, or a dict or Series of numbers; got "
            f"{type(result).__name__}."
        )
    return items
