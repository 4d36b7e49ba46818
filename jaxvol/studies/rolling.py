"""The function ``rolling``, which runs the job in ``windows`` and stands in for failed fits."""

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
from jaxvol.studies.rolling_results import Rolling, source_notes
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

    Parameters
    ----------
    model : Model
        The model to fit to each window.
    y : array-like
        One series of returns, as in ``fit``.
    window : int
        The number of observations in a fit, or with ``growing`` in the first.
    refit_every : int, default 1
        How many forecasts each fit makes. Between fits, the filter is carried on.
    growing : bool, default False
        Whether every window starts at the first observation.
    mean_x, variance_x, dt : array-like, optional
        As in ``fit``. Row t of a regressor must be known before observation t.
    missing : {"raise", "drop"}, default "raise"
        As in ``fit``.
    checkpoint, executor, chunk_size, progress : optional
        As in ``monte_carlo``.
    **fit_options
        ``method``, ``fixed``, ``bounds``, ``constraints`` and the solver's options, as in ``fit``.

    Returns
    -------
    Rolling
        The forecast of every observation after the first window, and each window's estimates.

    Raises
    ------
    InputError
        If an argument cannot be used, or the window is too short to fit or leaves nothing to
        forecast.

    Warns
    -----
    ConvergenceWarning
        If any fit fails. The last certified estimates then take its place.
    DataWarning
        If they do so for another reason, or some dates have no forecast.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> rolled = jv.rolling(jv.GARCH(), returns, window=1000, refit_every=50)
    >>> len(rolled.params), len(rolled.volatility)
    (4, 197)
    >>> rolled.volatility.head(3).round(2).tolist()
    [1.28, 1.27, 1.24]
    """
    options = FitOptions.from_keywords("rolling", fit_options, without="covariance")
    require_model(model)
    table = one_series("y", y, "Choose a column.")
    panel = read_panel(table, mean_x=mean_x, variance_x=variance_x, dt=dt, missing=missing)
    job = _read_windows(read_single(model, panel, options), window, refit_every, growing)

    resources = Resources(checkpoint, executor, chunk_size, progress)
    replications = runner.run(job, len(job.origins), "Windows", resources)
    result = Rolling(job, *_with_failures_replaced(job, replications))
    notes = source_notes(result.source)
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
    """Replace the forecasts of failed windows with those from the last certified estimates.

    That is done wherever a window fails, or gives no forecast. If none has converged before it, the
    window keeps its best point, unless the variances there are meaningless.

    Returns
    -------
    replications
        The windows, with their final forecasts.
    sources
        The number of the window whose estimates make each forecast, of shape (dates,).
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
