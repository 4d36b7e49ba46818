"""Fit a multivariate model to each window of a table, and stand in for the fits that fail."""

from dataclasses import dataclass

import numpy as np

from jaxvol.data import checks
from jaxvol.data.panel import Panel
from jaxvol.data.tables import Table
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.estimators.options import FitOptions
from jaxvol.models.log.multi_loggarch import MultiLogGARCH
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.carrying_on import common_rows
from jaxvol.multivariate.joint_estimator import JointEstimator, read_joint_estimator
from jaxvol.multivariate.joint_forecast import error_distributions
from jaxvol.multivariate.parameter_layout import read_layout
from jaxvol.results import forecast_parts
from jaxvol.runtime.devices import precision
from jaxvol.solver.status import MESSAGES, Status
from jaxvol.studies import runner
from jaxvol.studies.design import Design, describe_joint_estimator, digest
from jaxvol.studies.failed_windows import sources_of, warn_of_gaps
from jaxvol.studies.job import Job
from jaxvol.studies.joint_rolling.multi_rolling import MultiRolling
from jaxvol.studies.joint_rolling.rolled_table import (
    RolledTable,
    joint_moments,
    meaningful_estimates,
)
from jaxvol.studies.joint_rolling.table_windows import TableWindows, margin_problems
from jaxvol.studies.joint_rolling.window_filter import BLOCK
from jaxvol.studies.replications import Replications, join
from jaxvol.studies.rolled_series import source_notes
from jaxvol.studies.runner import Resources

# So many origins' paths take about as long as is worth waiting for a chunk.
_SIMULATED_ORIGINS = 128


