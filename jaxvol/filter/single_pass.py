"""Forward-mode derivatives for one series, with the tangents of all parameters stacked.

``batch_pass`` writes each tangent out, which makes many lanes fast, but is slow to trace and to
compile. Here the step is differentiated once whatever the number of parameters. For one series that
runs as fast, and compiles in a third of the time.

``theta`` has shape (k,) and the series has shape (time,).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, PyTree
from jaxvol.data.series import Row, Series
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import fold_rows, is_counted, weighted_term
from jaxvol.filter.tangents import SparseFunction
from jaxvol.models.base import Model, Output, Params, SampleStatistics, State, with_constants
from jaxvol.runtime.xla import native, once_with_tangent

# XLA computes a score again for each product in which it stands, unless it is told to store it.
_MOST_RECOMPUTED = 16


class _Jet(NamedTuple):
    """A tree of arrays with its derivatives along several directions.

    ``tangents`` is a tree like ``value``, whose arrays have one more first axis for the directions.
    In a second-order jet both fields are jets: ``value.value`` is the tree, ``value.tangents`` and
    ``tangents.value`` are its first derivatives, and ``tangents.tangents`` its second.
    """

    value: PyTree
    tangents: PyTree


def loss_and_derivatives(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> PassTotals:
    """Make one pass over one series, and return its totals with no axis for the lanes."""
    return native(partial(_loss_and_derivatives, problem), theta, series, summary, cpu=cpu)


def hessian_and_information(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return the exact Hessian of the loss, and the information, each of shape (k, k)."""
    return native(partial(_second_order, problem), theta, series, summary, cpu=cpu)


def _loss_and_derivatives(
    problem: Problem, theta: Array, series: Series, summary: SampleStatistics
) -> PassTotals:
    """Scan a first-order jet of the state, and sum the loss, the scores and their products."""
    model, k, zero = problem.model, len(theta), jnp.zeros((), theta.dtype)
    begin = partial(_begin, problem, series, summary)
    (params, state), (of_params, of_state) = _on_jets(begin)(_Jet(theta, _identity(theta)))
    # After the k parameters, one more direction disturbs each field of the state alone.
    fields = [name for name in state._fields if name not in model.stable_fields]
    fields = [name for name in fields if jax.tree.leaves(getattr(state, name))]
    of_params = jax.tree.map(partial(_with_more_directions, np.zeros(len(fields))), of_params)
    of_state = type(state)._make(
        jax.tree.map(
            partial(_with_more_directions, np.array([name == other for other in fields])), field
        )
        for name, field in zip(state._fields, of_state, strict=True)
    )
    observe = _on_jets(_guarded_step(model, begin, theta, params, state, series))

    def step(carry: tuple[_Jet, PassTotals], row: Row, is_real: Array) -> tuple[_Jet, PassTotals]:
        (state, of_state), sums = carry
        (state, output), (of_state, of_output) = observe(
            _Jet((params, state), (of_params, of_state)), row
        )
        scores, weighted = _scores(of_output.loglik[:k], row, is_real)
        sensitivity = zero
        for place, name in enumerate(fields):
            for leaf in jax.tree.leaves(getattr(of_state, name)):
                sensitivity = jnp.maximum(sensitivity, jnp.abs(leaf[k + place]).max())
        lower = is_real & (output.variance < sums.lowest_variance)
        sums = PassTotals(
            loss=sums.loss - weighted_term(output.loglik, row, is_real),
            gradient=sums.gradient - weighted,
            information=sums.information + weighted[:, None] * scores,
            state_sensitivity=jnp.where(is_real, sensitivity, sums.state_sensitivity),
            lowest_variance=jnp.where(lower, output.variance, sums.lowest_variance),
        )
        return _Jet(state, of_state), sums

    zeros = jnp.zeros((k, k), theta.dtype)
    start = PassTotals(
        loss=zero,
        gradient=zeros[0],
        information=zeros,
        state_sensitivity=zero + bool(fields),
        lowest_variance=zero + jnp.inf,
    )
    _, totals = fold_rows(step, (_Jet(state, of_state), start), series, model.skip)
    return totals


