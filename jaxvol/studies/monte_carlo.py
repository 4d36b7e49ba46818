"""The function ``monte_carlo``. ``monte_carlo_study`` checks its arguments and runs them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxvol.array_types import DataLike, ParamsLike
from jaxvol.models.base import Model
from jaxvol.studies.checkpoint import FolderLike
from jaxvol.studies.monte_carlo_results import MonteCarlo
from jaxvol.studies.monte_carlo_study import StudyArguments, read_study
from jaxvol.studies.runner import ExecutorLike, Resources
from jaxvol.studies.simulated_statistics import Statistic

if TYPE_CHECKING:
    import pandas as pd


def monte_carlo(
    model: Model,
    params: ParamsLike,
    *,
    nobs: int,
    reps: int,
    seed: int,
    method: str | None = None,
    true_model: Model | None = None,
    statistic: Statistic | None = None,
    truth: "Mapping[str, float] | pd.Series[float] | None" = None,
    burn: int | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    checkpoint: FolderLike | None = None,
    executor: ExecutorLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> MonteCarlo:
    """Simulate many samples, and fit a model to each or apply a statistic to it.

    Sample r is column r of ``simulate`` with the same seed, however the work is split.

    Args:
        model: The model to fit. It also makes the samples, unless ``true_model`` is given.
        params: The parameters of the model that makes the samples.
        nobs, reps, seed: The length of a sample, their number, and the seed.
        method: As in ``fit``.
        true_model: Another model or error law to make the samples.
        statistic: Instead of the fit, a function of each sample, as a NumPy array. It returns a
            number, a vector, or a dict or Series of numbers. If it has an argument ``seed``, that
            gets an integer of the sample's own, as a nested bootstrap needs.
        truth: True values by name, for bias and coverage, besides or instead of ``params``.
        burn, mean_x, variance_x, dt: As in ``simulate``. The fit sees the same regressors.
        checkpoint: A folder that keeps finished chunks. The same call resumes from it.
        executor: A ``concurrent.futures`` executor or a Dask client. By default the work is
            spread over all local cores and JAX devices.
        chunk_size: Replications in one piece of work.
        progress: As in ``fit_many``.
        fit_options: ``fixed``, ``bounds``, ``constraints``, ``covariance`` and the other options
            of ``fit`` that do not concern the data.

    Warns:
        ConvergenceWarning: If any replication fails. It keeps its row and its status.
    """
    arguments = StudyArguments(
        model=model,
        params=params,
        nobs=nobs,
        reps=reps,
        seed=seed,
        true_model=true_model,
        statistic=statistic,
        truth=truth,
        burn=burn,
        mean_x=mean_x,
        variance_x=variance_x,
        dt=dt,
        method=method,
        fit_options=fit_options,
    )
    return read_study(arguments).run(Resources(checkpoint, executor, chunk_size, progress))
