"""The base classes that derive t-ratios, intervals and information criteria from estimates."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats
from jaxvol.data import checks, named_values
from jaxvol.errors import InputError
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

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        kind: str = "wald",
        parameters: str | Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Compute a confidence interval for each parameter.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses, so that its coverage is ``1 - alpha``.
        kind : {"wald", "profile"}, default "wald"
            ``"wald"`` is symmetric, from the standard error and a quantile of the normal
            distribution, or of Student's t for a regression. ``"profile"``, for a ``Fit`` by
            likelihood, holds the values that a likelihood ratio test does not reject. It keeps its
            level where a parameter is weakly determined, but needs the right error distribution.
        parameters : str or list of str, optional
            The parameters to list, if not all. That saves a profile much work.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with one row a parameter. They are NaN for a
            fixed one, and for ``"wald"`` wherever there is no standard error. A profile interval
            may reach the end of a parameter's range, and so may be infinite.

        Warns
        -----
        ConvergenceWarning
            If a profile ends at an uncertified point, or finds a higher maximum than the fit's.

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
        >>> fit.conf_int(alpha=0.1, kind="profile", parameters="omega").round(3)
               lower  upper
        omega  0.011  0.062
        """
        alpha, names = checks.tail(alpha), self._chosen(parameters)
        if checks.choice("kind", kind, ("wald", "profile")) == "profile":
            ends = self._profile_ends(names, alpha)
            return pd.DataFrame(ends, self.params.index, ["lower", "upper"]).loc[names]
        tail, df = alpha / 2, self._degrees_of_freedom
        quantile = NormalDist().inv_cdf(tail) if df is None else scipy.special.stdtrit(df, tail)
        half_width = self.std_err * -quantile
        table = pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})
        return table if parameters is None else table.loc[names]

    def _chosen(self, parameters: str | Iterable[str] | None) -> list[str]:
        """Check the names of some parameters or whole arrays, and return their entries' names."""
        names = list(self.params.index)
        if parameters is None:
            return names
        listed = not isinstance(parameters, str) and isinstance(parameters, Iterable)
        given = dict.fromkeys(parameters if listed else [parameters], 0)
        chosen = named_values.by_name("parameters", given, names)
        return [name for name in names if name in chosen]

    def _profile_ends(self, names: list[str], alpha: float) -> Floats:
        """Return the ends of these parameters' profile intervals, in a table of shape (k, 2)."""
        raise InputError(
            f"A profile needs a Fit of one series by likelihood, and not a {type(self).__name__}."
        )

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
