"""The result of simulating a model of one series."""

from dataclasses import dataclass, field

import pandas as pd

from jaxvol.array_types import Floats, Ints
from jaxvol.models.base import Model
from jaxvol.results.report import Report, Reported


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Reported):
    """Simulated paths of a model, as ``simulate`` returns them.

    Attributes
    ----------
    model : Model
        The model that made them.
    returns : ndarray of shape (nobs,) or (nobs, reps)
        The observations, with one column a path if ``reps`` was given.
    variance : ndarray
        The conditional variance of each observation, in the same shape.
    beside : dict of str to ndarray
        Whatever else the model draws, in the same shape. See ``realized`` and ``regime``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> paths = jv.simulate(jv.GARCH(), params, 500, seed=0, reps=40)
    >>> paths.returns.shape
    (500, 40)
    >>> round(float(paths.variance.mean()), 2)  # The long-run variance is 1.
    1.0
    """

    model: Model
    returns: Floats
    variance: Floats
    beside: dict[str, Floats] = field(default_factory=dict)

    @property
    def realized(self) -> Floats:
        """The realized variances that a ``RealizedGARCH`` draws with the returns."""
        return self._drawn("realized")

    @property
    def regime(self) -> Ints:
        """The regime of each observation of a ``MarkovSwitching`` model, counted from 1."""
        return self._drawn("regime").astype(int)

    def _drawn(self, name: str) -> Floats:
        if name not in self.beside:
            raise AttributeError(f"A simulation of {self.model!r} has no {name}.")
        return self.beside[name]

    def summary(self) -> Report:
        """Tabulate the mean, the standard deviation and the range of the simulated values.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        arrays = {"returns": self.returns, "variance": self.variance, **self.beside}
        table = pd.DataFrame(
            [[x.mean(), x.std(), x.min(), x.max()] for x in arrays.values()],
            list(arrays),
            ["mean", "std. dev.", "min", "max"],
        )
        nobs = len(self.returns)
        facts = [("Observations", f"{nobs:,}"), ("Paths", f"{self.returns.size // nobs:,}")]
        return Report(f"Simulation of {self.model!r}", facts, table)
