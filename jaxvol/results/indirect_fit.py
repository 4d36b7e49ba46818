"""``IndirectFit``, the result of indirect inference."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.results.estimates import Estimates
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.model_records import model_record, restore_model
from jaxvol.results.report import Report


class IndirectFit(Estimates):
    """A model estimated through an auxiliary one, as ``indirect_inference`` returns it.

    To filter or forecast at these estimates, call ``fit(model, y, fixed=result.params)``.

    Attributes
    ----------
    model : Model
        The model that was simulated.
    params : Series
        The estimates by name, in the units of the data.
    std_err, tvalues, pvalues : Series
        Their standard errors, which include the simulation's, their t-ratios and p-values.
    param_cov : DataFrame
        Their covariance matrix.
    auxiliary_params : Series
        The auxiliary model's estimates on the data.
    converged : bool
        Whether the first-order conditions are certified at ``params``.
    status : str
        How the search ended, with the reason if it did not converge.
    active_constraints : list of str
        The bounds and constraints that hold with equality.
    nobs, paths : int
        The length of the series, and the number of simulated paths.

    Examples
    --------
    >>> import jaxvol as jv
    >>> y = jv.simulate(jv.GARCH(), [0.0, 0.1, 0.1, 0.8], 2000, seed=0).returns
    >>> result = jv.indirect_inference(jv.GARCH(), y, auxiliary=jv.GJR(), seed=0)
    >>> result.converged, result.overidentification_test().df
    (True, 1)
    """

    def __init__(
        self,
        model: Model,
        *,
        title: str,
        params: "pd.Series[float]",
        covariance: Floats,
        auxiliary_params: "pd.Series[float]",
        converged: bool,
        status: str,
        active_constraints: Sequence[str],
        nobs: int,
        paths: int,
        statistic: float,
        df: int,
        notes: Sequence[str],
    ) -> None:
        self.model, self.params, self.auxiliary_params = model, params, auxiliary_params
        self.param_cov = pd.DataFrame(covariance, params.index, params.index)
        self.converged, self.status, self.nobs, self.paths = converged, status, nobs, paths
        self.active_constraints = list(active_constraints)
        self._title, self._statistic, self._df, self._notes = title, statistic, df, list(notes)

    @property
    def std_err(self) -> "pd.Series[float]":
        """Standard errors; NaN for a parameter that is fixed, on a bound or unidentified."""
        return self._by_parameter(np.sqrt(np.diag(self.param_cov)), "std_err")

    def overidentification_test(self) -> HypothesisTest:
        """Test whether the model accounts for all the auxiliary scores, and not only for some.

        The statistic is the minimised distance. Under the model it is χ², with one degree of
        freedom for each independent score beyond the number of free parameters.

        Returns
        -------
        HypothesisTest
            The statistic, its degrees of freedom and its p-value.

        Raises
        ------
        InputError
            If the search did not converge, or there are no more scores than parameters.

        Examples
        --------
        A symmetric model cannot produce a leverage effect:

        >>> import jaxvol as jv
        >>> y = jv.simulate(jv.GJR(), [0.0, 0.1, 0.04, 0.16, 0.78], 2000, seed=0).returns
        >>> result = jv.indirect_inference(jv.GARCH(), y, auxiliary=jv.GJR(), seed=0)
        >>> result.overidentification_test().pvalue < 0.05
        True
        """
        if not self.converged:
            raise InputError("The search did not converge, so it has no minimum to test.")
        if self._df < 1:
            raise InputError(
                "The auxiliary model has no more scores than there are free parameters, so no "
                "restriction is left to test. Choose a larger one."
            )
        bound = "An estimate lies on a bound, so the test rejects more often than its level says."
        return HypothesisTest(
            "Test of the over-identifying restrictions",
            "the model accounts for all the auxiliary scores",
            self._statistic,
            self._df,
            (bound,) if self.active_constraints else (),
        )

    def summary(self) -> Report:
        """Tabulate the estimates and their standard errors, with the test of the model.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        facts = [
            ("Observations", f"{self.nobs:,}"),
            ("Paths", f"{self.paths:,}"),
            ("Converged", "yes" if self.converged else "NO"),
        ]
        if self.converged and self._df > 0:
            test = self.overidentification_test()
            facts.append((f"Over-identification χ²({test.df})", f"{test.statistic:.2f}"))
            facts.append(("Its p-value", f"{test.pvalue:.4f}"))
        return Report(self._title, facts, self._table(), self._notes)

    def _record(self) -> Record:
        return {
            "model": model_record(self.model),
            "names": list(self.params.index),
            "params": self.params.to_numpy(),
            "auxiliary_names": list(self.auxiliary_params.index),
            "auxiliary_params": self.auxiliary_params.to_numpy(),
            "outcome": {
                "title": self._title,
                "covariance": self.param_cov.to_numpy(),
                "converged": self.converged,
                "status": self.status,
                "active_constraints": self.active_constraints,
                "nobs": self.nobs,
                "paths": self.paths,
                "statistic": self._statistic,
                "df": self._df,
                "notes": self._notes,
            },
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        params, auxiliary = (
            pd.Series(np.array(record[key], float), record[labels], name=key)
            for key, labels in (("params", "names"), ("auxiliary_params", "auxiliary_names"))
        )
        restored = restore_model(record["model"], model)
        return cls(restored, params=params, auxiliary_params=auxiliary, **record["outcome"])
