"""``bootstrap``."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import check_finite
from jaxvol.data.tables import align, as_table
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
from jaxvol.studies.bootstrap_results import Bootstrap
from jaxvol.studies.design import describe_function
from jaxvol.studies.draws import SAMPLERS, Draws, ResidualDraws, WeightedDraws


@explains_keywords
def bootstrap(
    fit: Fit,
    *,
    scheme: Any = "exponential",
    draws: int | None = None,
    seed: int | None = None,
    search: str = "none",
    checkpoint: Any = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap a fit, with its own method, data and constraints.

    The draws are fitted as one batch, each starting from the estimate.

    Args:
        fit: A converged ``Fit``.
        scheme: ``"exponential"``, ``"multinomial"`` or ``"uniform"`` weights on the terms of the
            objective, or ``"residual"`` to rebuild the series from resampled standardised
            residuals. Your own weights are a table with the rows of the data and one column a
            draw, or a JAX function ``(key, nobs)`` of one draw. They are scaled to mean 1.
        draws: 999 by default, or the columns of a table of weights.
        seed: Draw r depends on this and on r alone. It is required, except with a table.
        search: As in ``fit``. By default a draw ends at the maximum next to the estimate.
        checkpoint, executor, chunk_size, progress: As in ``monte_carlo``.

    Warns:
        BoundaryWarning: If the estimate lies on a bound, where the bootstrap is unreliable.
        InferenceWarning: For the moment estimator, whose terms are dependent.
        ConvergenceWarning: If any draw fails. It keeps its row and its status.
    """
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
    if any(
        isinstance(c.formula, LinearizedConstraint) for c in state_of(fit).problem.extra_constraints
    ):
        raise InputError(
            "fit was loaded from a file, which cannot hold the functions among its constraints. "
            "Fit again with them, and bootstrap that."
        )
    table = None if isinstance(scheme, str) or callable(scheme) else _read_table(fit, scheme)
    if draws is None:
        draws = 999 if table is None else table.shape[1]
    draws = checks.integer("draws", draws, 2, checks.MAX_REPLICATIONS)
    if table is not None and draws > table.shape[1]:
        raise InputError(f"draws={draws}, but scheme has only {table.shape[1]} columns of weights.")
    checks.fits_in_memory("This bootstrap", 32 * draws * (len(fit.params) + 1), "Lower draws.")
    seed = 0 if table is not None and seed is None else checks.seed(seed)
    job = _read_job(fit, scheme if table is None else table, seed, search).routed(
        draws, seed, fit.params
    )
    with precision():
        spread = job.spread(draws)
        alike = not isinstance(scheme, str) and job.repeats_itself()
    if not spread > 1e-8:
        raise InputError("scheme must give weights that vary, are finite and are not negative.")
    if alike:
        raise InputError(
            "scheme gives the same weights in every draw. A function must draw them from its key, "
            "with jax.random."
        )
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

    records = runner.run(
        job, draws, "Draws", runner.Resources(checkpoint, executor, chunk_size, progress)
    )
    if failures := records.failures():
        warn(f"Of {draws:,} draws, {'; '.join(failures)}", ConvergenceWarning)
    name = scheme if isinstance(scheme, str) else "own weights"
    return Bootstrap(
        fit, name, spread, records, _Covariances(fit, replace(job, studentized=True), draws)
    )


class _Covariances:
    """The covariances of the estimate and each draw, from a second local run when first needed."""

    def __init__(self, fit: Fit, job: Draws, draws: int) -> None:
        self._fit, self._job, self._draws = fit, job, draws

    @cached_property
    def _matrices(self) -> Floats:
        records = runner.run(self._job, self._draws, "Studentising", runner.Resources())
        return np.concatenate([[self._fit.param_cov], records.errors])

    def __call__(self) -> Floats:
        return self._matrices


def _read_job(fit: Fit, scheme: Any, seed: int, search: str) -> Draws:
    estimator, theta = state_of(fit).estimator, state_of(fit).theta
    code = SEARCHES.index(checks.choice("search", search, SEARCHES))
    if estimator.closed_form and search != "none":
        raise InputError(f"search has no effect on the {fit.method} estimator. Leave it out.")
    estimator = estimator.with_settings(start=theta, search=np.int32(code))
    rows = state_of(fit).batch.first_rows()
    if (
        isinstance(scheme, str)
        and checks.choice("scheme", scheme, [*SAMPLERS, "residual"]) == "residual"
    ):
        return ResidualDraws(estimator, rows, seed, False, theta, _pool(fit))
    if isinstance(scheme, str):
        return WeightedDraws(estimator, rows, seed, False, SAMPLERS[scheme], scheme)
    if not callable(scheme):
        return WeightedDraws(estimator, rows, seed, False, scheme)
    _check_sampler(sampler := snapshot(scheme), len(rows.y))
    return WeightedDraws(estimator, rows, seed, False, sampler, describe_function(scheme))


def _pool(fit: Fit) -> Floats:
    """The standardised residuals that count, with mean 0 and variance 1 as the model has it."""
    if not isinstance(state_of(fit).model, VarianceModel):
        raise InputError(
            f'scheme="residual" needs a VarianceModel, which {fit.model!r} is not. Use '
            'scheme="exponential".'
        )
    pool = state_of(fit).standardized_residuals()
    negative = (
        fit.method == "linear_unconstrained" and (fit.params.drop("mu", errors="ignore") < 0).any()
    )
    if negative or not np.isfinite(pool).all():
        raise InputError(
            'scheme="residual" needs estimates that keep every variance positive. Fit with '
            'method="linear".'
        )
    # Centring would turn a log model's zeros into tiny shocks, whose logarithms are outliers.
    kept = (pool == 0) & isinstance(state_of(fit).model, LogModel)
    return np.where(kept, 0.0, (pool - pool[~kept].mean()) / pool[~kept].std())


def _check_sampler(sampler: Any, nobs: int) -> None:
    demand = f"scheme(key, nobs) must return {nobs} weights, drawn with jax.random"
    try:
        with precision():
            shape = jax.eval_shape(
                lambda seed: jnp.asarray(sampler(jax.random.key(seed), nobs)), 0
            ).shape
    except TypeError as error:
        raise InputError(f"{demand}. It raised: {str(error).splitlines()[0]}") from error
    if shape != (nobs,):
        raise InputError(f"{demand}; got shape {shape}.")


def _read_table(fit: Fit, given: Any) -> Floats:
    panel = state_of(fit).batch.panel
    table, rows = align(as_table("scheme", given).require_readable(), panel.y), panel.positions(0)
    table = replace(table, values=table.values[rows].astype(float), index=table.index[rows])
    check_finite(table)
    for row, column in np.argwhere(table.values < 0)[:1]:
        raise InputError(
            f"{table.subject(column)} is negative at {table.place(row)}. Use 0 or more."
        )
    for column in np.flatnonzero(~table.values.any(axis=0))[:1].tolist():
        raise InputError(f"{table.subject(column)} is all zeros. A draw needs some weight.")
    return table.values
