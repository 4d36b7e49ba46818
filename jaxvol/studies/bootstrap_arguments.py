"""The checks of the arguments that every bootstrap takes, and the job that they describe."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import checks
from jaxvol.data.column_checks import check_finite
from jaxvol.data.tables import Table, align, as_table
from jaxvol.errors import DataWarning, InferenceWarning, InputError, warn
from jaxvol.filter.constraints import has_linearized
from jaxvol.models.garch_midas import GARCHMIDAS
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.variance import VarianceModel
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.devices import precision
from jaxvol.runtime.snapshot import snapshot
from jaxvol.solver.settings import SEARCHES
from jaxvol.studies.design import describe_function
from jaxvol.studies.draws import SAMPLERS, Draws, ResidualDraws, Sampler, WeightedDraws

_DEFAULT_DRAWS = 999


def read_weight_table(given: DataLike, data: Table, rows: Positions) -> Floats:
    """Check a user's table of weights, and return its fitted rows, of shape (nobs, columns).

    The table is aligned with ``data``, and ``rows`` are the positions there of the fitted rows.
    """
    table = align(as_table("scheme", given).require_readable(), data)
    table = replace(table, values=table.values[rows].astype(float), index=table.index[rows])
    check_finite(table)
    if len(negative := np.argwhere(table.values < 0)):
        row, column = negative[0]
        raise InputError(
            f"{table.subject(column)} is negative at {table.place(row)}. Use 0 or more."
        )
    if empty := np.flatnonzero(~table.values.any(axis=0)).tolist():
        raise InputError(f"{table.subject(empty[0])} is all zeros. A draw needs some weight.")
    return table.values


def read_draws(draws: int | None, table: Floats | None, parameter_count: int) -> int:
    """Return the number of draws, checked against any table of weights and against memory."""
    if draws is None:
        draws = _DEFAULT_DRAWS if table is None else table.shape[1]
    draws = checks.integer("draws", draws, 2, checks.MAX_REPLICATIONS)
    if table is not None and draws > table.shape[1]:
        raise InputError(f"draws={draws}, but scheme has only {table.shape[1]} columns of weights.")
    checks.fits_in_memory("This bootstrap", 32 * draws * (parameter_count + 1), "Lower draws.")
    return draws


def check_sampler(sampler: Sampler, nobs: int) -> None:
    """Refuse a user's sampler that JAX cannot trace, or that does not give ``nobs`` weights."""

    def one_draw(seed: int) -> jax.Array:
        return jnp.asarray(sampler(jax.random.key(seed), nobs))

    demand = f"scheme(key, nobs) must return {nobs} weights, drawn with jax.random"
    try:
        with precision():
            shape = jax.eval_shape(one_draw, 0).shape
    except TypeError as error:
        raise InputError(f"{demand}. It raised: {str(error).splitlines()[0]}") from error
    if shape != (nobs,):
        raise InputError(f"{demand}; got shape {shape}.")


def require_refittable(fit: Fit) -> None:
    """Refuse a fit whose model and constraints leave nothing that can be estimated again."""
    if not fit.num_params:
        raise InputError("fit has no free parameter to bootstrap. Fix fewer.")
    if has_linearized(state_of(fit).problem):
        raise InputError(
            "fit was loaded from a file, which cannot hold the functions among its constraints. "
            "Fit again with them, and bootstrap that."
        )


def read_job(fit: Fit, scheme: str | Sampler | Floats, seed: int, search: str) -> Draws:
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
    if not isinstance(state.model, VarianceModel | GARCHMIDAS):
        raise InputError(
            f'scheme="residual" needs a VarianceModel, which one error a step drives. '
            f'{fit.model!r} is none. Use scheme="exponential".'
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
    pool = np.where(stays_zero, 0.0, (pool - others.mean()) / others.std())
    if not state.model.uses_realized:
        return pool
    # The two errors of a day are drawn together, which keeps whatever ties one to the other.
    weights, rows = state.batch.first_rows().weight, len(state.batch.panel.positions(0))
    other = state.components()["measurement_error"][: rows - state.model.skip]
    other = other if weights is None else other[np.asarray(weights[state.model.skip :]) > 0]
    return np.column_stack([pool, (other - other.mean()) / other.std()])


def checked_spread(job: Draws, draws: int, *, own_weights: bool) -> float:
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


def warn_of_method(method: str, has_frequencies: bool) -> None:
    """Warn of a method, or of weights other than 0 and 1, that make a bootstrap misleading."""
    if has_frequencies:
        warn(
            "The bootstrap takes each row as one observation, whatever its weight. The fit's own "
            "standard errors take weights as frequencies, so the two will differ.",
            DataWarning,
        )
    if method == "moments":
        warn(
            "The bootstrap weights single rows, and so misses the dependence between this method's "
            "products. Read the fit's own standard errors, which come from blocks.",
            InferenceWarning,
        )