def _second_order(
    problem: Problem, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Scan a second-order jet of the state, and sum the Hessians and the scores' products."""
    model, k, identity = problem.model, len(theta), _identity(theta)
    begin = partial(_begin, problem, series, summary)
    # A jet of jets holds a value, its first derivatives twice, and its second derivatives.
    seed = _Jet(_Jet(theta, identity), _Jet(identity, jnp.zeros((k, k, k), theta.dtype)))
    params, state = _unzipped(_on_jets(_on_jets(begin))(seed))
    plain = _guarded_step(model, begin, theta, params.value.value, state.value.value, series)
    observe = _on_jets(_on_jets(plain))

    def step(
        carry: tuple[_Jet, Array, Array], row: Row, is_real: Array
    ) -> tuple[_Jet, Array, Array]:
        state, hessian, information = carry
        state, output = _unzipped(observe(_zipped(params, state), row))
        scores, weighted = _scores(output.value.tangents.loglik, row, is_real)
        hessian -= _scores(output.tangents.tangents.loglik, row, is_real)[1]
        return state, hessian, information + weighted[:, None] * scores

    zeros = jnp.zeros((k, k), theta.dtype)
    _, hessian, information = fold_rows(step, (state, zeros, zeros), series, model.skip)
    return hessian, information


def _on_jets(function: Callable[..., PyTree]) -> Callable[..., _Jet]:
    """Lift a function of a tree to a function of its jet. Further arguments are held constant."""

    def pushed(jet: _Jet, *others: Row) -> _Jet:
        def along(direction: PyTree) -> PyTree:
            return jax.jvp(lambda value: function(value, *others), (jet.value,), (direction,))

        return _Jet(*jax.vmap(along, out_axes=(None, 0))(jet.tangents))

    return pushed


def _zipped(first: _Jet, second: _Jet) -> _Jet:
    """Turn two second-order jets into one second-order jet of pairs."""
    return _Jet(*(_Jet(*zip(a, b, strict=True)) for a, b in zip(first, second, strict=True)))


def _unzipped(jet: _Jet) -> tuple[_Jet, _Jet]:
    """Turn one second-order jet of pairs into two second-order jets."""
    first, second = (_Jet(*(_Jet(*(x[i] for x in inner)) for inner in jet)) for i in (0, 1))
    return first, second


def _begin(
    problem: Problem, series: Series, summary: SampleStatistics, theta: Array
) -> tuple[Params, State]:
    """Return the named parameters with the model's constants, and the first state."""
    params = with_constants(problem.model, problem.named(theta))
    return params, problem.model.begin(params, series, summary)


def _guarded_step(
    model: Model,
    begin: Callable[[Array], tuple[Params, State]],
    theta: Array,
    params: Params,
    state: State,
    series: Series,
) -> Callable[[tuple[Params, State], Row], tuple[State, Output]]:
    """Return the model's step, with no derivative taken in state that no tangent ever reaches.

    A lag of the data may pass through a function whose slope is infinite at zero. A stacked tangent
    would then hold zero times infinity. The step takes ``(params, state)`` and a row. The arguments
    here serve only to trace which leaves depend on which.
    """
    if not any(jax.tree.leaves(getattr(state, name, ())) for name in model.stable_fields):
        return lambda pair, row: model.observe(*pair, row)
    leaves, structure = jax.tree.flatten((state, params))
    checked = state._make(
        jax.tree.map(lambda _, name=name: name not in model.stable_fields, field)
        for name, field in zip(state._fields, state, strict=True)
    )
    marks = jax.tree.leaves(checked)
    # A tangent can start in a parameter, in a field that is disturbed, or in the first state.
    live = {i for i in range(len(leaves)) if i >= len(marks) or marks[i]}
    live |= set(SparseFunction(lambda x: jax.tree.leaves(begin(x[0])[1]), [theta]).reached({0}))

    def move(leaves: list[Array], row: Row) -> list[Array]:
        state, params = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(model.observe(params, state, row)[0])

    step = SparseFunction(move, leaves, jax.tree.map(lambda column: column[0], series.rows))
    live = step.reached_in_loop(live, len(marks))

    def observe(pair: tuple[Params, State], row: Row) -> tuple[State, Output]:
        params, state = pair
        leaves = jax.tree.leaves((state, params))
        held = [x if i in live else jax.lax.stop_gradient(x) for i, x in enumerate(leaves)]
        state, params = jax.tree.unflatten(structure, held)
        return model.observe(params, state, row)

    return observe


def _scores(tangents: Array, row: Row, is_real: Array) -> tuple[Array, Array]:
    """Return a row's derivatives, unweighted and weighted. They are zero if it does not count."""
    scores = jnp.where(is_counted(row, is_real), tangents, 0.0)
    if scores.ndim == 1 and len(scores) > _MOST_RECOMPUTED:
        scores = once_with_tangent(scores)
    return scores, scores if row.weight is None else row.weight * scores


def _identity(theta: Array) -> Floats:
    """Return the tangents of ``theta`` along each of its own entries, of shape (k, k)."""
    return np.eye(len(theta), dtype=theta.dtype)


def _with_more_directions(values: ArrayLike, tangents: Array) -> Array:
    """Append to stacked tangents one direction for each of ``values``, filled with that value."""
    more = np.multiply.outer(values, np.ones(tangents.shape[1:])).astype(tangents.dtype)
    return jnp.concatenate([tangents, more])
