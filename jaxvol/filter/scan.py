"""The loop along time on which every likelihood runs, and the plain filter for one series.

A series is padded to a standard length, so a step is told whether its row is real. The derivatives
in ``single_pass`` and ``batch_pass`` use the same loop with more in the carry.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.models.base import Model, Output, Params, SampleStatistics, State, with_constants
from jaxvol.runtime import loops

Carry = TypeVar("Carry")
Outputs = TypeVar("Outputs")
Totals = TypeVar("Totals")

# The rows that ``fold_rows`` takes between two tests of whether the series has ended.
_SEGMENT = 20


def scan_rows(
    step: Callable[[Carry, Row, Array], tuple[Carry, Outputs]],
    carry: Carry,
    series: Series,
    skip: int,
) -> tuple[Carry, Outputs]:
    """Scan ``step(carry, row, is_real)`` over the rows after the first ``skip``.

    Return the last carry, and the steps' outputs stacked along a first axis of ``time - skip``
    rows. The padding is scanned too, with ``is_real`` false.
    """

    def advance(carry: Carry, item: tuple[Row, Array]) -> tuple[Carry, Outputs]:
        row, time = item
        return step(carry, row, time < series.length)

    rows = jax.tree.map(lambda column: column[skip:], series.rows)
    times = jnp.arange(skip, series.rows.y.shape[0])
    return loops.scan(advance, carry, (rows, times))


def fold_rows(
    step: Callable[[Carry, Row, Array], Carry], carry: Carry, series: Series, skip: int
) -> Carry:
    """Return the last carry of ``carry = step(carry, row, is_real)``, from row ``skip`` on.

    The series has shape (time,). The loop runs a segment at a time and only as far as the series
    goes, so padding costs nothing. Unlike ``scan_rows``, it stacks no outputs and cannot be
    differentiated in reverse mode.
    """

    def advance(pair: tuple[Array, Carry], _: None) -> tuple[tuple[Array, Carry], None]:
        time, carry = pair
        return (time + 1, step(carry, _row_at(series, time), time < series.length)), None

    stop = series.length.max()
    _, carry = jax.lax.while_loop(
        lambda pair: pair[0] < stop,
        lambda pair: jax.lax.scan(advance, pair, length=_SEGMENT)[0],
        (jnp.asarray(skip, stop.dtype), carry),
    )
    return carry


def sum_rows(
    step: Callable[[Carry, Row, Array], tuple[Carry, Outputs]],
    add: Callable[[Totals, list[Outputs]], Totals],
    carry: Carry,
    totals: Totals,
    series: Series,
    skip: int,
) -> tuple[Carry, Totals]:
    """Run ``step`` as ``scan_rows`` does, and return the last carry and the outputs' totals.

    ``add(totals, outputs)`` takes the outputs of a few consecutive rows, so that a sum is read and
    written once for all of them. The series has shape (time, lanes). As in ``fold_rows``, the loop
    ends with the longest series.
    """
    # An integer as wide as the data is compared in one instruction.
    length = series.length.astype(f"int{8 * series.rows.y.dtype.itemsize}")

    def at(time: Array, carry: Carry) -> tuple[Carry, Outputs]:
        return step(carry, _row_at(series, time), time < length)

    first = jnp.asarray(skip, length.dtype)
    return loops.sum_in_blocks(at, add, carry, totals, first, length.max())


def _row_at(series: Series, time: Array) -> Row:
    """Return one row of a series. A time past the end gives the last."""
    pick = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    row: Row = jax.tree.map(lambda column: pick(column, time), series.rows)
    return row


def is_counted(row: Row, is_real: Array) -> Array:
    """Whether a row enters the sums: it is not padding, and its weight is not zero."""
    return is_real if row.weight is None else is_real & (row.weight != 0)


def weighted_term(term: Array, row: Row, is_real: Array) -> Array:
    """Return an observation's term times its weight, and zero for padding.

    A term of weight zero cannot spoil a sum, even if it is NaN.
    """
    if row.weight is None:
        return jnp.where(is_real, term, 0.0)
    return row.weight * jnp.where(is_real & ((row.weight != 0) | jnp.isfinite(term)), term, 0.0)


def run_filter(
    model: Model,
    params: Params,
    series: Series,
    summary: SampleStatistics,
    sample: Series | None = None,
) -> tuple[State, Output]:
    """Filter one series, and return the state after its last real row and each row's output.

    The outputs have shape (time - model.skip,), and their log-likelihood terms are weighted. The
    first state is computed from ``sample``, a leading part of the series, if that is given, and
    otherwise from the whole series.
    """
    params = with_constants(model, params)

    def step(state: State, row: Row, is_real: Array) -> tuple[State, Output]:
        moved, output = model.observe(params, state, row)
        # What a step hands on untouched stays so, or reverse mode would keep a copy for each row.
        moved = jax.tree.map(lambda a, b: b if a is b else jnp.where(is_real, a, b), moved, state)
        return moved, output._replace(loglik=weighted_term(output.loglik, row, is_real))

    return scan_rows(step, model.begin(params, sample or series, summary), series, model.skip)


def filter_rows(model: Model, params: Params, series: Series, summary: SampleStatistics) -> Output:
    """Return the outputs of ``run_filter`` alone, all at once if the model can give them so."""
    if not model.observes_all_rows:
        return run_filter(model, params, series, summary)[1]
    params = with_constants(model, params)
    rows, is_real = jax.tree.map(lambda x: x[model.skip :], (series.rows, series.used(0)))
    output = model.observe_all(params, model.begin(params, series, summary), rows)
    return output._replace(loglik=weighted_term(output.loglik, rows, is_real))


def log_likelihood(
    model: Model, params: Params, series: Series, summary: SampleStatistics
) -> Array:
    """Return the weighted log-likelihood of one series. JAX can differentiate it in any mode."""
    return filter_rows(model, params, series, summary).loglik.sum()
