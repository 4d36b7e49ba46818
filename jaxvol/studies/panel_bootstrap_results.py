"""``PanelBootstrap``, which lays out the draws of many series with one column a series."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import deepcopy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.tables import column_number
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.io.saved_keys import Record
from jaxvol.results.derived import saved_as_call
from jaxvol.results.forecast_parts import PATHS, read_options
from jaxvol.results.panel_fit import PanelFit, panel_state
from jaxvol.results.predictive_forecast import PredictiveForecast
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved, record_of_result, restore_result
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.panel_predictive import PanelPredictiveForecast, under_each
from jaxvol.studies.parameter_functions import ParameterFunction
from jaxvol.studies.replications import Replications
from jaxvol.studies.scaled_draws import ScaledDraws, read_interval

# Given the place of a bootstrapped series, or None for all, it returns a function that finds the
# covariance matrices of the estimates and the draws, of shape (series, 1 + draws, k, k).
Covariances = Callable[[int | None], Callable[[], Floats]]

_SKIPPED = "skipped"


class PanelBootstrap(Saved):
    """The draws of every series of a panel, as ``bootstrap`` returns them for a ``PanelFit``.

    ``result[name]`` is the ``Bootstrap`` of one series, and iterating gives the names. Every table
    has the series in its columns, so that ``result.std_err[name]`` is ``result[name].std_err``.
    ``PanelFit`` has one row a series, so compare with its ``std_err.T``.

    Attributes
    ----------
    fit : PanelFit
        The fits that were bootstrapped.
    params, std_err : pandas.DataFrame
        The estimates and their bootstrap standard errors, with one row a parameter.
    estimates : pandas.DataFrame
        The raw draws, one a row. The columns are labelled by the series and then the parameter.
    converged, status : pandas.DataFrame
        Whether each draw is certified, and how it ended in words, with one row a draw.
    skipped : pandas.Series
        The reason for each series that was not bootstrapped, and so has NaN in every table.
    scheme : str
        The scheme's name, or ``"own weights"``.
    weight_spread : pandas.Series
        The standard deviation of each series' weights.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fits = jv.fit_many(jv.GARCH(), {"whole": returns, "early": returns[:600]})
    >>> draws = jv.bootstrap(fits, draws=49, seed=0)
    >>> draws.std_err.round(2)
              whole  early
    mu         0.04   0.05
    omega      0.01   0.03
    alpha[1]   0.01   0.02
    beta[1]    0.01   0.02
    >>> draws["whole"].estimates.shape
    (49, 4)
    """

    def __init__(
        self,
        fit: PanelFit,
        scheme: str,
        spreads: Floats,
        skipped: Mapping[int, str],
        replications: Replications,
        covariances: Covariances,
        quantities: tuple[pd.Index, Floats] | None = None,
    ) -> None:
        """Present the draws of k quantities, which by default are the fits' parameters.

        ``spreads`` has an entry for every series, and ``skipped`` has reasons by column.
        ``replications`` holds the draws of the n other series in turn. ``quantities`` has the k
        names, and the estimates followed by the draws, of shape (n, 1 + draws, k).
        """
        self.fit, self.scheme, self._names = fit, scheme, fit.params.index
        self._skipped, self._replications = dict(skipped), replications
        self._covariances = covariances
        self._columns = np.setdiff1d(np.arange(len(self._names)), list(skipped))
        self._converged = replications.converged.reshape(len(self._columns), -1)
        self._draws = pd.RangeIndex(self._converged.shape[1], name="draw")
        if quantities is None:
            estimates = fit.params.to_numpy()[self._columns, None]
            draws = replications.values.reshape(*self._converged.shape, -1)
            quantities = fit.params.columns, np.concatenate([estimates, draws], axis=1)
        self._labels: pd.Index = quantities[0]
        self._points, self._spreads = quantities[1], spreads
        self.params = self._frame(self._points[:, 0], self._labels)
        self.weight_spread = pd.Series(spreads, self._names, name="weight_spread", copy=True)
        reasons = list(skipped.values())
        self.skipped = pd.Series(reasons, self._names[list(skipped)], str, name="skipped")

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The raw draws: ``estimates[name]`` has one row a draw and one column a parameter."""
        return self._frame(self._points[:, 1:], self._draws, self._labels)

    @cached_property
    def converged(self) -> pd.DataFrame:
        """Whether each draw is certified, with one row a draw. A skipped series has False."""
        return self._frame(self._converged, self._draws) == 1

    @cached_property
    def status(self) -> pd.DataFrame:
        """How each draw ended, with one row a draw. A skipped series has ``"skipped"``."""
        words = np.array([*self._replications.statuses.tolist(), _SKIPPED], object)
        codes = np.full((len(self), len(self._draws)), len(words) - 1)
        codes[self._columns] = self._replications.codes.reshape(self._converged.shape)
        return pd.DataFrame(words[codes.T], self._draws, self._names, object)

    @property
    def std_err(self) -> pd.DataFrame:
        """The standard deviations of the scaled draws, with one row a parameter."""
        return self._frame(np.array([draws.std_err for draws in self._scaled()]), self._labels)

    def conf_int(self, alpha: float = 0.05, *, kind: str = "percentile") -> pd.DataFrame:
        """Return each series' bootstrap confidence intervals of coverage ``1 - alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses.
        kind : {"percentile", "basic", "studentized"}, default "percentile"
            As in ``Bootstrap.conf_int``.

        Returns
        -------
        pandas.DataFrame
            One row a parameter. Each series has the columns ``lower`` and ``upper`` under its name.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fits = jv.fit_many(jv.GARCH(), {"whole": returns, "early": returns[:600]})
        >>> jv.bootstrap(fits, draws=49, seed=0).conf_int(0.1)["whole"].round(2)
                  lower  upper
        mu        -0.06   0.05
        omega      0.02   0.06
        alpha[1]   0.08   0.12
        beta[1]    0.87   0.91
        """
        tail, kind = read_interval(alpha, kind)
        covariances = self._covariances(None)() if kind == "studentized" else None
        ends = [
            draws.interval(tail, kind, None if covariances is None else covariances[place])
            for place, draws in enumerate(self._scaled())
        ]
        return self._frame(np.array(ends), self._labels, pd.Index(["lower", "upper"]))

    def apply(self, function: str | Callable[[dict[str, Array]], object]) -> "PanelBootstrap":
        """Bootstrap a function of the parameters, by applying it to each raw draw of each series.

        Parameters
        ----------
        function : "persistence" or callable
            As in ``Bootstrap.apply``.

        Returns
        -------
        PanelBootstrap
            The same draws, with the function's results in place of the parameters.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fits = jv.fit_many(jv.GARCH(), {"whole": returns, "early": returns[:600]})
        >>> jv.bootstrap(fits, draws=49, seed=0).apply("persistence").params.round(2)
                     whole  early
        persistence   0.99   0.97
        """
        mapped = ParameterFunction(function, self._labels, lambda: panel_state(self.fit).problem)
        table = mapped.table(self._points)
        points = table.to_numpy().reshape(*self._points.shape[:2], -1)
        return PanelBootstrap(
            self.fit,
            self.scheme,
            self._spreads,
            self._skipped,
            self._replications,
            partial(_delta_method, mapped, self._points, self._covariances),
            (table.columns, points),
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
    ) -> PanelPredictiveForecast:
        """Forecast each series from its draws, as ``Bootstrap.forecast`` does.

        Parameters
        ----------
        horizon, method, mean_x, variance_x, dt, reps, seed
            As in ``Fit.forecast``.

        Returns
        -------
        PanelPredictiveForecast
            Frames with one row a step and one column a series.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fits = jv.fit_many(jv.GARCH(), {"whole": returns, "early": returns[:600]})
        >>> ahead = jv.bootstrap(fits, draws=49, seed=0).forecast()
        >>> ahead.value_at_risk_interval(0.01, 0.1)["whole"].round(2)
              lower  upper
        step
        1      2.02   2.49
        """
        read_options(horizon, method, reps, seed)
        options = {"method": method, "reps": reps, "seed": seed}
        # A series is forecast again whenever it is asked for, so later changes must not reach it.
        options |= deepcopy({"mean_x": mean_x, "variance_x": variance_x, "dt": dt})
        title = repr(panel_state(self.fit).model)
        return PanelPredictiveForecast(
            title, self._names, self._skipped, partial(self._forecast_of, horizon, options)
        )

    def summary(self) -> Report:
        """Tabulate how the estimates and their bootstrap standard errors vary over the series.

        Returns
        -------
        Report
            The table, with the series that were skipped and the draws that failed.
        """
        state, errors = panel_state(self.fit), self.std_err
        table = {"median estimate": self.params.median(axis=1)}
        table |= {f"std. error, {q:.0%}": errors.quantile(q, axis=1) for q in (0.05, 0.5, 0.95)}
        facts = [
            ("Scheme", self.scheme),
            ("Series", f"{len(self):,}"),
            ("Draws of each", f"{len(self._draws):,}"),
            ("Failed draws", f"{(~self._converged).sum():,}"),
        ]
        notes = ["The table has quantiles over the series. Each uses its draws that converged."]
        if len(skipped := self.skipped):
            notes.append(
                f"{len(skipped):,} did not take part, such as {skipped.index[0]}: {skipped.iloc[0]}"
            )
        notes += [*self._replications.remarks(), *state.estimator.model_caveats]
        if bounded := series_on_bounds(state, self._columns):
            notes.append(bounded)
        if lacking := errors.iloc[:, self._columns].isna().any().sum():
            notes.append(f"{lacking:,} series lack a standard error, and are left out of its row.")
        title = f"Bootstrap of {state.model!r} by the {state.problem.method} method"
        return Report(title, facts, pd.DataFrame(table), notes)

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __getitem__(self, name: Hashable) -> Bootstrap:
        column = column_number(self._names, name)
        if column in self._skipped:
            raise InputError(f"{name!r} was not bootstrapped: {self._skipped[column]}")
        fit, place = self.fit[name], int(np.searchsorted(self._columns, column))
        whole, own = self._replications, np.arange(len(self._draws)) + place * len(self._draws)
        replications = whole._replace(
            values=whole.values[own],
            extras=whole.extras[own],
            converged=whole.converged[own],
            codes=whole.codes[own],
        )
        return Bootstrap(
            fit,
            self.scheme,
            float(self._spreads[column]),
            replications,
            partial(_first_series, self._covariances(place)),
            pd.DataFrame(self._points[place], columns=self._labels, copy=True),
        )

    def _forecast_of(
        self, horizon: int, options: Mapping[str, Any], name: Hashable
    ) -> PredictiveForecast:
        return self[name].forecast(horizon, **options)

    def _scaled(self) -> Iterator[ScaledDraws]:
        """Return the draws of each series that was bootstrapped."""
        return map(ScaledDraws, self._points, self._converged, self._spreads[self._columns])

    def _frame(
        self, values: np.typing.ArrayLike, index: pd.Index, inner: pd.Index | None = None
    ) -> pd.DataFrame:
        """Label values of shape (n, rows) or (n, rows, inner), with NaN for the skipped series."""
        whole = np.full((len(self), *np.shape(values)[1:]), np.nan)
        whole[self._columns] = values
        columns = self._names if inner is None else under_each(self._names, inner)
        return pd.DataFrame(whole.swapaxes(0, 1).reshape(len(index), -1), index, columns)

    def _record(self) -> Record:
        return {
            "fit": record_of_result(self.fit),
            "scheme": self.scheme,
            "weight_spread": self._spreads,
            "skipped": self._skipped,
            "records": self._replications.to_record(),
            "names": self._labels,
            "points": self._points,
            "covariances": self._covariances(None)(),
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(
            restore_result(PanelFit, record["fit"], model),
            record["scheme"],
            record["weight_spread"],
            record["skipped"],
            Replications.from_record(record["records"]),
            partial(_stored, record["covariances"]),
            (record["names"], record["points"]),
        )


def series_on_bounds(state: FittedState, columns: Positions) -> str:
    """Return a sentence on those of these series whose estimate is on a bound, or an empty one."""
    solution = state.solution.rows(columns)
    touches = ((solution.bounds != 0) & ~state.estimator.fixed).any(1) | solution.binding.any(1)
    found = {i: state.single(i).binding_inequalities for i in columns[touches].tolist()}
    if not (bounded := [i for i, bounds in found.items() if bounds]):
        return ""
    return (
        f"In {len(bounded):,} series the estimate lies on a bound, where the bootstrap is "
        f"unreliable. The first is {state.batch.panel.y.columns[bounded[0]]} "
        f"({'; '.join(found[bounded[0]])})."
    )


def _chosen(values: Floats, place: int | None) -> Floats:
    """Return an array that has the series first, or a copy of one series that keeps that axis."""
    return values if place is None else values[[place]]


def _stored(matrices: Floats, place: int | None) -> Callable[[], Floats]:
    return partial(np.asarray, _chosen(matrices, place))


def _delta_method(
    function: ParameterFunction, points: Floats, of_points: Covariances, place: int | None
) -> Callable[[], Floats]:
    return partial(function.covariances, _chosen(points, place), of_points(place))


def _first_series(covariances: Callable[[], Floats]) -> Floats:
    return np.asarray(covariances()[0])
