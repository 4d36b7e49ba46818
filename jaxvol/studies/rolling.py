"""``rolling``."""

import numpy as np

from jaxvol.array_types import DataLike, Positions
from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import ConvergenceWarning, DataWarning, InputError, warn
from jaxvol.estimators.batch import Batch, read_single
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.validation import require_model
from jaxvol.models.base import Model
from jaxvol.runtime.devices import precision
from jaxvol.solver.status import MESSAGES, Status
from jaxvol.studies import runner
from jaxvol.studies.checkpoint import FolderLike
from jaxvol.studies.replications import Replications
from jaxvol.studies.rolling_results import Rolling
from jaxvol.studies.runner import ExecutorLike, Resources
from jaxvol.studies.windows import Windows

# How the statuses begin at whose best point the variances mean nothing. Only the words before the
# colon count, since a stored status may go on differently or have a clause added.
_MEANINGLESS = tuple(
    MESSAGES[status].partition(":")[0] for status in (Status.NOT_INVERTIBLE, Status.COLLAPSED)
)


def rolling(
    model: Model,
    y: DataLike,
    *,
    window: int,
    refit_every: int = 1,
    growing: bool = False,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    missing: str = "raise",
    checkpoint: FolderLike | None = None,
    executor: ExecutorLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> Rolling:
    """Forecast each observation one step ahead, from a model fitted to those before it.

    All windows are fitted as one batch, each exactly as ``fit`` would fit it alone. So nothing
    after a forecast's origin reaches it: not the scaling, the start-up or the starting values.

    Args:
        model, y, mean_x, variance_x, dt, missing: As in ``fit``. Row t of a regressor must be
            known before observation t.
        window: The observations in a fit, or with ``growing`` in the first.
        refit_every: How many forecasts each fit makes. In between, its filter is carried on.
        growing: Keep every window's start at the first observation.
        checkpoint, executor, chunk_size, progress: As in ``monte_carlo``.
        fit_options: ``method``, ``fixed``, ``bounds``, ``constraints`` and the solver's options.

    Warns:
        ConvergenceWarning: If any fit fails. The last certified estimates then take its place.
        DataWarning: If that happens for another reason, or dates have no forecast.
    """
    options = FitOptions.from_keywords("rolling", fit_options, without="covariance")
    require_model(model)
    table = one_series("y", y, "Choose a column.")
    panel = read_panel(table, mean_x=mean_x, variance_x=variance_x, dt=dt, missing=missing)
    job = _read_windows(read_single(model, panel, options), window, refit_every, growing)

    resources = Resources(checkpoint, executor, chunk_size, progress)
    replications = runner.run(job, len(job.origins), "Windows", resources)
    result = Rolling(job, *_with_failures_replaced(job, replications))
    notes = result._source_notes()
    if failures := replications.failures():
        opening = f"Of {len(job.origins):,} windows, {'; '.join(failures)}."
        warn(" ".join([opening, *notes]), ConvergenceWarning)
    elif notes:
        warn(" ".join(notes), DataWarning)
    return result


def _read_windows(batch: Batch, window: int, refit_every: int, growing: bool) -> Windows:
    """Check the arguments that lay out the windows along a series, and return their job."""
    nobs, window = len(batch.panel.positions(0)), checks.integer("window", window, 1)
    checks.enough("window", window, batch.estimator.skip, int(np.sum(~batch.estimator.fixed)))
    if window >= nobs:
        raise InputError(
            f"window is {window:,}, and leaves none of {nobs:,} observations to forecast."
        )
    every = min(checks.integer("refit_every", refit_every, 1), nobs - window)
    return Windows(batch, window, every, checks.flag("growing", growing)).routed()


def _with_failures_replaced(job: Windows, windows: Replications) -> tuple[Replications, Positions]:
    """The records with their final forecasts, and for each date the window whose estimates it uses.

    Where a window fails, or gives no forecast, the last that converged before it takes over. If
    there is none, the window keeps its best point, unless the variances there are meaningless.
    """
    numbers, forecasts = np.arange(len(windows.codes)), windows.extras.copy()
    meaningless = np.array([status.startswith(_MEANINGLESS) for status in windows.statuses])
    forecasts[meaningless[windows.codes]] = np.nan
    # For each window, the number of the last one before it that converged, or -1.
    previous = np.append(-1, np.maximum.accumulate(np.where(windows.converged, numbers, -1))[:-1])

    # These masks have shape (windows, every). The last window's dates may run past the data.
    _, variance = np.moveaxis(forecasts, -1, 0)
    unusable = ~windows.converged[:, None] | np.isnan(variance)
    in_data = job.origins[:, None] + np.arange(job.every) < len(job.positions)
    replaced = unusable & in_data & (previous >= 0)[:, None]
    if len(affected := np.flatnonzero(replaced.any(axis=1))):
        donors = previous[affected]
        with precision():
            carried = job.forecasts(affected, windows.values[donors], donors)
        forecasts[affected] = np.where(replaced[affected, :, None], carried, forecasts[affected])
    sources = np.where(replaced, previous[:, None], numbers[:, None]).ravel()
    return windows._replace(extras=forecasts), sources[: len(job.positions) - job.window]
