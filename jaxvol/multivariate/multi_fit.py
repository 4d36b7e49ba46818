"""``MultiFit``, the result of fitting several series together.

This file has the estimates and the summary. The members that run the filter, such as ``forecast``
and ``update``, are in ``multi_filtered``.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Params
from jaxvol.models.multivariate import DCC, Dynamics
from jaxvol.multivariate import multi_notes, multi_saving
from jaxvol.multivariate.carrying_on import carried_on
from jaxvol.multivariate.multi_filtered import MultiFiltered
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results import fit_records
from jaxvol.results.estimates import LikelihoodResults
from jaxvol.results.report import Report, figure
from jaxvol.solver.status import MESSAGES, Status

if TYPE_CHECKING:
    Numbers = pd.Series[float]


class MultiFit(LikelihoodResults, MultiFiltered):
    """A multivariate model fitted to the columns of a table, as ``fit`` returns it.

    A series' parameters carry its name, as in ``DAX.omega``. Correlations are ``rho[DAX,CAC]``, and
    DCC adds ``a``, ``b``, and any ``g`` and ``nu``. In ``fixed``, ``start`` and ``bounds``, a name
    without its series, such as ``omega``, stands for all series. Standard errors are computed when
    first read.

    Attributes
    ----------
    model : CCC, DCC, BEKK, MultiLogGARCH or MultiLogARCH
        The model.
    params : pandas.Series
        The estimates, in the units of the data.
    loglikelihood : float
        The joint log-likelihood of the residuals, with all constants. It is the normal one, unless
        a DCC has ``dist="t"``.
    converged : bool
        Whether the first-order conditions of both steps are certified.
    status : str
        The same in words, with the step and the reason if they are not.
    optimality : float
        The largest distance from those conditions, in standard errors.
    iterations : int
        The passes over the data, summed over the margins and the second step.
    nobs : int
        The number of rows in the likelihood: those that all series have.
    active_constraints : list of str
        The bounds and constraints that hold with equality.
    covariance : str
        The kind of the first step's standard errors.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.DCC(jv.GARCH())
    >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "a": 0.05, "b": 0.9}
    >>> truth["rho"] = [[1, 0.5], [0.5, 1]]
    >>> returns = jv.simulate(model, truth, 1500, seed=0).to_frame().set_axis(["A", "B"], axis=1)
    >>> fit = jv.fit(model, returns)
    >>> fit.converged
    True
    >>> fit.params[["A.beta[1]", "rho[A,B]", "a", "b"]].round(2).to_dict()
    {'A.beta[1]': 0.85, 'rho[A,B]': 0.51, 'a': 0.06, 'b': 0.89}
    >>> fit.correlation("A", "B").tail(3).round(2).tolist()
    [0.2, 0.15, 0.11]
    """

    def __init__(self, state: TwoStepState) -> None:
        self._state, self._y, self._fixed = state, state.panel.y, state.fixed
        self._seen = state
        first, second = state.first, state.second
        self.model, self.covariance = state.layout.model, state.covariance
        self.params = pd.Series(state.params, name="params")
        self.loglikelihood, self.nobs = second.loglik, second.nobs

        reports = [(group.subject, group.convergence) for group in first.groups]
        reports.append(("the correlations", second.convergence))
        failed = [f"{subject}: {r.status}" for subject, r in reports if not r.converged]
        self.converged = not failed
        self.status = MESSAGES[Status.CONVERGED if self.num_params else Status.EVALUATED]
        if failed:
            self.status = failed[0]
        if len(failed) > 1:
            self.status += f"; and {len(failed) - 1} more"
        self.optimality = max(report.optimality for _, report in reports)
        self.iterations = sum(report.iterations for _, report in reports)
        self.active_constraints = [x for _, report in reports for x in report.active_constraints]

    @property
    def num_params(self) -> int:
        """The number of free parameters."""
        return self._state.num_params

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates of both steps, with active constraints held as they are.

        Between parameters that were fitted separately it exists only under ``covariance="robust"``,
        and is otherwise NaN.
        """
        groups, names = self._state.first.groups, self.params.index
        checks.fits_in_memory("param_cov", 24 * len(names) ** 2, "Use std_err.")
        size = 32 * len(self._y.index) * len(names)
        checks.fits_in_memory("param_cov", size, "Use std_err.")
        blocks = [group.sensitivity.influence for group in groups]
        # Constant correlations have no names for the last two values, a and b.
        influence = np.hstack([*blocks, *self._state.second.influence(groups)])[:, : len(names)]
        matrix = influence.T @ influence
        if self.covariance != "robust":
            earlier = len(self._state.first_step_params)
            matrix[:earlier] = matrix[:, :earlier] = np.nan
        end = 0
        for group in groups:
            start, end = end, end + len(group.params)
            matrix[start:end, start:end] = group.sensitivity.covariance
        none = np.isnan(np.diag(matrix))
        matrix[none] = matrix[:, none] = np.nan
        return pd.DataFrame(matrix, self._names_by_step, self._names_by_step).loc[names, names]

    @cached_property
    def std_err(self) -> "Numbers":
        """Standard errors; NaN for a parameter that is fixed, on a bound or unidentified.

        Those of the second step allow for the error in the first step.
        """
        groups, names = self._state.first.groups, self._names_by_step
        variances = [np.diag(group.sensitivity.covariance) for group in groups]
        variances += [np.einsum("tk,tk->k", x, x) for x in self._state.second.influence(groups)]
        errors = np.sqrt(np.concatenate(variances))[: len(names)]
        return pd.Series(errors, names, name="std_err")[self.params.index]

    @property
    def persistence(self) -> float:
        """a + b, the share of a shock to DCC's recursion that is left one period later.

        Asymmetry adds g / 2. It is NaN if no shock has an effect, since b is then unidentified.
        """
        if not isinstance(self.model, DCC):
            raise AttributeError(
                f"The correlations of {self.model!r} are constant. For the variances, read each of "
                "margins, or a log model's spectral_radius."
            )
        if self._state.second.unidentified:
            return np.nan
        return float(Dynamics.persistence(cast(Params, self._state.params)))

    @property
    def rho(self) -> pd.DataFrame:
        """The constant correlation matrix, or the one towards which DCC reverts."""
        return pd.DataFrame(self._state.second.target, self._y.columns, self._y.columns, copy=True)

    def summary(self) -> Report:
        """Tabulate the estimates and their standard errors, with anything that qualifies them.

        Returns
        -------
        Report
            The table and its notes. A long table leaves out the fixed parameters, then the
            correlations, and then the margins.
        """
        table = self._table()
        notes, shown = self._notes(), multi_notes.names_in_summary(self._state)
        if hidden := len(table) - len(shown):
            notes.append(f"The table leaves out {hidden:,} parameters: see params and std_err.")
        return Report(repr(self.model), self._facts(), table.loc[shown], notes)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Series", f"{len(self._y.columns):,}"), *super()._facts()]
        if isinstance(self.model, DCC):
            terms = "a + b + g / 2" if self.model.asymmetric else "a + b"
            facts.append((f"Persistence, {terms}", figure(self.persistence)))
        return facts

    def _notes(self) -> list[str]:
        status = None if self.converged else self.status
        return multi_notes.notes_of(self._state, status, self.active_constraints)

    @property
    def _unit_free(self) -> list[str]:
        """The names of the margins' parameters that carry no power of the data's unit."""
        margins = self._state.first.fits.items()
        return [f"{series}.{name}" for series, fit in margins for name in fit._unit_free]

    @property
    def _binding_inequalities(self) -> list[str]:
        """The active constraints that are inequalities, which ``wald_test`` allows for."""
        return [label for label in self.active_constraints if ">=" in label or "<=" in label]

    @property
    def _names_by_step(self) -> list[str]:
        """The parameters' names in the order of estimation, which the influence functions have."""
        return [*self._state.first_step_params, *self._state.second_step_names]

    def _record(self) -> Record:
        updated = None if self._seen is self._state else fit_records.panel_record(self._seen.panel)
        return multi_saving.record_of(self._state) | {"updated": updated}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        fit = cls(multi_saving.restore_state(record, model))
        if updated := record.get("updated"):
            fit._seen = carried_on(fit._state, fit_records.restore_panel(updated))
        return fit


def names_by_margin(fit: MultiFit) -> dict[Hashable, list[str]]:
    """Return the full names of the parameters of each series that has a ``Fit`` of its own."""
    pairs = zip(fit._state.first.fits, fit._state.first.groups, strict=False)
    return {series: list(group.params) for series, group in pairs}


def values_by_full_name(fit: MultiFit, argument: str, given: object) -> dict[str, object]:
    """Read an argument such as ``fixed``, in which a name without its series stands for all."""
    return fit._state.layout.read(argument, given)
