"""Look ahead from the origins of filtered windows: the joint moments, and a portfolio's paths."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from jaxvol.array_types import DataLike, Floats, Positions, as_operand
from jaxvol.data import continuation
from jaxvol.data.calendars import next_dates
from jaxvol.errors import ConvergenceWarning, InputError, warn
from jaxvol.io.saved_keys import Record
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.joint_forecast import PathErrors, forecast_from, require_common_origin
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.results import forecast_parts
from jaxvol.results.forecast_moments import VarianceError
from jaxvol.runtime import devices, threads
from jaxvol.studies.failed_windows import are_meaningless
from jaxvol.studies.joint_rolling.table_windows import TableWindows
from jaxvol.studies.joint_rolling.window_filter import BLOCK, FilteredWindow, filtered
from jaxvol.studies.replications import Replications

# The last axis of an array of joint moments, for one series: its mean, its response to its own
# shock of so many steps before, and its row of the shocks' covariance matrix.
MEAN, RESPONSE, COVARIANCES = 0, 1, slice(2, None)


def meaningful_estimates(fits: Replications) -> Floats:
    """Return the estimates, of shape (windows, k), with NaN for those that can forecast nothing."""
    return np.where(are_meaningless(fits)[:, None], np.nan, fits.values)


def joint_moments(windows: TableWindows, numbers: Positions, values: Floats, steps: int) -> Floats:
    """Forecast from these windows at ``values``, of shape (windows, k).

    The result has shape (windows, every, steps, n, n + 2), with NaN where there is no forecast.
    """
    count = len(windows.layout.labels)
    found = np.full((len(numbers), windows.every, steps, count, count + 2), np.nan)
    places = {number: place for place, number in enumerate(numbers.tolist())}
    for window, errors in _with_errors(
        filtered(windows, numbers, values), steps if steps > 1 else 0, windows.resamples
    ):
        own, usable = found[places[window.number]], np.flatnonzero(window.usable)
        sigma = np.sqrt(window.variance[usable])
        correlations = unit_diagonal(as_operand(window.q[usable]))
        own[usable, 0, :, MEAN], own[usable, 0, :, RESPONSE] = window.mean[usable], 1.0
        own[usable, 0, :, COVARIANCES] = correlations * (sigma[:, None] * sigma[..., None])
        for later in usable.tolist() if errors else ():
            assert errors is not None
            with suppress(VarianceError):
                own[later, 1:] = _simulated_moments(window, later, errors)[1:]
    return found


def _simulated_moments(window: FilteredWindow, later: int, errors: PathErrors) -> Floats:
    """Return one origin's joint moments as ``MultiForecast`` has them, as (steps, n, n + 2)."""
    coming = window.windows.following(window.windows.ends[window.number] + later, errors.steps)
    margins, correlations = window.origin(later, coming)
    exact = margins.exact_moments(errors.pool is None)
    mean, covariance = exact.completed(partial(errors.simulate, margins, correlations))
    return np.dstack([mean, exact.responses, covariance])


def _with_errors(
    found: Iterator[FilteredWindow], steps: int, resamples: bool
) -> Iterator[tuple[FilteredWindow, PathErrors | None]]:
    """Pair each window with the errors for so many steps of paths, or with None for no steps.

    Windows whose distributions are the same share one draw.
    """
    last = None
    for window in found:
        if steps:
            errors = window.errors(steps, resamples, warns=window.number == 0)
            if resamples or last is None or errors.distributions != last.distributions:
                last = errors
        yield window, last


