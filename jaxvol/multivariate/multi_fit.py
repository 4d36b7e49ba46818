"""The result of fitting several series together."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import ConvergenceWarning, InputError, suggest, warn
from jaxvol.estimators import caveats
from jaxvol.io.saved_keys import Record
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

    A series' parameters carry its name, as in ``DAX.omega``. Correlations are ``rho[DAX,CAC]``, and
    DCC adds ``a`` and ``b``. In ``fixed``, ``start`` and ``bounds``, a name without its series,
    such as ``omega``, stands for all series. Standard errors are computed when first read.

    Attributes
    ----------
    model : CCC, DCC, MultiLogGARCH or MultiLogARCH
        The model.
    params : pandas.Series
        The estimates, in the units of the data.
    loglikelihood : float
        The joint normal log-likelihood of the residuals, with all constants.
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

    @property
    def margins(self) -> dict[Hashable, Fit]:
        """Each series' own ``Fit``, by its name. A ``MultiLogGARCH`` has none, and raises."""
        if not self._state.first.fits:
            raise InputError(
                f"The equations of {self.model!r} are fitted jointly, so no series has a Fit of "
                "its own. Read params and conditional_volatility."
            )
        return dict(self._state.first.fits)

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates of both steps, with active constraints held as they are.

        Between parameters that were fitted separately it exists only under ``covariance="robust"``,
        and is otherwise NaN.
        """
        groups, names = self._state.first.groups, self.params.index
        checks.fits_in_memory("param_cov", 24 * len(names) ** 2, "Use std_err.")
        influence = np.hstack(
            [*(group.sensitivity.influence for group in groups), self._second_step_influence]
        )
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

        Those of the correlations, a and b allow for the error in the first step.
        """
        variances = [np.diag(group.sensitivity.covariance) for group in self._state.first.groups]
        variances.append(
            np.einsum("tk,tk->k", self._second_step_influence, self._second_step_influence)
        )
        errors = pd.Series(np.sqrt(np.concatenate(variances)), self._names_by_step, name="std_err")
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
        """The covariance matrices of the rows that all series have: ``.loc[date]`` gives one."""
        sigma = self._state.first.volatility[self._state.second.rows]
        return self._stacked(
            self._state.correlation_matrices() * (sigma[:, None] * sigma[..., None])
        )

    def correlation(self, first: Hashable, second: Hashable) -> "Numbers":
        """Return the conditional correlation of two series through time.

        Parameters
        ----------
        first, second : hashable
            The names of the two series.

        Returns
        -------
        pandas.Series
            The correlation on the input's index, with NaN in a row that any series lacks.

        Raises
        ------
        InputError
            If a name is not that of a series.
        """
        pair = [self._column("first", first), self._column("second", second)]
        values = self._on_input_rows(self._state.second.matrices(pair)[:, 0, 1])
        return pd.Series(values, self._y.index, name=f"{first}, {second}")

    @explains_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
        reps: int = 10_000,
        seed: int = 0,
    ) -> MultiForecast:
        """Forecast the covariance matrices and portfolios' risk, taking the estimates as known.

        Parameters
        ----------
        horizon : int, default 1
            How many steps to forecast.
        method : {"auto", "simulation", "historical"}, default "auto"
            ``"simulation"`` draws errors from the model's distributions, and ``"historical"``
            resamples rows of the standardised residuals. ``"auto"`` is the first if the fit assumed
            those distributions, and otherwise the second.
        mean_x, variance_x : array_like, optional
            The regressors of the coming steps, one row each. From dated ones, the rows after the
            last observation are taken.
        dt : float or array_like, optional
            The coming time gaps. If the fit's are all equal, they go on by default.
        reps : int, default 10000
            The number of simulated paths.
        seed : int, default 0
            The seed of the paths.

        Returns
        -------
        MultiForecast
            The joint distribution of the coming observations. Its docstring has an example.

        Raises
        ------
        InputError
            If the series do not end on the same row, a margin is not driven by one error a step, or
            ``method`` is ``"exact"``, since correlations have no formula beyond one step.

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge.
        DataWarning
            If errors with the margins' distributions cannot have the model's correlations.
        """
        if not self.converged:
            warn(
                f"This forecast is from a fit that did not converge ({self.status}).",
                ConvergenceWarning,
            )
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        return forecast_together(self._state, horizon, method, given, reps, seed)

    def summary(self) -> Report:
        """Tabulate the estimates and their standard errors, with anything that qualifies them.

        Returns
        -------
        Report
            The table and its notes. A long table leaves out the fixed parameters, then the
            correlations, and then the margins.
        """
        table = self._table()
        notes, shown = self._notes(), self._names_in_summary()
        if hidden := len(table) - len(shown):
            notes.append(f"The table leaves out {hidden:,} parameters: see params and std_err.")
        return Report(repr(self.model), self._facts(), table.loc[shown], notes)

    def update(self, new_data: object, **data: object) -> NoReturn:
        """Refuse to add observations, since only the filter of one series can be carried on.

        To carry the estimates through later rows, fit the longer table with ``fixed=fit.params``.

        Parameters
        ----------
        new_data, **data
            The arguments of ``Fit.update``.

        Raises
        ------
        InputError
            Always.
        """
        raise InputError(
            f"update takes the fit of one series, and this is {self.model!r}. To carry these "
            "estimates on through later rows, fit the longer table with fixed=fit.params."
        )

    def plot(self, *, annualize: float | None = None) -> "Figure":
        """Draw the conditional volatilities and correlations.

        Parameters
        ----------
        annualize : float, optional
            The periods in a year, such as 252, by whose root to scale the volatility.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        labels = self._state.layout.labels
        first, second = np.triu_indices(len(labels), 1)
        names = [f"{labels[i]}, {labels[j]}" for i, j in zip(first, second, strict=True)]
        pairs = pd.DataFrame(
            self._on_input_rows(self._state.correlation_matrices()[:, first, second]),
            self._y.index,
            names,
        )
        return correlation_plots.volatilities_and_correlations(
            self.conditional_volatility, pairs, repr(self.model), annualize
        )

    def _names_in_summary(self) -> list[str]:
        """List the parameters in a summary: all, or the most telling if there are too many."""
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
        """List what a reader of the summary must know to interpret its table."""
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
        estimators = (state_of(margin).estimator for margin in fits.values())
        notes += dict.fromkeys(note for x in estimators for note in x.model_caveats)
        for group in self._state.first.groups:
            if group.num_params and np.isnan(group.sensitivity.covariance).all():
                notes.append(
                    f"The estimates for {group.subject} have no errors, and count as known."
                )
        return notes

    @cached_property
    def _second_step_influence(self) -> Floats:
        """Each input row's share in the error of the second step's estimates, one a column."""
        return self._state.second.influence(self._state.first.groups)[
            :, : len(self._state.second_step_names)
        ]

    @property
    def _binding_inequalities(self) -> list[str]:
        """The active constraints that are inequalities, which ``wald_test`` allows for."""
        return [label for label in self.active_constraints if ">=" in label or "<=" in label]

    @property
    def _names_by_step(self) -> list[str]:
        """The parameters' names in the order of estimation, which the influence functions have."""
        return [*self._state.first_step_params, *self._state.second_step_names]

    def _column(self, argument: str, name: Hashable) -> int:
        """Return the number of the series that the user named in ``argument``."""
        labels = self._state.layout.labels
        if str(name) not in labels:
            raise InputError(f"{argument}={name!r} is not a series. {suggest(name, labels)}")
        return labels.index(str(name))

    def _on_input_rows(self, values: Floats) -> Floats:
        """Place values of the rows that all series have on the input's rows, with NaN between."""
        return on_rows(values, self._state.second.rows, len(self._y.index), np.nan)

    def _stacked(self, matrices: Floats) -> pd.DataFrame:
        """Stack matrices of shape (rows, n, n) in a frame indexed by date and series."""
        dates, columns = self._y.index[self._state.second.rows], self._y.columns
        index = pd.MultiIndex.from_product([dates.to_flat_index(), columns.to_flat_index()])
        return pd.DataFrame(matrices.reshape(-1, len(columns)), index, columns, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._y.index, self._y.columns, copy=True)

    def _record(self) -> Record:
        return multi_saving.record_of(self._state)

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(multi_saving.restore_state(record, model))


def names_by_margin(fit: MultiFit) -> dict[Hashable, list[str]]:
    """Return the full names of the parameters of each series that has a ``Fit`` of its own."""
    pairs = zip(fit._state.first.fits, fit._state.first.groups, strict=False)
    return {series: list(group.params) for series, group in pairs}


def values_by_full_name(fit: MultiFit, argument: str, given: object) -> dict[str, object]:
    """Read an argument such as ``fixed``, in which a name without its series stands for all."""
    return fit._state.layout.read(argument, given)


def _has_caveat(margin: Fit) -> bool:
    """Whether a margin's own summary has a note that qualifies its estimates."""
    state = state_of(margin)
    return bool(state.solution.status[0] < Status.CONVERGED or caveats.of_fit(state))


def _listed(items: list[str], separator: str) -> str:
    """Join the first few items, and count the rest."""
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return separator.join(items[:_MOST_LISTED]) + more
