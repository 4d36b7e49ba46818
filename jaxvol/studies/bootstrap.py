"""The function ``bootstrap``, which checks its arguments and runs one of the jobs in ``draws``."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    InputError,
    warn,
)
from jaxvol.filter.constraints import LinearizedConstraint
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.variance import VarianceModel
from jaxvol.multivariate.multi_fit import MultiFit, names_by_margin
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.devices import precision
from jaxvol.runtime.snapshot import snapshot
from jaxvol.solver.settings import SEARCHES
from jaxvol.studies import runner
from jaxvol.studies.bootstrap_arguments import check_sampler, read_draws, read_weight_table
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.checkpoint import FolderLike
from jaxvol.studies.design import describe_function
from jaxvol.studies.draws import SAMPLERS, Draws, ResidualDraws, Sampler, WeightedDraws
from jaxvol.studies.runner import ExecutorLike, Resources


@explains_keywords
def bootstrap(
    fit: Fit,
    *,
    scheme: str | Sampler | DataLike = "exponential",
    draws: int | None = None,
    seed: int | None = None,
    search: str = "none",
    checkpoint: FolderLike | None = None,
    executor: ExecutorLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap a fit, with its own method, data and constraints.

    The draws are fitted as one batch, each starting from the estimate.

    Parameters
    ----------
    fit : Fit
        A converged fit of one series.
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
    Bootstrap
        The draws, with their standard errors and intervals.

    Raises
    ------
    InputError
        If an argument cannot be used; or if the fit is multivariate, did not converge, has no free
        parameter, or was loaded from a file without the functions among its constraints.

    Warns
    -----
    BoundaryWarning
        If the estimate lies on a bound, where the bootstrap is unreliable.
    InferenceWarning
        For the moment estimator, whose terms are dependent.
    DataWarning
        If the fit has weights other than 0 and 1, since each row is drawn as one observation.
    ConvergenceWarning
        If any draw fails. It keeps its row and its status.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> draws = jv.bootstrap(fit, draws=49, seed=0)
    >>> draws.std_err.round(3).to_dict()
    {'mu': 0.041, 'omega': 0.013, 'alpha[1]': 0.013, 'beta[1]': 0.013}
    """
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
    job = _read_job(fit, source, seed, search).routed(draws, seed, fit.params)
    spread = _checked_spread(job, draws, own_weights=not isinstance(scheme, str))
    _warn_if_unreliable(fit, job)

    resources = Resources(checkpoint, executor, chunk_size, progress)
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
    if isinstance(fit, MultiFit):
        names = list(names_by_margin(fit))
        margins = f", or bootstrap a margin, such as fit.margins[{names[0]!r}]" if names else ""
        raise InputError(
            f"bootstrap takes the fit of one series, and this is {fit.model!r}. Read its two-step "
            f"std_err{margins}."
        )
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be the result of jaxvol.fit; got {type(fit).__name__}.")
    if not fit.converged:
        raise InputError(f"fit has no estimate to bootstrap: it did not converge ({fit.status}).")
    if not fit.num_params:
        raise InputError("fit has no free parameter to bootstrap. Fix fewer.")
    constraints = state_of(fit).problem.extra_constraints
    if any(isinstance(constraint.formula, LinearizedConstraint) for constraint in constraints):
        raise InputError(
            "fit was loaded from a file, which cannot hold the functions among its constraints. "
            "Fit again with them, and bootstrap that."
        )


def _read_job(fit: Fit, scheme: str | Sampler | Floats, seed: int, search: str) -> Draws:
    """Return the job for a scheme's name, a user's sampler or a checked table of weights."""
    state = state_of(fit)
    search_code = SEARCHES.index(checks.choice("search", search, SEARCHES))
    if state.estimator.closed_form and search != "none":
        raise InputError(f"search has no effect on the {fit.method} estimator. Leave it out.")
    estimator = state.estimator.with_settings(start=state.theta, search=np.int32(search_code))
    rows = state.batch.first_rows()
    if isinstance(scheme, str):
        if checks.choice("scheme", scheme, [*SAMPLERS, "residual"]) == "residual":
            return ResidualDraws(estimator, rows, seed, state.theta, _residual_pool(fit))
        return WeightedDraws(estimator, rows, seed, SAMPLERS[scheme], description=scheme)
    if callable(scheme):
        sampler = snapshot(scheme)
        check_sampler(sampler, len(rows.y))
        return WeightedDraws(estimator, rows, seed, sampler, description=describe_function(scheme))
    return WeightedDraws(estimator, rows, seed, scheme)


def _residual_pool(fit: Fit) -> Floats:
    """Return the standardised residuals that have any weight, rescaled to mean 0 and variance 1."""
    state = state_of(fit)
    if not isinstance(state.model, VarianceModel):
        raise InputError(
            f'scheme="residual" needs a VarianceModel, which {fit.model!r} is not. Use '
            'scheme="exponential".'
        )
    pool = state.standardized_residuals()
    has_negative_coefficient = (
        fit.method.endswith("_unconstrained") and (fit.params.drop("mu", errors="ignore") < 0).any()
    )
    if has_negative_coefficient or not np.isfinite(pool).all():
        raise InputError(
            'scheme="residual" needs estimates that keep every variance positive. Fit with '
            'method="linear".'
        )
    # Centring would turn a log model's zeros into tiny shocks, whose logarithms are outliers.
    stays_zero = (pool == 0) & isinstance(state.model, LogModel)
    others = pool[~stays_zero]
    return np.where(stays_zero, 0.0, (pool - others.mean()) / others.std())


def _checked_spread(job: Draws, draws: int, *, own_weights: bool) -> float:
    """Return the weights' standard deviation. They must vary within a draw and between draws."""
    with precision():
        spread = job.spread(draws)
        all_alike = own_weights and job.repeats_itself()
    if not spread > 1e-8:
        raise InputError("scheme must give weights that vary, are finite and are not negative.")
    if all_alike:
        raise InputError(
            "scheme gives the same weights in every draw. A function must draw them from its key, "
            "with jax.random."
        )
    return spread


def _warn_if_unreliable(fit: Fit, job: Draws) -> None:
    """Warn of each feature of a fit that makes its bootstrap misleading."""
    if job.rows.weight is not None and not np.isin(job.rows.weight, (0, 1)).all():
        warn(
            "The bootstrap takes each row as one observation, whatever its weight. The fit's own "
            "standard errors take weights as frequencies, so the two will differ.",
            DataWarning,
        )
    if fit.method == "moments":
        warn(
            "The bootstrap weights single rows, and so misses the dependence between this method's "
            "products. Read the fit's own standard errors, which come from blocks.",
            InferenceWarning,
        )
    if bounds := state_of(fit).binding_inequalities:
        warn(
            f"The estimate lies on a bound ({'; '.join(bounds)}), where the bootstrap "
            "is unreliable. Consider a model without that term.",
            BoundaryWarning,
        )
