"""The part of a ``MultiFit`` that comes from its filter: series, correlations and forecasts."""

import copy
from collections.abc import Hashable
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.long_tables import several_series
from jaxvol.errors import ConvergenceWarning, InputError, suggest, warn
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.carrying_on import carried_on, warn_of_collapse
from jaxvol.multivariate.first_step import on_rows
from jaxvol.multivariate.joint_forecast import forecast_together
from jaxvol.multivariate.later_rows import extended_table
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.plots import correlation_plots
from jaxvol.results.derived import saved_as_call
from jaxvol.results.single_fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MultiFiltered:
    """The members of ``MultiFit`` that run the model's filter at the estimates.

    They cover the fitted data, and any that ``update`` has added.
    """

    model: MultivariateModel
    converged: bool
    status: str
    # The state of the fitted sample, and the same carried on through any later rows.
    _state: TwoStepState
    _seen: TwoStepState

    @property
    def margins(self) -> dict[Hashable, Fit]:
        """Each series' own ``Fit``, by its name. A ``MultiLogGARCH`` or a ``BEKK`` raises."""
        if not self._seen.first.fits:
            raise InputError(
                f"The equations of {self.model!r} are fitted jointly, so no series has a Fit of "
                "its own. Read params and conditional_volatility."
            )
        return dict(self._seen.first.fits)

    @property
    def resid(self) -> pd.DataFrame:
        """The data less their conditional mean, on the input's index and columns."""
        return self._frame(self._seen.first.resid)

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """Each series' conditional standard deviation, on the input's index and columns."""
        return self._frame(self._seen.first.volatility)

    @property
    def std_resid(self) -> pd.DataFrame:
        """The residuals over the conditional volatility. They are still correlated."""
        return self._frame(self._seen.std_resid)

    @property
    def conditional_correlation(self) -> pd.DataFrame:
        """The correlation matrices of the rows that all series have: ``.loc[date]`` gives one."""
        return self._stacked(self._seen.correlation_matrices())

    @property
    def conditional_covariance(self) -> pd.DataFrame:
        """The covariance matrices of the rows that all series have: ``.loc[date]`` gives one."""
        sigma = self._seen.first.volatility[self._seen.second.rows]
        return self._stacked(
            self._seen.correlation_matrices() * (sigma[:, None] * sigma[..., None])
        )

    def correlation(self, first: Hashable, second: Hashable) -> "pd.Series[float]":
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
        values = self._on_input_rows(self._seen.second.matrices(pair)[:, 0, 1])
        return pd.Series(values, self._seen.panel.y.index, name=f"{first}, {second}")

    @saved_as_call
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
        method : {"auto", "exact", "simulation", "historical"}, default "auto"
            ``"simulation"`` draws errors from the model's distributions, and ``"historical"``
            resamples rows of the standardised residuals. ``"auto"`` is the first if the fit assumed
            those distributions, and otherwise the second. Only BEKK has ``"exact"``.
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
            ``method`` is ``"exact"`` and the model is not a BEKK.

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
        return forecast_together(self._state, self._seen, horizon, method, given, reps, seed)

    @explains_keywords
    def update(
        self,
        new_data: DataLike,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
        missing: str = "raise",
        id: Hashable | None = None,
    ) -> Self:
        """Carry the variances and correlations on through later rows, with no new estimation.

        Parameters
        ----------
        new_data : array_like
            The rows after the last, which may repeat the earlier data. Columns with names are
            matched by name, and others by position. One row may be a vector, or a row of a frame.
        mean_x, variance_x, dt : array_like, optional
            The regressors and time gaps of those rows, as in ``fit``.
        missing : {"raise", "drop"}, default "raise"
            ``"drop"`` skips a gap as ``fit`` does: a margin skips its own, and the correlations and
            a log model skip the whole row. Trailing gaps are always trimmed.
        id : hashable, optional
            The column that names the series, if ``new_data`` is a long table, as in ``fit``.

        Returns
        -------
        MultiFit
            A copy whose series, correlations, plots and forecasts include the new rows. The
            estimates, the start-up, ``rho`` and all that describes the likelihood stay those of the
            fitted sample.

        Raises
        ------
        InputError
            If the columns are not the fit's, repeated rows have changed, or the fit's regressors
            are missing for the new ones.

        Warns
        -----
        DataWarning
            If a variance collapses, turns negative or overflows on the new rows.

        Examples
        --------
        >>> import jaxvol as jv
        >>> model = jv.DCC(jv.GARCH())
        >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "a": 0.05, "b": 0.9}
        >>> truth["rho"] = [[1, 0.5], [0.5, 1]]
        >>> returns = jv.simulate(model, truth, 1500, seed=0).to_frame()
        >>> fit = jv.fit(model, returns[:-10])
        >>> today = fit.update(returns[-10:])
        >>> len(today.resid) - len(fit.resid), today.params.equals(fit.params)
        (10, True)
        >>> today.correlation(0, 1).tail(3).round(2).tolist()
        [0.21, 0.16, 0.13]
        """
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        if id is not None:
            table = several_series("new_data", new_data, id).require_readable()
            new_data = pd.DataFrame(table.values, table.index, table.columns)
        whole_rows = not isinstance(self._state.layout.margins, list)
        panel = extended_table(self._seen.panel, new_data, given, missing, whole_rows=whole_rows)
        updated = copy.copy(self)
        updated._seen = carried_on(self._state, panel)
        warn_of_collapse(self._state, updated._seen)
        return updated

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
        labels = self._seen.layout.labels
        first, second = np.triu_indices(len(labels), 1)
        names = [f"{labels[i]}, {labels[j]}" for i, j in zip(first, second, strict=True)]
        pairs = pd.DataFrame(
            self._on_input_rows(self._seen.correlation_matrices()[:, first, second]),
            self._seen.panel.y.index,
            names,
        )
        return correlation_plots.volatilities_and_correlations(
            self.conditional_volatility, pairs, repr(self.model), annualize
        )

    def _column(self, argument: str, name: Hashable) -> int:
        """Return the number of the series that the user named in ``argument``."""
        labels = self._seen.layout.labels
        if str(name) not in labels:
            raise InputError(f"{argument}={name!r} is not a series. {suggest(name, labels)}")
        return labels.index(str(name))

    def _on_input_rows(self, values: Floats) -> Floats:
        """Place values of the rows that all series have on the input's rows, with NaN between."""
        return on_rows(values, self._seen.second.rows, len(self._seen.panel.y.index), np.nan)

    def _stacked(self, matrices: Floats) -> pd.DataFrame:
        """Stack matrices of shape (rows, n, n) in a frame indexed by date and series."""
        y = self._seen.panel.y
        dates, columns = y.index[self._seen.second.rows], y.columns
        index = pd.MultiIndex.from_product([dates.to_flat_index(), columns.to_flat_index()])
        return pd.DataFrame(matrices.reshape(-1, len(columns)), index, columns, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._seen.panel.y.index, self._seen.panel.y.columns, copy=True)