@dataclass(frozen=True, eq=False)
class JointWindows(Job):
    """Replication r fits window r. Its ``extras`` are the ``joint_moments`` that follow it."""

    windows: TableWindows
    estimator: JointEstimator

    def run(self, chunk: range) -> Replications:
        most = self.estimator.chunk_sizes(self.windows.longest)[1]
        return join([self._fit(chunk[i : i + most]) for i in range(0, len(chunk), most)])

    def chunk_sizes(self) -> tuple[int, int]:
        fewest, most = self.estimator.chunk_sizes(self.windows.longest)
        if self.windows.horizon > 1:
            most = min(most, max(_SIMULATED_ORIGINS // self.windows.every, BLOCK))
        return min(fewest, most), most

    @property
    def has_own_code(self) -> bool:
        return self.estimator.has_own_code

    def design(self) -> Design:
        windows = self.windows
        paths = {"reps": windows.reps, "seed": windows.seed} if windows.horizon > 1 else {}
        return describe_joint_estimator(self.estimator) | {
            "window": windows.window,
            "refit_every": windows.every,
            "growing": windows.growing,
            "horizon": windows.horizon,
            **paths,
            "data": digest(windows.rows),
        }

    def _fit(self, chunk: range) -> Replications:
        """Fit some windows as one batch, and forecast from each."""
        windows, numbers = self.windows, np.array(chunk)
        found = self.estimator.solve(*windows.cut(numbers, 0, windows.longest))
        statuses, codes = np.unique(found.status, return_inverse=True)
        names, nothing = np.array(self.estimator.names), np.empty((len(numbers), 0))
        fits = Replications(names, found.estimates, nothing, found.converged, statuses, codes)
        values = meaningful_estimates(fits)
        return fits._replace(extras=joint_moments(windows, numbers, values, windows.horizon))


def roll_together(
    model: MultivariateModel,
    panel: Panel,
    options: FitOptions,
    window: int,
    refit_every: int,
    growing: bool,
    horizon: int,
    reps: int,
    seed: int,
    resources: Resources,
) -> MultiRolling:
    """Check the arguments of ``rolling``, and run it for a model of all the panel's columns."""
    job = _read_job(model, panel, options, window, refit_every, growing, horizon, reps, seed)
    _warn_of_early_end(panel.y)
    fits = runner.run(job, len(job.windows.ends), "Windows", resources)
    refused = MESSAGES[Status.BAD_INPUT]
    if all(status.startswith(refused) for status in fits.statuses):
        reason = fits.statuses[fits.codes[0]].removeprefix(f"{refused}: ")
        raise InputError(f"No window of {window:,} rows can be fitted. In the first: {reason}")
    table = _with_failures_replaced(job.windows, fits)
    result = MultiRolling(table)
    warn_of_gaps(table.replications, source_notes(result.source))
    return result


def _warn_of_early_end(y: Table) -> None:
    """Warn if a series ends before the others, since the study ends with it."""
    ends = len(y.index) - 1 - np.isfinite(y.values[::-1]).argmax(axis=0)
    if lost := ends.max() - ends.min():
        warn(
            f"{y.subject(int(ends.argmin()))} ends at {y.place(ends.min())}, so the {lost:,} later "
            "rows of the other series have no forecast.",
            DataWarning,
        )


def _read_job(
    model: MultivariateModel,
    panel: Panel,
    options: FitOptions,
    window: int,
    refit_every: int,
    growing: bool,
    horizon: int,
    reps: int,
    seed: int,
) -> JointWindows:
    """Check the arguments of ``roll_together``, and return their job."""
    layout, panel = read_layout(model, panel)
    count, nobs = len(layout.labels), len(common_rows(panel))
    forecast_parts.read_options(horizon, "auto", reps, seed, count)
    window = checks.integer("window", window, count + 1)
    if window + horizon > nobs:
        raise InputError(
            f"window is {window:,}, and leaves none of the {nobs:,} rows that all series have to "
            f"forecast{f' {horizon:,} steps ahead' if horizon > 1 else ''}."
        )
    if panel.dt and len(panel.dt.columns) > 1:
        raise InputError("The series of a rolling table share their rows. Give dt as one column.")
    every = min(checks.integer("refit_every", refit_every, 1), nobs - window + 1)
    size = 16 * (nobs - window + every) * horizon * count * (count + 2)
    checks.fits_in_memory("The covariance forecasts", size, "Use fewer series, dates or steps.")

    estimator, problems = read_joint_estimator(layout, panel, options), margin_problems(layout)
    if horizon > 1:
        error_distributions(layout, [p.model for p in problems], dict.fromkeys(layout.entries, 0.0))
    if isinstance(layout.margins, MultiLogGARCH):
        # The VARMA form assumes no distribution.
        resamples = not estimator.fixed.all()
    else:
        resamples = not all(each.rests_on_distribution for each in estimator.first.estimators)
    arguments = window, every, checks.flag("growing", growing), int(horizon), int(reps), int(seed)
    windows = TableWindows(layout, panel, problems, *arguments, resamples)
    y = np.asarray(windows.rows.y).ravel()
    return JointWindows(windows, estimator.routed(len(windows.ends), windows.longest, False, y))


def _with_failures_replaced(windows: TableWindows, fits: Replications) -> RolledTable:
    """Replace the forecasts of failed windows with those from the last certified estimates.

    That is done wherever a window fails, or gives no forecast. If none has converged before it, the
    window keeps what it has. The forecasts in ``fits`` are changed in place.
    """
    numbers, moments = np.arange(len(fits.codes)), fits.extras
    # The last window's dates may run past the data.
    in_data = windows.ends[:, None] + np.arange(windows.every) < len(windows.positions)
    sources = sources_of(fits.converged, np.isnan(moments[:, :, -1, 0, 0]), in_data, 0 * numbers)
    replaced = sources != numbers[:, None]
    if len(affected := np.flatnonzero(replaced.any(axis=1))):
        with precision():
            donated = fits.values[sources[affected].min(axis=1)]
            carried = joint_moments(windows, affected, donated, windows.horizon)
        moments[replaced] = carried[replaced[affected]]
    return RolledTable(windows, fits, sources.ravel()[: windows.origins])
