"""The checks of the arguments that every kind of bootstrap takes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import checks
from jaxvol.data.panel import check_finite
from jaxvol.data.tables import Table, align, as_table
from jaxvol.errors import InputError
from jaxvol.runtime.devices import precision
from jaxvol.studies.draws import Sampler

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
