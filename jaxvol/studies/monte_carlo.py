"""The function ``monte_carlo``. ``monte_carlo_study`` checks its arguments and runs them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxvol.array_types import DataLike, ParamsLike
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.studies.checkpoint import FolderLike
from jaxvol.studies.monte_carlo_results import MonteCarlo
from jaxvol.studies.monte_carlo_study import StudyArguments, read_study
from jaxvol.studies.runner import ExecutorLike, Resources
from jaxvol.studies.simulated_statistics import Statistic

if TYPE_CHECKING:
    import pandas as pd


def monte_carlo(
    model: Model | MultivariateModel,
    params: ParamsLike,
    *,
    nobs: int,
    reps: int,
    seed: int,
    method: str | None = None,
    true_model: Model | MultivariateModel | None = None,
    statistic: Statistic | None = None,
    vectorized: bool = False,
    truth: "Mapping[str, float] | pd.Series[float] | None" = None,
    burn: int | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    midas_x: DataLike | None = None,
    checkpoint: FolderLike | None = None,
    executor: ExecutorLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> MonteCarlo:
    """Simulate many samples, and fit a model to each or apply a statistic to it.

    Sample r is path r of ``simulate`` with the same seed, however the work is split.

    Parameters
    ----------
    model : Model or multivariate model
        The model to fit. It also makes the samples, unless ``true_model`` is given. The standard
        errors of a multivariate model are the two-step ones of ``fit``.
    params : dict, pandas.Series or sequence of float
        Every parameter of the model that makes the samples, by name or in order, as in
        ``simulate``.
    nobs, reps, seed : int
        The length of a sample, the number of samples, and the seed.
    method : str, optional
        As in ``fit``.
    true_model : Model or multivariate model, optional
        A model with another equation or error distribution, to make the samples.
    statistic : callable, optional
        A function to apply to each sample, a NumPy array, in place of the fit. It returns a number,
        a vector, or a dict or Series of numbers. If it has an argument ``seed``, that gets an
        integer of the sample's own, as a nested bootstrap needs. Arguments ``params`` and
        ``variance``, with no default, get a dict of the true parameters and the sample's true
        conditional variances. An ``InputError``, ``ArithmeticError`` or ``LinAlgError`` fails that
        replication, and any other is raised. A multivariate model's sample has shape
        (nobs, series).
    vectorized : bool, default False
        Whether ``statistic`` takes n samples at once, along a last axis, so that it can pass them
        to ``fit_many``. It then returns n values, or a dict or DataFrame of such columns, and its
        ``seed`` and ``variance`` have that axis too. A sample's values must not depend on the
        other samples.
    truth : dict or pandas.Series, optional
        True values by name, for bias and coverage. They add to ``params``, or take their place.
    burn, mean_x, variance_x, dt, midas_x : optional
        As in ``simulate``. The fit sees the same regressors.
    checkpoint : str or path, optional
        A folder that keeps finished chunks. The same call resumes from it.
    executor : concurrent.futures.Executor or Dask client, optional
        Where the chunks run. By default they are spread over all local cores and JAX devices.
    chunk_size : int, optional
        The number of replications in one piece of work.
    progress : bool, optional
        Whether to show a progress bar. By default it appears on long work in a terminal or a
        notebook.
    **fit_options
        ``fixed``, ``bounds``, ``constraints``, ``covariance`` and the other options of ``fit`` that
        do not concern the data.

    Returns
    -------
    MonteCarlo
        Each replication's estimates, with their bias, spread and coverage.

    Raises
    ------
    InputError
        If an argument cannot be used, or ``checkpoint`` belongs to another design.

    Warns
    -----
    ConvergenceWarning
        If any replication fails. It keeps its row and its status.
    DataWarning
        If a checkpoint has a damaged chunk, or results that this release would not give.
    UserWarning
        If ``truth`` has a name that ``statistic`` does not give.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.2, "beta[1]": 0.7}
    >>> study = jv.monte_carlo(jv.GARCH(), params, nobs=500, reps=40, seed=0)
    >>> study.statistics()["rmse"].round(2).to_dict()
    {'mu': 0.04, 'omega': 0.06, 'alpha[1]': 0.06, 'beta[1]': 0.11}

    A statistic takes the place of the fit. This one finds the power of a test.

    >>> def rejects(y):
    ...     return {"power": jv.arch_lm(y, 1).pvalue < 0.05}
    >>> study = jv.monte_carlo(jv.GARCH(), params, nobs=200, reps=40, seed=0, statistic=rejects)
    >>> study.estimates.mean().round(3).to_dict()
    {'power': 0.725}
    """
    arguments = StudyArguments(
        model=model,
        params=params,
        nobs=nobs,
        reps=reps,
        seed=seed,
        true_model=true_model,
        statistic=statistic,
        vectorized=vectorized,
        truth=truth,
        burn=burn,
        mean_x=mean_x,
        variance_x=variance_x,
        dt=dt,
        midas_x=midas_x,
        method=method,
        fit_options=fit_options,
    )
    return read_study(arguments).run(Resources(checkpoint, executor, chunk_size, progress))
