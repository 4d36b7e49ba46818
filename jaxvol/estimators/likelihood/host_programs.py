"""The small compiled programs that ``HostObjective`` calls from a search on NumPy.

A model needs two of its own, ``geometry`` and a pass over the data. It shares the program for the
sample statistics with all models that have its mean. Only ``geometry`` knows of the user's
constraints, so new constraints compile no new pass.

Arrays have the lanes last, unless a function says otherwise. There are k parameters and m
constraints.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.data.series import Series
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter import batch_pass, single_pass
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.passes import has_large_state, scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native
from jaxvol.solver.settings import Settings

Result = TypeVar("Result")


class Geometry(NamedTuple):
    """All that the search needs of each series at a point x, apart from a pass over the data.

    Attributes
    ----------
    theta, theta_jacobian
        The parameters in the user's units, of shape (k, lanes), and their derivatives in x, of
        shape (k, k, lanes).
    constraints, constraint_jacobian
        The constraints' values, of shape (m, lanes), and their derivatives in x, of shape
        (m, k, lanes).
    collapsed
        Whether the fit has shrunk onto tied observations, of shape (lanes,).
    box
        The lowest and the highest value of each coordinate, of shape (2, k, lanes).
    candidates
        The model's starting points, of shape (starts, k, lanes).
    """

    theta: Array
    theta_jacobian: Array
    constraints: Array
    constraint_jacobian: Array
    collapsed: Array
    box: Array
    candidates: Array


def summary_in_lanes(problem: Problem, series: Series) -> SampleStatistics:
    """Return the sample statistics of each series in a block of shape (time, lanes)."""
    return lanes.over_lanes(problem.model.summarize)(series)


def pass_in_lanes(
    problem: Problem,
    cpu: bool,
    complete: Array,
    theta: Array,
    series: Series,
    summary: SampleStatistics,
) -> PassTotals:
    """Make one pass over a block of shape (time, lanes), at ``theta`` of shape (k, lanes).

    Unless the flag ``complete`` is set, only the loss is needed and the other totals may be zero.
    A pass for the loss alone earns back its compiling only where the model's state is large.
    """
    arguments = theta, series, summary
    if not has_large_state(problem, *arguments):
        return scan_lanes(batch_pass.loss_and_derivatives, problem, *arguments, cpu=cpu)

    def loss_alone() -> PassTotals:
        loss, zeros = scan_lanes(batch_pass.loss, problem, *arguments, cpu=cpu), 0 * theta
        return PassTotals(loss, zeros, lanes.outer(zeros, zeros), zeros[0], zeros[0])

    whole = partial(scan_lanes, batch_pass.loss_and_derivatives, problem, *arguments, cpu=cpu)
    found: PassTotals = jax.lax.cond(complete, whole, loss_alone)
    return found


def pass_of_one(
    problem: Problem,
    cpu: bool,
    complete: Array,
    theta: Array,
    series: Series,
    summary: SampleStatistics,
) -> PassTotals:
    """Make the pass of ``pass_in_lanes`` over one series. No array has an axis for the lanes."""
    in_lane = jax.tree.map(lambda x: x[..., None], (theta, series, summary))
    if not has_large_state(problem, *in_lane):
        return single_pass.loss_and_derivatives(problem, cpu, theta, series, summary)
    # Stacking would multiply large arrays by tangents that are known to be zero.
    found = pass_in_lanes(problem, cpu, complete, *in_lane)
    return PassTotals(*(x[..., 0] for x in found))


def nearest_cusp(problem: Problem, value: Array, series: Series) -> Array:
    """Return the cusp of one series' likelihood that is nearest to the cusped parameter's value."""
    return problem.model.nearest_cusp(value, series)


def geometry(
    problem: Problem,
    settings: Settings,
    count: Array,
    summaries: SampleStatistics,
    x: Array,
    lowest_variance: Array,
) -> Geometry:
    """Return the ``Geometry`` at the first ``count`` columns of ``x``, of shape (k, points).

    ``lowest_variance``, of shape (points,), is the smallest conditional variance at each point.
    Only ``collapsed`` depends on it.
    """

    def one(summary: SampleStatistics, x: Array, lowest_variance: Array) -> Geometry:
        coordinates = Coordinates(problem, settings, summary)

        def both(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            theta = coordinates.to_params(x)
            values = theta, problem.constraint_values(theta)
            # The second copy is the auxiliary result, which ``jacfwd`` returns as it is.
            return values, values

        (of_theta, of_constraints), (theta, constraints) = jax.jacfwd(both, has_aux=True)(x)
        collapsed, box = coordinates.collapsed(theta, lowest_variance), jnp.stack(coordinates.box())
        return Geometry(
            theta, of_theta, constraints, of_constraints, collapsed, box, coordinates.candidates()
        )

    return _one_by_one(one, count, summaries, x, lowest_variance)


def users_starts(
    problem: Problem,
    settings: Settings,
    count: Array,
    summaries: SampleStatistics,
    x: Array,
    start: Array,
) -> Array:
    """Put the user's ``start`` in the first ``count`` columns of ``x``, both (k, points)."""

    def one(summary: SampleStatistics, x: Array, start: Array) -> Array:
        return Coordinates(problem, settings, summary).with_users_start(x, start)

    return _one_by_one(one, count, summaries, x, start)


def _one_by_one(function: Callable[..., Result], count: Array, *arguments: PyTree) -> Result:
    """Apply ``function`` to each of the first ``count`` lanes, and give zeros in the others.

    A loop traces faster than ``vmap``.
    """

    def loop(count: Array, arguments: PyTree) -> Result:
        @jax.jit
        def at(lane: Array, arguments: PyTree) -> Result:
            cut = partial(
                jax.lax.dynamic_index_in_dim, axis=-1, keepdims=False, allow_negative_indices=False
            )
            return function(*jax.tree.map(lambda x: cut(x, lane), arguments))

        def fill(lane: Array, results: PyTree) -> PyTree:
            put = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
            return jax.tree.map(lambda x, new: put(x, new, lane, -1), results, at(lane, arguments))

        like, points = at.eval_shape(count, arguments), jax.tree.leaves(arguments)[0].shape[-1]
        zeros = jax.tree.map(lambda x: jax.lax.full((*x.shape, points), 0, x.dtype), like)
        filled: Result = jax.lax.fori_loop(np.int32(0), count, fill, zeros)
        return filled

    return native(loop, count, arguments, cpu=True)
