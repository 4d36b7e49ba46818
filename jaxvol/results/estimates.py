"""The base classes that derive t-ratios, intervals and information criteria from estimates."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.results.saved_result import Saved


class Estimates(Saved):
    """A result with ``params`` and ``std_err``, which a subclass provides."""

    params: "pd.Series[float]"

    @property
    def std_err(self) -> "pd.Series[float]":
        """The standard errors."""
        raise NotImplementedError

    @property
    def tvalues(self) -> "pd.Series[float]":
        """Each estimate over its standard error."""
        return (self.params / self.std_err).rename("tvalues")

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values of ``tvalues``: normal, or from Student's t for a regression."""
        t, df = -self.tvalues.abs().to_numpy(), self._degrees_of_freedom
        if df is not None:
            return self._by_parameter(2 * scipy.special.stdtr(df, t), "pvalues")
        # The standard library serves the normal case, since importing scipy.special takes a fifth
        # of the time that a second run of a script does.
        return self._by_parameter([math.erfc(-x / math.sqrt(2)) for x in t], "pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute a confidence interval for each parameter from its standard error.

        The quantiles are those of the normal distribution, or of Student's t for a regression.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses, so that its coverage is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with one row a parameter. They are NaN where there
            is no standard error.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> fit.conf_int(alpha=0.1).round(3)
                  lower  upper
        mu       -0.068  0.065
        omega     0.010  0.055
        alpha[1]  0.068  0.121
        beta[1]   0.871  0.922
        """
        tail, df = checks.tail(alpha) / 2, self._degrees_of_freedom
        quantile = NormalDist().inv_cdf(tail) if df is None else scipy.special.stdtrit(df, tail)
        half_width = self.std_err * -quantile
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    @property
    def _degrees_of_freedom(self) -> Floats | None:
        """Those of each parameter's t-ratio, or None if all are referred to the normal."""
        return None

    def _table(self) -> pd.DataFrame:
        """Return a summary's table: each estimate, its error, t, p-value and 95% interval."""
        columns = {
            "estimate": self.params,
            "std. error": self.std_err,
            "t": self.tvalues.map(lambda t: "-" if math.isnan(t) else f"{t:.2f}"),
            "P>|t|": self.pvalues.map(lambda p: "-" if math.isnan(p) else f"{p:.4f}"),
        }
        return pd.DataFrame(columns).join(self.conf_int().set_axis(["2.5%", "97.5%"], axis=1))

    def _by_parameter(self, values: ArrayLike, name: str) -> "pd.Series[float]":
        """Label a copy of ``values``, of shape (k,), by the parameters' names."""
        return pd.Series(np.array(values, float), self.params.index, name=name, copy=False)


class LikelihoodResults(Estimates):
    """Estimates with a log-likelihood, and so with information criteria."""

    loglikelihood: float
    nobs: int
    converged: bool

    if TYPE_CHECKING:

        @property
        def num_params(self) -> int: ...

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2 ln L."""
        return 2 * self.num_params - 2 * self.loglikelihood

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, k ln n − 2 ln L."""
        return self.num_params * math.log(self.nobs) - 2 * self.loglikelihood

    def _facts(self) -> list[tuple[str, str]]:
        """Return the labelled figures that stand above a summary's table."""
        return [
            ("Observations", f"{self.nobs:,}"),
            ("Log-likelihood", f"{self.loglikelihood:.4f}"),
            ("AIC", f"{self.aic:.4f}"),
            ("BIC", f"{self.bic:.4f}"),
            ("Converged", "yes" if self.converged else "NO"),
        ]