@dataclass(frozen=True, eq=False)
class RolledTable:
    """The forecasts of a table from m successive origins.

    Attributes
    ----------
    windows
        The model, the data and the windows.
    fits
        The fit of each window, with its final ``joint_moments`` as ``extras``.
    sources
        The number of the fit whose estimates make each origin's forecast, of shape (m,).
    """

    windows: TableWindows
    fits: Replications
    sources: Positions

    @cached_property
    def replications(self) -> Replications:
        """The fits that forecast a date of the data, and so without one that ends on the last."""
        return self.fits.head(len(self.sources[:: self.windows.every]))

    @cached_property
    def moments(self) -> Floats:
        """The joint moments of each origin, of shape (m, horizon, n, n + 2)."""
        extras = self.replications.extras
        return extras.reshape(-1, *extras.shape[2:])[: len(self.sources)]

    def over_origins(
        self,
        read: Callable[[int, PathErrors, Callable[[], Floats]], Floats],
        origins: Positions,
        shape: tuple[int, ...],
        steps: int,
        resamples: bool,
    ) -> Floats:
        """Stack ``read(origin, errors, simulate)``, which has ``shape``, for these sorted origins.

        ``simulate()`` gives the origin's paths, of shape (steps, n, reps). Only one origin's are
        held at a time on each thread. An origin whose paths break down has NaN.
        """
        windows, found = self.windows, np.full((len(origins), *shape), np.nan)
        own, sources = origins // windows.every, self.sources[origins]

        def work(task: tuple[Positions, Positions]) -> None:
            numbers, fits = task
            source_of = dict(zip(numbers.tolist(), fits.tolist(), strict=True))
            each = filtered(windows, numbers, self.replications.values[fits])
            for window, errors in _with_errors(each, steps, resamples):
                assert errors is not None
                served = (own == window.number) & (sources == source_of[window.number])
                for place in np.flatnonzero(served).tolist():
                    origin = int(origins[place])
                    simulate = partial(_paths, window, origin % windows.every, errors)
                    with suppress(VarianceError):
                        found[place] = read(origin, errors, simulate)

        # A window's origins take its own estimates, or else those of one earlier fit.
        tasks = []
        for chosen in (sources == own, sources != own):
            numbers, first = np.unique(own[chosen], return_index=True)
            fits = sources[chosen][first]
            starts = range(0, len(numbers), BLOCK)
            tasks += [(numbers[i : i + BLOCK], fits[i : i + BLOCK]) for i in starts]
        list(threads.run_chunks(work, tasks, devices.local_workers()))
        return found

    def forecast(self, horizon: int, given: Mapping[str, DataLike | None]) -> MultiForecast:
        """Forecast past the last date. ``given`` has the coming regressors and time gaps."""
        windows, fits = self.windows, self.fits
        layout, panel, last = windows.layout, windows.panel, int(windows.positions[-1])
        forecast_parts.read_options(horizon, "auto", windows.reps, windows.seed, len(layout.labels))
        require_common_origin(panel.y, panel.y.values, last)
        coming = continuation.coming_rows(panel, last, horizon, given)
        number = len(windows.ends) - 1
        later = len(windows.positions) - int(windows.ends[number])
        # After a refit, the last date's estimates stand in only if that has failed.
        source = self.sources[-1]
        if not later and (fits.converged[number] or not fits.converged[source]):
            source = number
        status = fits.statuses[fits.codes[source]]
        found = [*filtered(windows, np.array([number]), meaningful_estimates(fits)[[source]])]
        if not found or not found[0].usable[-1:].all():
            raise InputError(f"There is no forecast past {panel.y.place(last)}. Its fit: {status}.")
        if not fits.converged[source]:
            warn(
                f"This forecast is from a fit that did not converge ({status}).", ConvergenceWarning
            )
        elif source != number:
            warn(
                "The last window's own fit failed or broke down, so this forecast is from the last "
                "certified estimates.",
                ConvergenceWarning,
            )
        (window,) = found
        return forecast_from(
            repr(layout.model),
            *window.origin(later, coming),
            window.errors(horizon, windows.resamples, warns=True),
            windows.observations,
            next_dates(panel.y, last, horizon),
        )

    def record(self) -> Record:
        """Return what a saved file holds."""
        fits = {"records": self.fits.to_record(), "sources": self.sources}
        return self.windows.record() | fits

    @classmethod
    def restore(cls, record: Record, model: object) -> Self:
        """Invert ``record``. ``model`` is the user's own, or None."""
        replications = Replications.from_record(record["records"])
        table = cls(TableWindows.restore(record, model), replications, record["sources"])
        if model is not None:
            table._require_same_model()
        return table

    def _require_same_model(self) -> None:
        """Refuse a model whose code no longer gives the first certified fit's forecasts."""
        every, fits = self.windows.every, self.replications
        own = self.sources[::every] == np.arange(len(fits.codes))
        number = np.flatnonzero(fits.converged & own)[:1]
        now = joint_moments(self.windows, number, fits.values[number], 1)[:, 0, 0]
        if not np.allclose(now, fits.extras[number, 0, 0], rtol=1e-7, atol=0, equal_nan=True):
            raise InputError(
                f"{self.windows.layout.model!r} has changed since the result was saved: it gives "
                "other forecasts. Restore its code and the variables that it reads."
            )


def _paths(window: FilteredWindow, later: int, errors: PathErrors) -> Floats:
    """Simulate the observations from one origin, as (steps, n, reps)."""
    coming = window.windows.following(window.windows.ends[window.number] + later, errors.steps)
    return errors.simulate(*window.origin(later, coming))[0]
