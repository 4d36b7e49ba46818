"""The result of a Monte Carlo study of a log model, which also estimates E ln z²."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import pandas as pd

from jaxvol.filter.process import Process
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import with_constants
from jaxvol.models.variance import VarianceModel
from jaxvol.multivariate.multi_simulation import JointProcess
from jaxvol.runtime.devices import precision
from jaxvol.studies.monte_carlo_results import MonteCarlo
from jaxvol.studies.replications import Replications


class LogMonteCarlo(MonteCarlo):
    """The ``MonteCarlo`` that ``monte_carlo`` returns when the estimator also gives E ln z².

    ``statistics``, ``summary`` and ``to_frame`` cover it as ``elnz2``, after the parameters.
    ``estimates``, ``std_err``, ``truth`` and ``plot`` have the parameters alone.

    Attributes
    ----------
    elnz2, elnz2_std_err : pandas.Series or pandas.DataFrame
        Each replication's estimate of E ln z² and its standard error, as on ``Fit``. A multivariate
        model has one column a series, and its tables name them as in ``DAX.elnz2``.
    """

    def _tabulate(self, truth: Mapping[str, float], replications: Replications) -> None:
        """Split off the last columns, of E ln z², and keep a plain study of all the columns."""
        self._with_elnz2 = whole = MonteCarlo(
            self._title, self.nobs, truth, replications, self._caveats
        )
        self.elnz2: pd.Series[float] | pd.DataFrame
        self.elnz2_std_err: pd.Series[float] | pd.DataFrame
        if replications.names[-1] == "elnz2":
            self.elnz2 = whole.estimates["elnz2"]
            self.elnz2_std_err, size = whole.std_err["elnz2"].rename("elnz2_std_err"), -1
        else:
            series = {
                x: x.removesuffix(".elnz2")
                for x in replications.names.tolist()
                if x.endswith(".elnz2")
            }
            self.elnz2 = whole.estimates[list(series)].rename(columns=series)
            self.elnz2_std_err, size = (
                whole.std_err[list(series)].rename(columns=series),
                -len(series),
            )
        parameters = replications._replace(
            names=replications.names[:size],
            values=replications.values[:, :size],
            extras=replications.extras[:, :size],
        )
        super()._tabulate(truth, parameters)

    def to_frame(self) -> pd.DataFrame:
        return self._with_elnz2.to_frame()

    def statistics(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._with_elnz2.statistics(alpha)

    def _record(self) -> Record:
        return self._with_elnz2._record()


def true_elnz2(process: Process) -> float:
    """Return E ln z² under the error distribution that makes the samples, or NaN without one."""
    if not isinstance(model := process.model, VarianceModel):
        return math.nan
    with precision():
        params = with_constants(model, {k: jnp.asarray(v) for k, v in process.named.items()})
        return float(sum(model.distribution.partial_log_squares(params)))


def true_elnz2_by_series(process: JointProcess) -> dict[str, float]:
    """Return E ln z² under each series' error distribution, by names such as ``DAX.elnz2``."""
    values = {}
    with precision():
        for i, (distribution, shape) in enumerate(process.errors.distributions):
            params = {name: jnp.asarray(value) for name, value in shape.items()}
            halves = distribution.partial_log_squares(params | dict(distribution.constants(params)))
            values[process.layout.name(i, "elnz2")] = float(sum(halves))
    return values
