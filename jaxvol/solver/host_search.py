"""The loop that drives ``search`` on NumPy, for work too small to earn back a compiled search.

It makes the same runs from the same starts as ``estimators.likelihood.queue``: first each series'
best start, and then the further runs that those call for. All runs of a stage go side by side, and
those that end drop out.
"""

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Positions, as_operand
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.runtime.threads import stop_if_abandoned
from jaxvol.solver import search
from jaxvol.solver.objective import Objective
from jaxvol.solver.search import RunResult
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status

# However few series there are, further runs may go side by side up to so many observations in all.
_MOST_OBSERVATIONS = 2**21


def maximize(objective: Objective) -> Solution:
    """Maximise the log-likelihood in each lane of an objective whose arrays are NumPy's.

    The solution has one row for each lane.
    """
    starts = search.ranked_starts(objective)
    count, slots = starts.shape[-1], search.slots(objective.space, len(starts))
    blank = search.result_of(search.begin(objective.space, starts[0]))
    endings = jax.tree.map(lambda x: np.repeat(x[None], slots, axis=0), blank)

    def run(part: Objective, slot: Positions, series: Positions) -> Bools:
        """Make one run for each pair of a slot and a series, and store its ending.

        ``part`` is the objective with one lane for each pair. The result marks the slots that each
        run calls for, and has shape (slots, pairs).
        """
        first = lanes.take(jax.tree.map(lambda x: x[0], endings), series)
        listed = np.ascontiguousarray(starts[np.minimum(slot, len(starts) - 1), :, series].T)
        x = search.start_of(
            objective.space, as_operand(slot), as_operand(listed), len(starts), first
        )
        x, passes = part.approach(x)
        ended, wanted = _run_to_end(part, x, first, len(starts))
        ended = ended._replace(iterations=ended.iterations + passes)
        for table, values in zip(endings, ended, strict=True):
            table[slot, ..., series] = xp.moveaxis(values, -1, 0)
        return wanted

    everyone = np.arange(count)
    series, slot = np.nonzero(run(objective.take(everyone), np.zeros_like(everyone), everyone).T)
    # Each run has its own copy of its series, so no more go side by side than a chunk holds.
    most = max(count, _MOST_OBSERVATIONS // max(int(objective.length.max()), 1000), slots)
    for offset in range(0, len(slot), most):
        some = slice(offset, offset + most)
        run(objective.for_further_runs(series[some]), slot[some], series[some])
    return search.best_solution(objective, endings)


def _run_to_end(
    objective: Objective, x: Array, first: RunResult, starts: int
) -> tuple[RunResult, Bools]:
    """Iterate from ``x``, of shape (k, lanes), until the run in every lane has ended.

    ``first`` and ``starts`` are as in ``search.advance``. Return the endings, and a mask of shape
    (slots, lanes) of the further runs that they call for. The ``length`` of ``objective`` is set to
    zero in lanes that have ended.
    """
    run = search.begin(objective.space, x)
    places, busy = np.arange(x.shape[-1]), np.ones(x.shape[-1], bool)
    wanted = np.zeros((search.slots(objective.space, starts), len(places)), bool)
    results = jax.tree.map(np.array, (search.result_of(run), wanted))
    while busy.any():
        stop_if_abandoned()
        run, calls = search.advance(objective, run, first, starts)
        done = busy & (run.status != Status.RUNNING)
        if not done.any():
            continue
        current = jax.tree.leaves((search.result_of(run), calls))
        for table, values in zip(jax.tree.leaves(results), current, strict=True):
            table[..., places[done]] = values[..., done]
        busy = busy & ~done
        # Where regrouping moves the data, runs that have ended go along until they are half of all.
        if busy.any() and (objective.regroups_freely or 2 * busy.sum() <= len(busy)):
            kept = np.flatnonzero(busy)
            objective = objective.take(kept)
            run, first, places, busy = lanes.take((run, first, places, busy), kept)
        objective.length = objective.length * busy
    ended, wanted = results
    return ended, wanted
