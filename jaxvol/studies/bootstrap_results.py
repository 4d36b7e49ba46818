"""``Bootstrap``, which turns a bootstrap's draws into standard errors and intervals."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import DataLike, Floats
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.plots import figures
from jaxvol.results.derived import saved_as_call
from jaxvol.results.draw_forecasts import ParameterDraws
from jaxvol.results.forecast_parts import PATHS
from jaxvol.results.predictive_forecast import PredictiveForecast
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved, record_of_result, restore_result
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.studies.parameter_functions import ParameterFunction
from jaxvol.studies.replications import Replications
from jaxvol.studies.scaled_draws import ScaledDraws, read_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Bootstrap(Saved):
    """The draws of ``bootstrap``, or of a function of the parameters after ``apply``.

    Standard errors and intervals use the draws that converged, and divide their deviations from
    the estimate by ``weight_spread``.

    Attributes
    ----------
    fit : Fit
        The fit that was bootstrapped.
    params : pandas.Series
        Its estimates, or after ``apply`` the function of them.
    estimates : pandas.DataFrame
        The raw draws, one a row. A failed one has its best point, or NaN if it has none.
    std_err : pandas.Series
        The standard deviation of the scaled draws.
    converged, status : pandas.Series
        Whether each draw is certified, and how it ended in words.
    scheme : str
        The scheme's name, or ``"own weights"``.
    weight_spread : float
        The standard deviation of the weights. It is 1 for the residual scheme.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> draws = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0)
    >>> draws.estimates.shape
    (49, 4)
    >>> draws.conf_int(0.1).round(2)
              lower  upper
    mu        -0.06   0.05
    omega      0.02   0.06
    alpha[1]   0.08   0.12
    beta[1]    0.87   0.91
    """

    _interval_note = "Percentile intervals, over the draws that converged."

    def __init__(
        self,
        fit: Fit,
        scheme: str,
        weight_spread: float,
        replications: Replications,
        covariances: Callable[[], Floats],
        table: pd.DataFrame | None = None,
    ) -> None:
        """Present the draws of k quantities, which by default are the fit's parameters.

        ``table`` has shape (1 + draws, k), and ``covariances()`` has shape (1 + draws, k, k). In
        both, the estimate comes first and the draws follow.
        """
        self.fit, self.scheme, self.weight_spread = fit, scheme, weight_spread
        self._replications, self._covariances = replications, covariances
        self.converged, self.status = replications.outcomes("draw")
        if table is None:
            points = np.vstack([fit.params, replications.values])
            table = pd.DataFrame(points, columns=fit.params.index)
        self._points = table.to_numpy()
        self.params = table.iloc[0].rename("params")
        self.estimates = table.iloc[1:].set_axis(self.converged.index)

    @property
    def std_err(self) -> "pd.Series[float]":
        """The standard deviation of the scaled draws."""
        return pd.Series(self._scaled.std_err, self.params.index, name="std_err")

    def conf_int(self, alpha: float = 0.05, *, kind: str = "percentile") -> pd.DataFrame:
        """Return bootstrap confidence intervals of coverage ``1 - alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses.
        kind : {"percentile", "basic", "studentized"}, default "percentile"
            ``"percentile"`` adds the deviations' quantiles to the estimate, and ``"basic"``
            subtracts them. ``"studentized"`` subtracts them after dividing each deviation by its
            draw's standard error and multiplying by the estimate's. The first such call runs the
            draws again to find those.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``, with one row a parameter. They are NaN for a
            quantity that is not finite in some converged draw.
        """
        tail, kind = read_interval(alpha, kind)
        covariances = self._covariances() if kind == "studentized" else None
        ends = self._scaled.interval(tail, kind, covariances)
        return pd.DataFrame(ends, self.params.index, ["lower", "upper"])

    def apply(self, function: str | Callable[[dict[str, Array]], object]) -> "Bootstrap":
        """Bootstrap a function of the parameters, by applying it to each raw draw.

        Parameters
        ----------
        function : "persistence" or callable
            A function takes the parameters as a dict by name, and is written with ``jax.numpy``.
            It returns a number, a vector or a dict of numbers.

        Returns
        -------
        Bootstrap
            The same draws, with the function's results in place of the parameters.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> draws = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0)
        >>> total = draws.apply(lambda p: {"sum": p["alpha[1]"] + p["beta[1]"]})
        >>> total.conf_int(0.1).round(2)
             lower  upper
        sum   0.98    1.0
        """
        mapped = ParameterFunction(function, self.params.index, lambda: state_of(self.fit).problem)
        covariances = partial(mapped.covariances, self._points, self._covariances)
        table = mapped.table(self._points)
        return Bootstrap(
            self.fit, self.scheme, self.weight_spread, self._replications, covariances, table
        )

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
        reps: int = PATHS,
        seed: int = 0,
    ) -> PredictiveForecast:
        """Forecast from the draws that converged, so as to allow for the error in the estimates.

        The deviation of each draw's forecast from the fit's is divided by ``weight_spread``. The
        draws are those of the parameters, whether or not ``apply`` has been called.

        Parameters
        ----------
        horizon, method, mean_x, variance_x, dt, reps, seed
            As in ``Fit.forecast``.

        Returns
        -------
        PredictiveForecast
            A ``Forecast`` that also has ``value_at_risk_interval``.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> draws = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0)
        >>> draws.forecast().value_at_risk_interval(0.01, 0.1).round(2)
              lower  upper
        step
        1      2.02   2.49
        """
        if not isinstance(self.fit, Fit):
            raise InputError(
                "Only the bootstrap of one series can be forecast. Call forecast on the fit, which "
                "takes the estimates as known."
            )
        converged = self._replications.converged
        draws = ParameterDraws(
            self._replications.values[converged],
            self.weight_spread,
            f"bootstrap draws ({self.scheme})",
            int((~converged).sum()),
            tuple(self._bound_notes()),
        )
        return PredictiveForecast(
            self.fit,
            draws,
            horizon,
            method=method,
            mean_x=mean_x,
            variance_x=variance_x,
            dt=dt,
            reps=reps,
            seed=seed,
        )

    def summary(self) -> Report:
        """Tabulate the estimates, their bootstrap standard errors and 95% percentile intervals.

        Returns
        -------
        Report
            The table, with the scheme and the number of draws that failed.
        """
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table = pd.DataFrame({"estimate": self.params, "std. error": self.std_err}).join(interval)
        facts = [
            ("Scheme", self.scheme),
            ("Spread of the weights", f"{self.weight_spread:.4f}"),
            ("Draws", f"{len(self.converged):,}"),
            ("Failed", f"{(~self.converged).sum():,}"),
        ]
        notes = [self._interval_note, *self._replications.remarks(), *self._caveats()]
        notes += self._bound_notes()
        if table["std. error"].isna().any() and self.converged.sum() > 1:
            notes.append("A dash marks a quantity that is not finite in some draws.")
        return Report(self._title, facts, table, notes)

    def plot(self) -> "Figure":
        """Draw a histogram of each parameter's scaled draws, with its estimate marked.

        Returns
        -------
        matplotlib.figure.Figure
            One panel a parameter.
        """
        title = f"{self._title}: {self.converged.sum():,} of {len(self.converged):,} draws"
        return figures.histograms(self._deviations() + self.params, self.params, "Estimate", title)

    @property
    def _title(self) -> str:
        return f"Bootstrap of {state_of(self.fit).model!r} by the {self.fit.method} method"

    @property
    def _scaled(self) -> ScaledDraws:
        return ScaledDraws(self._points, self._replications.converged, self.weight_spread)

    def _caveats(self) -> list[str]:
        """Return what every summary says of the model."""
        return list(state_of(self.fit).estimator.model_caveats)

    def _binding_inequalities(self) -> list[str]:
        """Return the inequalities on which the estimate lies."""
        return state_of(self.fit).binding_inequalities

    def _bound_notes(self) -> list[str]:
        """Return a note if the estimate lies on a bound."""
        bounds = "; ".join(self._binding_inequalities())
        return [f"The estimate lies on a bound ({bounds}): this is unreliable."] if bounds else []

    def _deviations(self) -> pd.DataFrame:
        """Return each converged draw's scaled deviation from the estimate, or NaN if not finite."""
        return pd.DataFrame(self._scaled.deviations, columns=self.params.index)

    def _record(self) -> Record:
        return {
            "fit": record_of_result(self.fit),
            "scheme": self.scheme,
            "weight_spread": self.weight_spread,
            "records": self._replications.to_record(),
            "names": self.params.index,
            "points": self._points,
            "covariances": self._covariances(),
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(
            restore_result(Fit, record["fit"], model),
            record["scheme"],
            record["weight_spread"],
            Replications.from_record(record["records"]),
            covariances=partial(np.asarray, record["covariances"]),
            table=pd.DataFrame(record["points"], columns=record["names"]),
        )
