"""A second search under tighter bounds, for the series in which no maximum is invertible.

Where a filter never forgets its start, the likelihood is chaotic and its forecasts can collapse.
EGARCH gets there in short samples through a negative alpha.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import as_operand
from jaxvol.data.series import Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.filter.problem import Problem
from jaxvol.runtime import arrays as xp
from jaxvol.runtime.blocks import selected
from jaxvol.runtime.schedule import Schedule
from jaxvol.solver.settings import SEARCHES, Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import LAST_CERTIFIED, Status


def tightened(problem: Problem, settings: Settings) -> tuple[Settings, Array]:
    """Return the settings under the model's ``invertibility_bounds``, and whether a range changed.

    Those parameters get a lower bound of zero. A range of the user's that does not reach above zero
    stays as it is.
    """
    bounded = np.isin(problem.names, problem.model.invertibility_bounds())
    raised = bounded & (settings.lower < 0) & (settings.upper > 0)
    lower = xp.where(raised, 0.0, settings.lower)
    start = xp.where(raised & (settings.start < 0), 0.0, settings.start)
    # The user's start has led astray, so the model's own are tried too.
    search = xp.maximum(settings.search, np.int32(SEARCHES.index("auto")))
    changed = settings._replace(lower=lower, narrowed=settings.narrowed | raised)
    return changed._replace(start=start, search=search), as_operand(raised.any())


def merged(first: Solution, second: Solution) -> Solution:
    """Return each series' second solution where it is certified and the first is not invertible.

    Those series get ``Status.RESTRICTED``, and the others keep their first solution.
    """
    replaces = (first.status == Status.NOT_INVERTIBLE) & (second.status <= LAST_CERTIFIED)
    second = second._replace(
        status=xp.full_like(second.status, int(Status.RESTRICTED)),
        iterations=first.iterations + second.iterations,
    )
    pairs = zip(second, first, strict=True)
    return Solution._make(xp.where(replaces, new.T, old.T).T for new, old in pairs)


def search_again(
    estimator: Estimator, plan: Schedule, series: Series, solution: Solution
) -> Solution:
    """Run the second search where a solution is not invertible, and update that solution in place.

    ``solution`` is in NumPy arrays, and has a row for each of the first series of the batch.
    """
    again = np.flatnonzero(solution.status == Status.NOT_INVERTIBLE.value)
    if not len(again):
        return solution
    settings, is_tighter = tightened(estimator.problem, estimator.settings)
    if is_tighter:
        size = plan.rows(len(again))
        part, settings = selected(series, again, size), settings.of_series(np.resize(again, size))
        # The base class's method makes one search, where an override would come back here.
        second = Estimator.solve(replace(estimator, settings=settings), plan, part, len(again))
        for whole, rows in zip(solution, merged(solution.rows(again), second), strict=True):
            whole[again] = rows
    return solution


class _Progress(NamedTuple):
    """The state between the two searches of ``solve``.

    Attributes
    ----------
    is_first
        Whether the coming search is the first.
    wanted
        The series that it is for, of shape (series,).
    solution
        The result so far.
    """

    is_first: Array
    wanted: Array
    solution: Solution


def solve(
    problem: Problem,
    search: Callable[[Settings, Series, Array], Solution],
    settings: Settings,
    batch: Series,
    count: Array,
) -> Solution:
    """Run both searches on the first ``count`` series of a batch, under JAX's tracing.

    ``search(settings, batch, count)`` makes one search. The two are turns of a loop, so that it is
    compiled only once.
    """
    if not problem.model.invertibility_bounds():
        return search(settings, batch, count)
    tighter, is_tighter = tightened(problem, settings)
    once = jax.jit(search)

    def turn(progress: _Progress) -> _Progress:
        is_first, wanted, so_far = progress
        own = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), settings, tighter)
        # A search takes the first series of its batch, so the wanted ones go in front.
        order = jnp.argsort(~wanted, stable=True)
        found = once(own, jax.tree.map(lambda x: x[order], batch), wanted.sum(dtype=jnp.int32))
        found = jax.tree.map(lambda x: x[jnp.argsort(order)], found)
        found = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), found, merged(so_far, found))
        again = wanted & is_first & is_tighter & (found.status == Status.NOT_INVERTIBLE)
        return _Progress(jnp.zeros((), bool), again, found)

    blank = jax.tree.map(jnp.zeros_like, once.eval_shape(settings, batch, count))
    start = _Progress(jnp.ones((), bool), jnp.arange(len(batch.length)) < count, blank)
    end: _Progress = jax.lax.while_loop(lambda progress: progress.wanted.any(), turn, start)
    return end.solution
