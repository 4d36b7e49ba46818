"""The function ``bootstrap``, which checks its arguments and runs one of the jobs in ``draws``."""

from dataclasses import replace
from functools import cached_property
from typing import overload

import numpy as np

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    warn,
)
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.results.panel_fit import PanelFit
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.studies import runner
from jaxvol.studies.bootstrap_arguments import (
    checked_spread,
    read_draws,
    read_job,
    read_weight_table,
    require_refittable,
    warn_of_method,
)
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.checkpoint import FolderLike
from jaxvol.studies.draws import Draws, Sampler
from jaxvol.studies.joint.joint_bootstrap import bootstrap_together
from jaxvol.studies.joint.joint_bootstrap_results import MultiBootstrap
from jaxvol.studies.panel_bootstrap import bootstrap_panel
from jaxvol.studies.panel_bootstrap_results import PanelBootstrap
from jaxvol.studies.runner import ExecutorLike, Resources


@overload
def bootstrap(
    fit: Fit,
    *,
    scheme: str | Sampler | DataLike = ...,
    draws: int | None = ...,
    seed: int | None = ...,
    search: str = ...,
    checkpoint: FolderLike | None = ...,
    executor: ExecutorLike | None = ...,
    chunk_size: int | None = ...,
    progress: bool | None = ...,
) -> Bootstrap: ...


@overload
def bootstrap(
    fit: PanelFit,
    *,
    scheme: str | Sampler | DataLike = ...,
    draws: int | None = ...,
    seed: int | None = ...,
    search: str = ...,
    checkpoint: FolderLike | None = ...,
    executor: ExecutorLike | None = ...,
    chunk_size: int | None = ...,
    progress: bool | None = ...,
) -> PanelBootstrap: ...


@overload
def bootstrap(
    fit: MultiFit,
    *,
    scheme: str | Sampler | DataLike = ...,
    draws: int | None = ...,
    seed: int | None = ...,
    search: str = ...,
    checkpoint: FolderLike | None = ...,
    executor: ExecutorLike | None = ...,
    chunk_size: int | None = ...,
    progress: bool | None = ...,
) -> MultiBootstrap: ...


@explains_keywords
def bootstrap(
    fit: Fit | PanelFit | MultiFit,
    *,
    scheme: str | Sampler | DataLike = "exponential",
    draws: int | None = None,
    seed: int | None = None,
    search: str = "none",
    checkpoint: FolderLike | None = None,
    executor: ExecutorLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Bootstrap | PanelBootstrap:
    """Bootstrap a fit, with its own method, data and constraints.

    The draws are fitted as one batch, each starting from the estimate.

    Parameters
    ----------
    fit : Fit, PanelFit or MultiFit
        A converged fit of one series, or the fits of a panel. Each series of a panel gets the draws
        that it would get alone, and one that cannot be bootstrapped gets NaN. A draw of a
        multivariate fit weights or resamples whole rows, and takes both steps again.
    scheme : str, table or callable, default "exponential"
        ``"exponential"``, ``"multinomial"`` or ``"uniform"`` put random weights on the terms of
        the objective. ``"residual"`` rebuilds the series from resampled standardised residuals.
        Your own weights are a table with the rows of the data and one column a draw, or a JAX
        function ``(key, nobs)`` that returns those of one draw. Weights are scaled to mean 1.
    draws : int, optional
        The number of draws: by default 999, or the number of columns in a table of weights.
    seed : int
        Draw r depends on this and on r alone. It is required, except with a table of weights.
    search : {"none", "auto", "full"}, default "none"
        As in ``fit``. By default a draw ends at the maximum next to the estimate.
    checkpoint, executor, chunk_size, progress : optional
        As in ``monte_carlo``.

    Returns
    -------
    Bootstrap, PanelBootstrap or MultiBootstrap
        The draws, with their standard errors and intervals.

    Raises
    ------
    InputError
        If an argument cannot be used; or if the fit did not converge, has no free parameter, or
        was loaded from a file without all its constraints.

    Warns
    -----
    BoundaryWarning
        If the estimate lies on a bound, where the bootstrap is unreliable.
    InferenceWarning
        For the moment estimator, whose terms are dependent.
    DataWarning
        If the fit has weights other than 0 and 1, since each row is drawn as one observation.
    ConvergenceWarning
        If any draw fails. It keeps its row and its status. The same warning counts the series of a
        panel that are skipped.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> draws = jv.bootstrap(fit, draws=49, seed=0)
    >>> draws.std_err.round(3).to_dict()
    {'mu': 0.041, 'omega': 0.013, 'alpha[1]': 0.013, 'beta[1]': 0.013}
    """
    resources = Resources(checkpoint, executor, chunk_size, progress)
    if isinstance(fit, PanelFit):
        return bootstrap_panel(fit, scheme, draws, seed, search, resources)
    if isinstance(fit, MultiFit):
        return bootstrap_together(fit, scheme, draws, seed, search, resources)
    _require_usable(fit)
    panel = state_of(fit).batch.panel
    source = (
        scheme
        if isinstance(scheme, str) or callable(scheme)
        else read_weight_table(scheme, panel.y, panel.positions(0))
    )
    table = source if isinstance(source, np.ndarray) else None
    draws = read_draws(draws, table, len(fit.params))
    seed = 0 if table is not None and seed is None else checks.seed(seed)
    job = read_job(fit, source, seed, search).routed(draws, seed, fit.params)
    spread = checked_spread(job, draws, own_weights=not isinstance(scheme, str))
    warn_of_method(fit.method, job.has_frequencies)
    if bounds := state_of(fit).binding_inequalities:
        warn(
            f"The estimate lies on a bound ({'; '.join(bounds)}), where the bootstrap "
            "is unreliable. Consider a model without that term.",
            BoundaryWarning,
        )

    replications = runner.run(job, draws, "Draws", resources)
    if failures := replications.failures():
        warn(f"Of {draws:,} draws, {'; '.join(failures)}", ConvergenceWarning)
    name = scheme if isinstance(scheme, str) else "own weights"
    return Bootstrap(fit, name, spread, replications, _LazyCovariances(fit, job, draws))


class _LazyCovariances:
    """Runs the draws again, locally and when first called, to find their covariance matrices.

    A call returns that of the estimate and then each draw's, of shape (1 + draws, k, k).
    """

    def __init__(self, fit: Fit, job: Draws, draws: int) -> None:
        self._fit, self._job, self._draws = fit, replace(job, studentized=True), draws

    @cached_property
    def _matrices(self) -> Floats:
        replications = runner.run(self._job, self._draws, "Studentising", Resources())
        return np.concatenate([[self._fit.param_cov], replications.extras])

    def __call__(self) -> Floats:
        return self._matrices


def _require_usable(fit: object) -> None:
    """Refuse anything but a converged fit of one series that can be estimated again."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be the result of jaxvol.fit; got {type(fit).__name__}.")
    if not fit.converged:
        raise InputError(f"fit has no estimate to bootstrap: it did not converge ({fit.status}).")
    require_refittable(fit)
