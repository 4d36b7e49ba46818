"""The result of a Monte Carlo study of a log model, which also estimates E ln z²."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import pandas as pd

from jaxvol.filter.process import Process
from jaxvol.models.base import with_constants
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.devices import precision
from jaxvol.studies.monte_carlo_results import MonteCarlo
from jaxvol.studies.replications import Replications


class LogMonteCarlo(MonteCarlo):
    """A ``MonteCarlo`` whose ``statistics``, ``summary`` and ``to_frame`` also cover ``elnz2``.

    Attributes:
        elnz2, elnz2_std_err: As on ``Fit``, one entry a replication.
    """

    def __init__(
        self,
        title: str,
        nobs: int,
        truth: Mapping[str, float],
        records: Replications,
        caveats: Sequence[str] = (),
    ) -> None:
        """The last column of the records is E ln z²."""
        self._whole = MonteCarlo(title, nobs, truth, records, caveats)
        values, errors = records.values[:, :-1], records.errors[:, :-1]
        own = records._replace(names=records.names[:-1], values=values, errors=errors)
        super().__init__(title, nobs, truth, own, caveats)
        self.elnz2 = self._whole.estimates["elnz2"]
        self.elnz2_std_err = self._whole.std_err["elnz2"].rename("elnz2_std_err")

    def to_frame(self) -> pd.DataFrame:
        return self._whole.to_frame()

    def statistics(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._whole.statistics(alpha)

    def _record(self) -> dict[str, Any]:
        return self._whole._record()


def true_elnz2(process: Process) -> float:
    """E ln z² under the error law that makes the samples, if there is one."""
    if not isinstance(model := process.model, VarianceModel):
        return math.nan
    with precision():
        params = with_constants(model, {k: jnp.asarray(v) for k, v in process.params.items()})
        return float(sum(model.distribution.partial_log_squares(params)))
