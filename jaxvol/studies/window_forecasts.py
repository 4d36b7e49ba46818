"""``WindowForecasts``: the forecasts that follow from the fitted windows of one series or many."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import Bools, DataLike, Floats, Positions
from jaxvol.data.calendars import next_dates
from jaxvol.data.continuation import needs_coming_values
from jaxvol.errors import ConvergenceWarning, InputError, warn
from jaxvol.filter import forecast_origin, forecast_origins
from jaxvol.filter.constraints import has_linearized
from jaxvol.filter.forecast_origins import Origins
from jaxvol.io.saved_keys import Record
from jaxvol.results import fit_records, forecast_parts, origin_figures, panel_filter
from jaxvol.results.forecast import Forecast
from jaxvol.results.forecast_moments import outlook
from jaxvol.runtime import schedule, threads
from jaxvol.runtime.devices import precision
from jaxvol.studies import window_origins
from jaxvol.studies.replications import Replications
from jaxvol.studies.rolled_series import RolledSeries
from jaxvol.studies.stacked_series import stack
from jaxvol.studies.windows import Windows


class Steps(NamedTuple):
    """The ``horizon``, ``reps`` and ``seed`` of ``rolling``."""

    horizon: int = 1
    reps: int = forecast_parts.PATHS
    seed: int = 0


class LastOrigins(NamedTuple):
    """Where the forecasts past the last date start.

    Attributes
    ----------
    columns, ends
        The panel's columns that have such a forecast, and the last row of each.
    origins
        Their origins.
    notes
        A sentence for each kind of series whose forecast is not from its own certified fit.
    """

    columns: Positions
    ends: Positions
    origins: Origins
    notes: list[str]


class WindowForecasts(RolledSeries):
    """The forecasts of a univariate model. In a panel, one series' origins follow another's.

    Attributes
    ----------
    job, steps
        The windows, and how far and by what paths to forecast from them.
    places
        The place, in the job's stacked series, of each of ``observed``.
    """

    def __init__(
        self,
        job: Windows,
        replications: Replications,
        sources: Positions | None,
        steps: Steps,
        moments: Floats | None = None,
    ) -> None:
        """Take the fitted windows, and compute the ``moments`` unless they are given.

        Without ``sources``, every date is forecast from the estimates of its own window.
        """
        self.job, self.replications, self.steps = job, replications, steps
        self.window, self.every, self.growing = job.window, job.every, job.growing
        self.model, self.horizon = job.batch.estimator.given_model, steps.horizon
        self._model, data = job.batch.problem.model, job.data
        self.title = repr(self._model)
        self.places = data.places(job.window, 1)
        self.observed = np.asarray(data.rows.y)[self.places]
        self.dates = job.batch.panel.y.index[data.positions[job.window - 1 : data.offsets[1]]]
        self.sources = self.own_fits if sources is None else sources
        self._rests_on_distribution = job.batch.estimator.rests_on_distribution
        has_density = self._model.error_law is not None or self._model.has_predictive_density
        self.resamples = not (has_density and self._rests_on_distribution)
        self.moments = self._compute_moments() if moments is None else moments

    @property
    def remaining(self) -> Positions:
        return self.job.ends(self.places) - self.places

    @property
    def own_fits(self) -> Positions:
        return np.searchsorted(self.job.origins, self.places, "right") - 1

    def single(self, series: int) -> "WindowForecasts":
        """Return the forecasts of one of the stacked series, with any tails that are known."""
        span = self.job.data.offsets[series : series + 2]
        dates = slice(*np.searchsorted(self.places, span))
        first, stop = np.searchsorted(self.job.origins, span)
        fits = self.replications.rows(slice(first, stop))
        sources, moments = self.sources[dates] - first, self.moments[dates]
        one = WindowForecasts(self.job.single(series), fits, sources, self.steps, moments)
        one.known_tails.update({key: tail[:, dates] for key, tail in self.known_tails.items()})
        return one

    def compute_tail(self, probability: float, method: str, step: int, cumulative: bool) -> Floats:
        if step == 1 and (method == "historical" or not self._model.has_predictive_density):
            mean, variance = self.moments[:, 0, :2].T
            errors = self._error_tails(probability, method)[:, self.sources]
            return np.asarray(mean + np.sqrt(variance) * errors)
        found, (_, reps, seed) = np.full((2, len(self.places)), np.nan), self.steps
        for dates, origins in self._origins(step, method):
            tails = origin_figures.tails(origins, probability, cumulative, reps, seed, step)
            found[:, dates] = tails[..., 0]
        return found

    def forecast(self, horizon: int, given: Mapping[str, DataLike | None]) -> Forecast:
        last, y, rows = self.last_origins(horizon, given), self.job.batch.panel.y, self.job.data
        past = pd.Series(rows.rows.y, y.index[rows.positions], float)
        found = outlook(last.origins.single(0), "auto", self.steps.reps, self.steps.seed)
        return Forecast(self.title, found, past, next_dates(y, last.ends[0], horizon))

    def last_origins(self, horizon: int, given: Mapping[str, DataLike | None]) -> LastOrigins:
        """Return the origin after each series' last row, and warn of any that is not its own fit's.

        ``given`` holds the coming regressors and time gaps.
        """
        job, data = self.job, self.job.data
        starts, params, fitted, certified = self._last_estimates
        usable = np.isfinite(params).all(axis=1)
        if not usable.any():
            raise InputError(
                "No window has estimates of every parameter, so there is no forecast past the last "
                "date. See status."
            )
        kinds = {
            "is from the last certified estimates": usable & (fitted != starts),
            "is from a fit that did not converge": usable & ~certified,
            "is missing, for want of estimates": ~usable,
        }
        names = [job.batch.panel.y.subject(column) for column in data.columns.tolist()]
        notes = [
            f"The forecast of {names[marked.argmax()]} past its last date {words}"
            + (f", and so are {marked.sum() - 1:,} more." if marked.sum() > 1 else ".")
            for words, marked in kinds.items()
            if marked.any()
        ]
        if notes:
            warn(" ".join(notes), ConvergenceWarning)
        columns, ends = data.columns[usable], data.positions[data.offsets[1:] - 1][usable]
        coming = panel_filter.coming_rows(job.batch.panel, columns, ends, horizon, given)
        arguments = starts[usable], params[usable], fitted[usable], coming, self._resamples("auto")
        return LastOrigins(columns, ends, window_origins.origins_at_ends(job, *arguments), notes)

    def record(self) -> Record:
        job = self.job
        return {
            "batch": fit_records.batch_record(job.batch, self.replications.values),
            "window": job.window,
            "refit_every": job.every,
            "growing": job.growing,
            "records": self.replications.to_record(),
            "sources": self.sources,
            "steps": tuple(self.steps),
            "moments": self.moments if self.horizon > 1 else None,
        }

    @classmethod
    def restore(cls, record: Record, model: object) -> Self:
        batch, window = fit_records.restore_batch(record["batch"], model), record["window"]
        job = Windows(batch, stack(batch, window), window, record["refit_every"], record["growing"])
        replications, steps = Replications.from_record(record["records"]), record.get("steps", ())
        return cls(job, replications, record.get("sources"), Steps(*steps), record.get("moments"))

    def _compute_moments(self) -> Floats:
        """Return the ``moments``. Those of the first step came with the fits."""
        job, own, (horizon, reps, seed) = self.job, self.own_fits, self.steps
        since = self.places - job.origins[own]
        first = self.replications.extras[own, since][:, [0, 1, 1, 1]]
        if horizon == 1:
            return np.expand_dims(first, 1)
        moments = np.full((len(own), horizon, first.shape[1]), np.nan)
        usable = np.flatnonzero(~np.isnan(first[:, 1]))
        for dates, origins in self._origins(horizon, "auto", usable):
            moments[dates] = origin_figures.moments(origins, "auto", reps, seed).values
        moments[:, 0] = first
        # A step needs the coefficients of the regressors on its own row, and on those before it.
        values, fitted = self.replications.values[self.sources], job.origins[self.sources]
        known = job.identified(self.places, values, fitted, horizon)
        if needs_coming_values(job.data.rows):
            known &= np.arange(horizon) < self.remaining[:, None]
        moments[~np.logical_and.accumulate(known, axis=1)] = np.nan
        return moments

    def _origins(
        self, horizon: int, method: str, dates: Positions | None = None
    ) -> Iterator[tuple[Positions, Origins]]:
        """Yield the origins of these dates, by default of all that have a forecast of that step."""
        if dates is None:
            dates = np.flatnonzero(~np.isnan(self.moments[:, horizon - 1, 1]))
        chosen = self.places[dates], self.own_fits[dates], self.sources[dates]
        values, resample = self.replications.values, self._resamples(method)
        for numbers, origins in window_origins.origins_of_dates(
            self.job, values, *chosen, horizon, resample
        ):
            yield dates[numbers], origins

    def _resamples(self, method: str) -> bool:
        """Whether a ``method`` of ``value_at_risk`` makes paths from the windows' residuals."""
        return forecast_origin.resamples(self._model, self._rests_on_distribution, method)

    def _error_tails(self, probability: float, method: str) -> Floats:
        """Return the quantile of each window's error z, and the mean beyond it, as (2, n)."""
        job, params = self.job, self.replications.values
        if method == "exact" or (method == "auto" and not self.resamples):
            if self._model.error_law is None:
                raise InputError(
                    f"{self._model!r} has no error distribution of its own. "
                    'Use method="historical".'
                )
            return forecast_origins.error_tails(job.batch.problem.likelihood, params, probability)

        def work(chunk: range) -> Floats:
            chosen = slice(chunk.start, chunk.stop)
            pools = window_origins.pools_of(job, job.origins[chosen], params[chosen])
            what = "residuals of a window. Raise level or window"
            return origin_figures.residual_tails(pools, probability, what)

        plan = job.plan()
        return np.hstack(list(threads.run_chunks(work, plan.chunks(len(params)), plan.workers)))

    @cached_property
    def _last_estimates(self) -> tuple[Positions, Floats, Positions, Bools]:
        """Choose the estimates with which each series is forecast past its last date.

        Return the origin of its last window, the estimates, the origin of the window that made
        them, and whether they are certified. If a refit is due after the last row, it is made here.
        """
        job, fits, offsets = self.job, self.replications, self.job.data.offsets
        starts = offsets[1:] - (np.diff(offsets) - job.window) % job.every
        last_dates = np.searchsorted(self.places, offsets[1:]) - 1
        # Estimates that lack a regressor cannot say what its coming values will do.
        good = fits.converged & np.isfinite(fits.values).all(axis=1)
        latest = np.maximum.accumulate(np.where(good, np.arange(len(good)), -1))
        source = self.sources[last_dates]
        earlier = latest[source] >= np.searchsorted(job.origins, offsets[:-1])
        source = np.where(earlier, latest[source], source)
        params, fitted, certified = fits.values[source], job.origins[source], good[source]
        if len(due := np.flatnonzero(starts == offsets[1:])):
            new = self._refit(starts[due])
            whole = np.isfinite(new.values).all(axis=1)
            taken = whole & (new.converged | ~certified[due])
            params[due[taken]], certified[due[taken]] = new.values[taken], new.converged[taken]
            fitted[due[taken]] = starts[due[taken]]
        return starts, params, fitted, certified

    def _refit(self, origins: Positions) -> Replications:
        """Fit the windows that end with their series."""
        job = self.job
        if has_linearized(job.batch.problem):
            raise InputError(
                "The last window is still to be fitted, and a file cannot hold the functions among "
                "the constraints. Fit that window with them, and forecast from the fit."
            )
        route = job.route or schedule.route_by_size(len(origins), job.longest)
        with precision():
            return replace(job, route=route).fit(origins)
