"""``simulate``."""

from dataclasses import dataclass

import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.models.base import Model
from jaxvol.results.report import Report, Reported


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Reported):
    """Simulated paths, each array of shape ``(nobs,)`` or ``(nobs, reps)``.

    Attributes:
        model: The model that made them.
        returns: The observations.
        variance: The conditional variance of each.
    """

    model: Model
    returns: Floats
    variance: Floats

    def summary(self) -> Report:
        """The size of the simulation, and the range of its values."""
        arrays = {"returns": self.returns, "variance": self.variance}
        table = pd.DataFrame(
            [[x.mean(), x.std(), x.min(), x.max()] for x in arrays.values()],
            list(arrays),
            ["mean", "std. dev.", "min", "max"],
        )
        nobs = len(self.returns)
        facts = [("Observations", f"{nobs:,}"), ("Paths", f"{self.returns.size // nobs:,}")]
        return Report(f"Simulation of {self.model!r}", facts, table)
