"""Passes over one series, with the tangents along all parameters stacked in one array.

``sweep`` writes each tangent out, which is what makes many lanes fast, and slow to trace and to
compile. Here the step is differentiated once whatever the number of parameters. For one series that
runs as fast, and compiles in a third of the time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import walk, weigh
from jaxvol.filter.tangents import SparseFunction
from jaxvol.models.base import Model, Output, Params, SampleStatistics, State, with_constants
from jaxvol.runtime.xla import native


class _Jet(NamedTuple):
    """A pytree, and its derivatives: the same pytree with a first axis for the directions."""

    value: Any
    slopes: Any


def sweep(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> PassTotals:
    """What ``sweep.sweep`` gives for one lane, with no axis for the lanes."""
    return native(partial(_sweep, problem), theta, series, summary, cpu=cpu)


def second_order(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """The exact Hessian of minus the log-likelihood, and the information, each of shape (k, k)."""
    return native(partial(_second_order, problem), theta, series, summary, cpu=cpu)


def _sweep(problem: Problem, theta: Array, series: Series, summary: SampleStatistics) -> PassTotals:
    model, k, zero = problem.model, len(theta), jnp.zeros((), theta.dtype)
    begin = partial(_begin, problem, series, summary)
    (params, state), (of_params, of_state) = _forward(begin)(_Jet(theta, _identity(theta)))
    # After the k parameters, one more direction disturbs each field of the state alone.
    fields = [name for name in state._fields if name not in model.stable_fields]
    fields = [name for name in fields if jax.tree.leaves(getattr(state, name))]
    of_params = jax.tree.map(partial(_extended, np.zeros(len(fields))), of_params)
    of_state = type(state)._make(
        jax.tree.map(partial(_extended, np.array([name == other for other in fields])), field)
        for name, field in zip(state._fields, of_state, strict=True)
    )
    observe = _forward(_observer(model, begin, theta, params, state, series))

    def step(carry: tuple[_Jet, PassTotals], row: Row, is_real: Array) -> tuple[Any, None]:
        (state, of_state), sums = carry
        (state, output), (of_state, of_output) = observe(
            _Jet((params, state), (of_params, of_state)), row
        )
        scores, weighted = _scores(of_output.loglik[:k], row, is_real)
        left = zero
        for place, name in enumerate(fields):
            for leaf in jax.tree.leaves(getattr(of_state, name)):
                left = jnp.maximum(left, jnp.abs(leaf[k + place]).max())
        lower = is_real & (output.variance < sums.lowest_variance)
        sums = PassTotals(
            loss=sums.loss - weigh(output.loglik, row, is_real),
            gradient=sums.gradient - weighted,
            information=sums.information + weighted[:, None] * scores,
            state_sensitivity=jnp.where(is_real, left, sums.state_sensitivity),
            lowest_variance=jnp.where(lower, output.variance, sums.lowest_variance),
        )
        return (_Jet(state, of_state), sums), None

    none = jnp.zeros((k, k), theta.dtype)
    start = (
        _Jet(state, of_state),
        PassTotals(zero, none[0], none, zero + bool(fields), zero + jnp.inf),
    )
    return walk(step, start, series, model.skip, stop_early=True)[0][1]


def _second_order(
    problem: Problem, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    model, k, identity = problem.model, len(theta), _identity(theta)
    begin = partial(_begin, problem, series, summary)
    # A jet of jets holds a value, its first derivatives twice, and its second derivatives.
    seed = _Jet(_Jet(theta, identity), _Jet(identity, jnp.zeros((k, k, k), theta.dtype)))
    params, state = _unzipped(_forward(_forward(begin))(seed))
    plain = _observer(model, begin, theta, params.value.value, state.value.value, series)
    observe = _forward(_forward(plain))

    def step(carry: tuple[_Jet, Array, Array], row: Row, is_real: Array) -> tuple[Any, None]:
        state, hessian, information = carry
        both = _Jet(*(_Jet(*zip(a, b, strict=True)) for a, b in zip(params, state, strict=True)))
        state, output = _unzipped(observe(both, row))
        scores, weighted = _scores(output.value.slopes.loglik, row, is_real)
        hessian -= _scores(output.slopes.slopes.loglik, row, is_real)[1]
        return (state, hessian, information + weighted[:, None] * scores), None

    none = jnp.zeros((k, k), theta.dtype)
    return walk(step, (state, none, none), series, model.skip, stop_early=True)[0][1:]


def _forward(function: Callable[..., Any]) -> Callable[..., _Jet]:
    """A function of a pytree as a function of its jet. Further arguments are not differentiated."""

    def pushed(jet: _Jet, *others: Any) -> _Jet:
        def along(direction: Any) -> Any:
            return jax.jvp(lambda value: function(value, *others), (jet.value,), (direction,))

        return _Jet(*jax.vmap(along, out_axes=(None, 0))(jet.slopes))

    return pushed


def _unzipped(jet: _Jet) -> tuple[_Jet, _Jet]:
    """A second-order jet of pairs, as a pair of such jets."""
    first, second = (_Jet(*(_Jet(*(x[i] for x in inner)) for inner in jet)) for i in (0, 1))
    return first, second


def _begin(
    problem: Problem, series: Series, summary: SampleStatistics, theta: Array
) -> tuple[Params, State]:
    params = with_constants(problem.model, problem.named(theta))
    return params, problem.model.begin(params, series, summary)


def _observer(
    model: Model, begin: Any, theta: Array, params: Params, state: State, series: Series
) -> Callable[[tuple[Params, State], Row], tuple[State, Output]]:
    """The model's step, which is not differentiated in state that no tangent ever reaches.

    A lag of the data may pass through a function whose slope is infinite at zero. A stacked
    tangent would then hold zero times infinity.
    """
    if not any(jax.tree.leaves(getattr(state, name, ())) for name in model.stable_fields):
        return lambda pair, row: model.observe(*pair, row)
    leaves, structure = jax.tree.flatten((state, params))
    checked = state._make(
        jax.tree.map(lambda _, name=name: name not in model.stable_fields, field)
        for name, field in zip(state._fields, state, strict=True)
    )
    marks = jax.tree.leaves(checked)
    live = {i for i in range(len(leaves)) if i >= len(marks) or marks[i]}
    live |= set(SparseFunction(lambda x: jax.tree.leaves(begin(x[0])[1]), [theta]).reached({0}))

    def move(leaves: list[Array], row: Row) -> list[Array]:
        state, params = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(model.observe(params, state, row)[0])

    step = SparseFunction(move, leaves, jax.tree.map(lambda column: column[0], series.rows))
    while more := set(step.reached(live)) - live:
        live |= more

    def observe(pair: tuple[Params, State], row: Row) -> tuple[State, Output]:
        leaves = jax.tree.leaves(pair[::-1])
        held = [x if i in live else jax.lax.stop_gradient(x) for i, x in enumerate(leaves)]
        state, params = jax.tree.unflatten(structure, held)
        return model.observe(params, state, row)

    return observe


def _scores(slopes: Array, row: Row, is_real: Array) -> tuple[Array, Array]:
    """A term's derivatives, which are zero if it does not count, and the same times its weight."""
    counts = is_real if row.weight is None else is_real & (row.weight != 0)
    scores = jnp.where(counts, slopes, 0.0)
    return scores, scores if row.weight is None else row.weight * scores


def _identity(theta: Array) -> Any:
    return np.eye(len(theta), dtype=theta.dtype)


def _extended(values: Any, slopes: Array) -> Array:
    """Stacked tangents with one more direction for each of these values, which fills it."""
    more = np.multiply.outer(values, np.ones(slopes.shape[1:])).astype(slopes.dtype)
    return jnp.concatenate([slopes, more])
