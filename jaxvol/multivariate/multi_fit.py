"""The result of fitting several series together."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import ConvergenceWarning, InputError, suggest, warn
from jaxvol.estimators import caveats
from jaxvol.models.multivariate import DCC
from jaxvol.multivariate import multi_saving
from jaxvol.multivariate.first_step import on_rows
from jaxvol.multivariate.joint_forecast import forecast_together
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.multivariate.parameter_layout import lost_rows
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.plots import correlation_plots
from jaxvol.results.estimates import LikelihoodResults
from jaxvol.results.report import Report, figure
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.solver.status import MESSAGES, Status
from jaxvol.stats.covariance import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    Numbers = pd.Series[float]

# Past this many rows, a summary leaves out the correlations, and then the margins too.
_MOST_ROWS = 80
_MOST_LISTED = 12


class MultiFit(LikelihoodResults):
    """A multivariate model fitted to the columns of a table, as ``fit`` returns it.

    A series' parameters carry its name, as in ``DAX.omega``. Correlations are ``rho[DAX,CAC]``,
    and DCC adds ``a`` and ``b``. In ``fixed``, ``start`` and ``bounds``, a name without its series,
    such as ``omega``, stands for all series. Standard errors are computed when first read.

    Attributes:
        model: The model.
        params: The estimates, in the units of the data.
        loglikelihood: The joint normal log-likelihood of the residuals, with all constants.
        converged: Whether the first-order conditions of both steps are certified.
        status: The same in words, with the step and the reason if they are not.
        optimality: The largest distance from those conditions, in standard errors.
        iterations: Passes over the data, summed over the margins and the second step.
        nobs: Rows in the likelihood: those that all series have.
        active_constraints: The bounds and constraints that hold with equality.
        covariance: The kind of the first step's standard errors.
    """

    def __init__(self, state: TwoStepState) -> None:
        self._state, self._y, self._fixed = state, state.panel.y, state.fixed
        first, second = state.first, state.second
        self.model, self.covariance = state.layout.model, state.covariance
        self.params = pd.Series(state.params, name="params")
        self.loglikelihood, self.nobs = second.loglik, second.nobs

        reports = [(group.subject, group.convergence) for group in first.groups]
        reports.append(("the correlations", second.convergence))
        failed = [f"{subject}: {v.status}" for subject, v in reports if not v.converged]
        self.converged = not failed
        self.status = MESSAGES[Status.CONVERGED if self.num_params else Status.EVALUATED]
        if failed:
            self.status = failed[0] + (f"; and {len(failed) - 1} more" if failed[1:] else "")
        self.optimality = max(convergence.optimality for _, convergence in reports)
        self.iterations = sum(convergence.iterations for _, convergence in reports)
        self.active_constraints = [x for _, v in reports for x in v.active_constraints]

    @property
    def num_params(self) -> int:
        """The number of free parameters."""
        return self._state.num_params

    @property
    def margins(self) -> dict[Hashable, Fit]:
        """Each series' own ``Fit``, by its name."""
        if not self._state.first.fits:
            raise InputError(
                f"The equations of {self.model!r} are fitted jointly, so no series has a Fit of "
                "its own. Read params and conditional_volatility."
            )
        return dict(self._state.first.fits)

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates of both steps, with active constraints held as they are.

        Between separately fitted parts it exists only under ``covariance="robust"``.
        """
        groups, names = self._state.first.groups, self.params.index
        checks.fits_in_memory("param_cov", 24 * len(names) ** 2, "Use std_err.")
        influence = np.hstack([*(group.sensitivity.influence for group in groups), self._influence])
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
        return pd.DataFrame(matrix, self._by_step, self._by_step).loc[names, names]

    @cached_property
    def std_err(self) -> "Numbers":
        """Standard errors; NaN for a parameter that is fixed, on a bound or unidentified.

        Those of the correlations, a and b allow for the error in the first step.
        """
        variances = [np.diag(group.sensitivity.covariance) for group in self._state.first.groups]
        variances.append(np.einsum("tk,tk->k", self._influence, self._influence))
        errors = pd.Series(np.sqrt(np.concatenate(variances)), self._by_step, name="std_err")
        return errors[self.params.index]

    @property
    def resid(self) -> pd.DataFrame:
        """The data less their conditional mean, on the input's index and columns."""
        return self._frame(self._state.first.resid)

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """Each series' conditional standard deviation, on the input's index and columns."""
        return self._frame(self._state.first.volatility)

    @property
    def std_resid(self) -> pd.DataFrame:
        """The residuals over the conditional volatility. They are still correlated."""
        return self._frame(self._state.std_resid)

    @property
    def persistence(self) -> float:
        """a + b, the share of a shock to DCC's recursion that is left one period later.

        It is NaN if a = 0, since b is then unidentified.
        """
        if not isinstance(self.model, DCC):
            raise AttributeError(
                f"The correlations of {self.model!r} are constant. For the variances, read each of "
                "margins, or a log model's spectral_radius."
            )
        return np.nan if self._state.second.unidentified else float(self._state.second.theta.sum())

    @property
    def rho(self) -> pd.DataFrame:
        """The constant correlation matrix, or the one towards which DCC reverts."""
        return pd.DataFrame(self._state.second.target, self._y.columns, self._y.columns, copy=True)

    @property
    def conditional_correlation(self) -> pd.DataFrame:
        """The correlation matrices of the rows that all series have: ``.loc[date]`` gives one."""
        return self._stacked(self._state.correlation_matrices())

    @property
    def conditional_covariance(self) -> pd.DataFrame:
        """As ``conditional_correlation``, times both series' conditional volatilities."""
        sigma = self._state.first.volatility[self._state.second.rows]
        return self._stacked(
            self._state.correlation_matrices() * (sigma[:, None] * sigma[..., None])
        )

    def correlation(self, first: Hashable, second: Hashable) -> "Numbers":
        """The conditional correlation of two series, on the input's index."""
        pair = [self._column("first", first), self._column("second", second)]
        values = self._on_index(self._state.second.matrices(pair)[:, 0, 1])
        return pd.Series(values, self._y.index, name=f"{first}, {second}")

    @explains_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        mean_x: Any = None,
        variance_x: Any = None,
        dt: Any = None,
        reps: int = 10_000,
        seed: int = 0,
    ) -> MultiForecast:
        """Forecast the covariance matrices and portfolios' risk, as ``Fit.forecast`` does."""
        if not self.converged:
            warn(
                f"This forecast is from a fit that did not converge ({self.status}).",
                ConvergenceWarning,
            )
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        return forecast_together(self._state, horizon, method, given, reps, seed)

    def summary(self) -> Report:
        """The estimates and their standard errors, with anything that qualifies them."""
        table = self._table()
        notes, shown = self._notes(), self._shown()
        if hidden := len(table) - len(shown):
            notes.append(f"The table leaves out {hidden:,} parameters: see params and std_err.")
        return Report(repr(self.model), self._facts(), table.loc[shown], notes)

    def update(self, new_data: Any, **data: Any) -> NoReturn:
        """Refused: only the filter of one series can be carried on."""
        raise InputError(
            f"update takes the fit of one series, and this is {self.model!r}. To carry these "
            "estimates on through later rows, fit the longer table with fixed=fit.params."
        )

    def plot(self, *, annualize: float | None = None) -> "Figure":
        """Draw the conditional volatilities and correlations, and return the figure.

        Args:
            annualize: Periods a year, such as 252, by whose root to scale the volatility.
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        labels = self._state.layout.labels
        first, second = np.triu_indices(len(labels), 1)
        names = [f"{labels[i]}, {labels[j]}" for i, j in zip(first, second, strict=True)]
        pairs = pd.DataFrame(
            self._on_index(self._state.correlation_matrices()[:, first, second]),
            self._y.index,
            names,
        )
        return correlation_plots.volatilities_and_correlations(
            self.conditional_volatility, pairs, repr(self.model), annualize
        )

    def _shown(self) -> list[str]:
        """The parameters in a summary: all, or the most telling if there are too many."""
        fixed, entries = set(self._fixed), self._state.layout.entries
        shown = list(entries)
        if len(shown) > _MOST_ROWS // 2:
            shown = [name for name in shown if name not in fixed] or shown
        if len(shown) > _MOST_ROWS:
            shown = [name for name in shown if entries[name].block != "rho"] or shown
        if len(shown) > 2 * _MOST_ROWS:
            shown = [name for name in shown if not entries[name].place] or shown[:_MOST_ROWS]
        return shown

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Series", f"{len(self._y.columns):,}"), *super()._facts()]
        if isinstance(self.model, DCC):
            facts.append(("Persistence, a + b", figure(self.persistence)))
        return facts

    def _notes(self) -> list[str]:
        notes = [
            f"Standard errors: {KINDS[self.covariance]} in the first step. Those of the "
            "correlations allow for the error in that step."
        ]
        if not self.converged:
            notes.append(f"Status: {self.status}. Do not rely on the table.")
        own = [np.flatnonzero(np.isfinite(column)) for column in self._state.first.resid.T]
        if lost := lost_rows(self._y, own):
            notes.append(lost)
        if self._fixed:
            notes.append(f"Fixed: {_listed(self._fixed, ', ')}.")
        if self.active_constraints:
            notes.append(
                f"Active constraints: {_listed(self.active_constraints, '; ')}. Standard errors "
                "take these as known, and the usual tests do not hold at a binding inequality."
            )
        if self._state.second.unidentified:
            notes.append("Unidentified: b. With a = 0 the correlations are constant, as in CCC.")
        fits = self._state.first.fits
        if silent := [
            str(name) for name, x in fits.items() if caveats.has_arbitrary_decay(state_of(x))
        ]:
            notes.append(
                f"The shocks have no effect on the variance of {_listed(silent, ', ')}, so its "
                "decay and its intercept are unidentified."
            )
        if doubtful := [str(k) for k, x in fits.items() if _has_caveat(x)]:
            notes.append(f"Read the notes in the summary of the margin {_listed(doubtful, ', ')}.")
        notes += dict.fromkeys(note for x in fits.values() for note in state_of(x).model.caveats)
        for group in self._state.first.groups:
            if group.num_params and np.isnan(group.sensitivity.covariance).all():
                notes.append(
                    f"The estimates for {group.subject} have no errors, and count as known."
                )
        return notes

    @cached_property
    def _influence(self) -> Floats:
        return self._state.second.influence(self._state.first.groups)[
            :, : len(self._state.second_step_names)
        ]

    @property
    def _binding_inequalities(self) -> list[str]:
        return [label for label in self.active_constraints if ">=" in label or "<=" in label]

    @property
    def _by_step(self) -> list[str]:
        return [*self._state.first_step_params, *self._state.second_step_names]

    def _column(self, argument: str, name: Hashable) -> int:
        labels = self._state.layout.labels
        if str(name) not in labels:
            raise InputError(f"{argument}={name!r} is not a series. {suggest(name, labels)}")
        return labels.index(str(name))

    def _on_index(self, values: Floats) -> Floats:
        return on_rows(values, self._state.second.rows, len(self._y.index), np.nan)

    def _stacked(self, matrices: Floats) -> pd.DataFrame:
        dates, columns = self._y.index[self._state.second.rows], self._y.columns
        index = pd.MultiIndex.from_product([dates.to_flat_index(), columns.to_flat_index()])
        return pd.DataFrame(matrices.reshape(-1, len(columns)), index, columns, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._y.index, self._y.columns, copy=True)

    def _record(self) -> dict[str, Any]:
        return multi_saving.record_of(self._state)

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        return cls(multi_saving.restore_state(record, model))


def names_by_margin(fit: MultiFit) -> dict[Hashable, list[str]]:
    """Return the full names of the parameters of each series that has a ``Fit`` of its own."""
    pairs = zip(fit._state.first.fits, fit._state.first.groups, strict=False)
    return {series: list(group.params) for series, group in pairs}


def values_by_full_name(fit: MultiFit, argument: str, given: object) -> dict[str, Any]:
    """Read an argument such as ``fixed``, in which a name without its series stands for all."""
    return fit._state.layout.read(argument, given)


def _has_caveat(margin: Fit) -> bool:
    state = state_of(margin)
    return bool(state.solution.status[0] < Status.CONVERGED or caveats.of_fit(state))


def _listed(items: list[str], separator: str) -> str:
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return separator.join(items[:_MOST_LISTED]) + more
