"""The function ``rolling``, which runs the job in ``windows`` and stands in for failed fits."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxvol.array_types import DataLike, Positions
from jaxvol.data import checks
from jaxvol.data.data_warnings import warn_of_prices
from jaxvol.data.long_tables import read_many, several_series
from jaxvol.data.panel import read_panel
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch, read_batch, read_single
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.validation import refuse_unread, require_model
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.results import forecast_parts
from jaxvol.runtime.devices import precision
from jaxvol.studies import runner
from jaxvol.studies.checkpoint import FolderLike
from jaxvol.studies.failed_windows import are_meaningless, sources_of, warn_of_gaps
from jaxvol.studies.joint_rolling.joint_windows import roll_together
from jaxvol.studies.panel_rolling import PanelRolling
from jaxvol.studies.replications import Replications
from jaxvol.studies.rolling_results import Rolling
from jaxvol.studies.runner import ExecutorLike, Resources
from jaxvol.studies.stacked_series import stack
from jaxvol.studies.window_forecasts import Steps, WindowForecasts
from jaxvol.studies.windows import Windows


def rolling(
    model: Model | MultivariateModel,
    y: DataLike,
    *,
    window: int,
    refit_every: int = 1,
    growing: bool = False,
    horizon: int = 1,
    reps: int = forecast_parts.PATHS,
    seed: int = 0,
    id: Hashable | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
    missing: str = "raise",
    checkpoint: FolderLike | None = None,
    executor: ExecutorLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> Any:
    """Forecast each observation out of sample, from a model fitted to those before it.

    All windows are fitted as one batch, each exactly as ``fit`` would fit it alone. So nothing
    after a forecast's origin reaches it: not the scaling, the start-up or the starting values.

    Parameters
    ----------
    model : Model or multivariate model
        The model to fit to each window. A multivariate one takes all the columns of ``y`` together,
        on the rows that all have.
    y : array-like
        One series of returns, as in ``fit``, or a panel, as in ``fit_many``. Each series of a panel
        has windows of its own, and one that cannot be used harms no other.
    window : int
        The number of observations in a fit, or with ``growing`` in the first.
    refit_every : int, default 1
        How many forecasts each fit makes. Between fits, the filter is carried on.
    growing : bool, default False
        Whether every window starts at the first observation.
    horizon : int, default 1
        How many steps ahead to forecast. The earlier steps, and their sums, are kept too.
    reps, seed : int, default 10000 and 0
        The number of paths from each date and their seed, as in ``Fit.forecast``. Risk beyond one
        step comes from them, and so do variances that have no formula.
    id : hashable, optional
        For a long table, the column that names the series, as in ``fit_many``.
    mean_x, variance_x, dt : array-like, optional
        As in ``fit``. Row t of a regressor must be known ``horizon`` observations before t.
    realized, midas_x : array-like, optional
        As in ``fit_many``. A forecast reads only their values up to its origin.
    missing : {"raise", "drop"}, default "raise"
        As in ``fit``.
    checkpoint, executor, chunk_size, progress : optional
        As in ``monte_carlo``.
    **fit_options
        ``method``, ``fixed``, ``bounds``, ``constraints`` and the solver's options, as in ``fit``.

    Returns
    -------
    Rolling, PanelRolling or MultiRolling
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
        If they do so for another reason, or some dates or series have no forecast.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> rolled = jv.rolling(jv.GARCH(), returns, window=1000, refit_every=50)
    >>> len(rolled.params), len(rolled.volatility)
    (4, 197)
    >>> rolled.volatility.head(3).round(2).tolist()
    [1.28, 1.27, 1.24]

    The value at risk of ten days, on the day that ends them:

    >>> ten = jv.rolling(jv.GARCH(), returns, window=1000, refit_every=50, horizon=10)
    >>> ten.value_at_risk(0.01, cumulative=True).tail(2).round(1).tolist()
    [8.7, 8.7]
    """
    options = FitOptions.from_keywords("rolling", fit_options, without="covariance")
    resources = Resources(checkpoint, executor, chunk_size, progress)
    beside = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    if isinstance(model, MultivariateModel):
        refuse_unread(model, realized=realized, midas_x=midas_x)
        table = read_panel(several_series("y", y, id), missing=missing, **beside)
        layout = window, refit_every, growing
        return roll_together(model, table, options, *layout, horizon, reps, seed, resources)
    require_model(model)
    forecast_parts.read_options(horizon, "auto", reps, seed)
    panel = read_many("y", y, id, missing, realized=realized, midas_x=midas_x, **beside)
    is_panel = id is not None or len(panel.y.columns) != 1
    if is_panel:
        batch = read_batch(model, panel.copied(), options)
    else:
        panel.y.require_readable()
        batch = read_single(model, panel, options)
    job = _read_windows(batch, window, refit_every, growing, horizon, is_panel)

    replications = runner.run(job, len(job.origins), "Windows", resources)
    rolled = WindowForecasts(
        job, *_with_failures_replaced(job, replications), Steps(horizon, reps, seed)
    )
    result = PanelRolling(rolled) if is_panel else Rolling(rolled)
    warn_of_gaps(replications, result._gap_notes())
    return result


def _read_windows(
    batch: Batch, window: int, refit_every: int, growing: bool, horizon: int, is_panel: bool
) -> Windows:
    """Check the arguments that lay out the windows along each series, and return their job."""
    window = checks.integer("window", window, 1)
    checks.enough("window", window, batch.estimator.skip, int(np.sum(~batch.estimator.fixed)))
    data = stack(batch, window)
    if not len(data.columns):
        reason = next(iter(data.faults.values()), "y has no columns.")
        raise InputError(f"No series can be rolled. {reason}" if is_panel else reason)
    if is_panel:
        warn_of_prices([batch.panel.y.subject(column) for column in data.like_prices])
    if (periods := batch.panel.periods) and data.rows.period is not None and not growing:
        first = np.asarray(data.rows.period[batch.estimator.skip : window])
        periods.check("The first window", first, estimating=batch.requirements.free > 0)
    later = int(np.diff(data.offsets).max()) - window
    if horizon > later:
        raise InputError(
            f"horizon is {horizon:,}, and only {later:,} observations follow the first window. "
            "Lower horizon or window."
        )
    size = 64 * len(data.positions) * horizon
    checks.fits_in_memory("These forecasts", size, "Lower horizon, or roll fewer series at once.")
    every = min(checks.integer("refit_every", refit_every, 1), later)
    return Windows(batch, data, window, every, checks.flag("growing", growing)).routed()


def _with_failures_replaced(job: Windows, windows: Replications) -> tuple[Replications, Positions]:
    """Replace the forecasts of failed windows with those from the last certified estimates.

    That is done wherever a window fails, or gives no forecast. If none of its series has converged
    before it, the window keeps its best point, unless the variances there are meaningless.

    Returns
    -------
    replications
        The windows, with their final forecasts.
    sources
        The number of the window whose estimates make each forecast, of shape (dates,).
    """
    forecasts, origins, ends = windows.extras.copy(), job.origins, job.ends(job.origins)
    forecasts[are_meaningless(windows)] = np.nan
    # A series' last window may run past its data.
    in_data = origins[:, None] + np.arange(job.every) < ends[:, None]
    sources = sources_of(windows.converged, np.isnan(forecasts[..., 1]), in_data, ends)
    replaced = sources != np.arange(len(origins))[:, None]
    if len(affected := np.flatnonzero(replaced.any(axis=1))):
        donors = sources[affected].min(axis=1)
        with precision():
            carried = job.forecasts(origins[affected], windows.values[donors], origins[donors])
        forecasts[replaced] = carried[replaced[affected]]
    return windows._replace(extras=forecasts), sources[in_data]
