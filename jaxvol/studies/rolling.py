"""``rolling``."""

from typing import Any

import numpy as np

from jaxvol.array_types import Positions
from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import ConvergenceWarning, DataWarning, InputError, warn
from jaxvol.estimators.batch import read_single
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.validation import require_model
from jaxvol.models.base import Model
from jaxvol.runtime.devices import precision
from jaxvol.studies import runner
from jaxvol.studies.replications import Replications
from jaxvol.studies.rolling_results import Rolling
from jaxvol.studies.windows import Windows


def rolling(
    model: Model,
    y: Any,
    *,
    window: int,
    refit_every: int = 1,
    growing: bool = False,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    missing: str = "raise",
    checkpoint: Any = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **fit_options: Any,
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
    batch = read_single(model, panel, options)
    count, window = len(batch.panel.positions(0)), checks.integer("window", window, 1)
    checks.enough("window", window, batch.estimator.skip, int(np.sum(~batch.estimator.fixed)))
    if window >= count:
        raise InputError(
            f"window is {window:,}, and leaves none of {count:,} observations to forecast."
        )
    every = min(checks.integer("refit_every", refit_every, 1), count - window)
    job = Windows(batch, window, every, checks.flag("growing", growing)).routed()
    resources = runner.Resources(checkpoint, executor, chunk_size, progress)
    records = runner.run(job, len(job.origins), "Windows", resources)
    result = Rolling(job, *_with_failures_replaced(job, records))
    if failures := records.failures():
        lines = f"Of {len(job.origins):,} windows, {'; '.join(failures)}.", *result._left_out()
        warn(" ".join(lines), ConvergenceWarning)
    elif lines := tuple(result._left_out()):
        warn(" ".join(lines), DataWarning)
    return result


def _with_failures_replaced(job: Windows, records: Replications) -> tuple[Replications, Positions]:
    """The records with their final forecasts, and for each date the window whose estimates it uses.

    Where a window fails, or gives no forecast, the last that converged before it takes over. If
    there is none, the window keeps its best point, unless the variances there are meaningless.
    """
    numbers, forecasts = np.arange(len(records.codes)), records.errors.copy()
    meaningless = [x.startswith(("not invertible", "collapsed")) for x in records.statuses]
    forecasts[np.array(meaningless)[records.codes]] = np.nan
    previous = np.append(-1, np.maximum.accumulate(np.where(records.converged, numbers, -1))[:-1])
    lacking = (~records.converged[:, None] | np.isnan(forecasts[..., 1])) & (previous >= 0)[:, None]
    lacking &= job.origins[:, None] + np.arange(job.every) < len(job.positions)
    if len(some := np.flatnonzero(lacking.any(axis=1))):
        with precision():
            carried = job.forecasts(some, records.values[previous[some]], previous[some])
        forecasts[some] = np.where(lacking[some, :, None], carried, forecasts[some])
    sources = np.where(lacking, previous[:, None], numbers[:, None]).ravel()
    return records._replace(errors=forecasts), sources[: len(job.positions) - job.window]
