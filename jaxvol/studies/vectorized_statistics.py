"""The job of a Monte Carlo study whose statistic takes many samples at once, as a panel."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, Positions
from jaxvol.errors import InputError
from jaxvol.filter.process import Process
from jaxvol.runtime.threads import stop_if_abandoned
from jaxvol.studies.design import Design
from jaxvol.studies.replications import COMPUTED, Replications, join
from jaxvol.studies.simulated_statistics import (
    NOT_FINITE,
    OVERFLOWED,
    SAMPLE_FAILURES,
    SimulatedStatistics,
    statistics_table,
)

# So many samples make a batch of fits efficient, and so many are worth waiting for.
_FEWEST_SAMPLES, _MOST_SAMPLES = 256, 2048
# The samples of one call take at most 32 MB, unless a single one is larger.
_MOST_VALUES = 2**22


@dataclass(frozen=True)
class VectorizedStatistics(SimulatedStatistics):
    """``statistic`` gets a chunk's paths along its last axis, and gives a value for each."""

    def design(self) -> Design:
        return super().design() | {"vectorized": True}

    def chunk_sizes(self) -> tuple[int, int]:
        series = 1 if isinstance(self.process, Process) else len(self.process.layout.series)
        most = int(np.clip(_MOST_VALUES // (len(self.process.rows.y) * series), 1, _MOST_SAMPLES))
        return min(_FEWEST_SAMPLES, most), most

    def run(self, chunk: range) -> Replications:
        width = self.process.width
        firsts = range(chunk.start // width * width, chunk.stop, width)
        blocks = [others | {"y": y} for y, others in map(self._block, firsts)]
        numbers = np.array(chunk)
        paths = {
            name: np.concatenate([block[name] for block in blocks], -1)[..., numbers - firsts[0]]
            for name in blocks[0]
        }
        return self._apply(numbers, paths)

    def _apply(self, numbers: Positions, paths: dict[str, Floats]) -> Replications:
        """Apply the statistic to the samples with these numbers, which are ``paths["y"]``.

        If they cannot be taken together they are halved, so that a bad one harms no other.
        """
        stop_if_abandoned()
        y, others = paths["y"], {name: x for name, x in paths.items() if name != "y"}
        reason = OVERFLOWED
        if np.isfinite(y).all():
            try:
                result = self.statistic(y.copy(), **self._keywords(numbers, others))
            except SAMPLE_FAILURES as error:
                reason = f"{type(error).__name__}: {error}"
            else:
                columns = _labelled_columns(result, len(numbers))
                is_finite = np.isfinite(list(columns.values())).all(axis=0)
                return statistics_table(columns, np.where(is_finite, COMPUTED, NOT_FINITE).tolist())
        if len(numbers) == 1:
            return statistics_table({}, [reason])
        middle = len(numbers) // 2
        return join(
            [
                self._apply(numbers[half], {name: x[..., half] for name, x in paths.items()})
                for half in (slice(middle), slice(middle, None))
            ]
        )


def _labelled_columns(result: object, count: int) -> dict[str, Floats]:
    """Return a statistic's values by label, each of shape (count,), with NaN for missing ones."""
    items = (
        result.items() if isinstance(result, Mapping | pd.DataFrame) else [("statistic", result)]
    )
    columns = {}
    for label, values in items:
        if (shape := np.asarray(values).shape) != (count,):
            raise InputError(
                f"A vectorized statistic must give one value for each sample, and {str(label)!r} "
                f"has shape {shape}, not {(count,)}. The samples lie along the last axis."
            )
        column = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
        if not pd.api.types.is_any_real_numeric_dtype(column) and column.dtype.kind != "b":
            raise InputError(f"statistic must give numbers, and {str(label)!r} is {column.dtype}.")
        columns[str(label)] = column.to_numpy(float, na_value=np.nan)
    if not columns:
        raise InputError("statistic gave no values. Return one for each sample.")
    return columns
