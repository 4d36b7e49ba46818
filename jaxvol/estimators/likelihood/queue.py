"""Search a batch of series in one compiled program, feeding them through a fixed number of lanes.

A *lane* is one position on the last axis of the solver's arrays, and holds one run of the solver. A
lane whose run is finished takes the next from the queue, so a slow series holds up no other. An
accelerator has as many lanes as series, and the queue then holds only further starts. This is the
large route: for less work, ``solver.host_search`` makes the same runs on NumPy.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.estimators.likelihood import likelihood_objective
from jaxvol.estimators.likelihood.likelihood_objective import search_space
from jaxvol.estimators.likelihood.traced_objective import TracedObjective
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.runtime.blocks import by_blocks
from jaxvol.solver import search
from jaxvol.solver.search import RunResult
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.sqp import RunState
from jaxvol.solver.status import Status

Tree = TypeVar("Tree")

# An accelerator loads new series into at most one in so many of its lanes at a time.
_GROUPS = 16


class _Queue(NamedTuple):
    """The state of the lanes, and the work that is waiting or done.

    A job is one run of the solver from one start, numbered ``series * slots + slot``. A series has
    a *slot* for each run that it can have: slot 0 for its best start, then one for every other
    start, and then for the restarts on either side of a kink (see ``solver.search``). A series'
    first run lists any others when it ends. Those go ahead of the series that have yet to begin,
    since they can be long, and at the end would leave the other lanes idle.

    Attributes
    ----------
    rows
        The series in the lanes, of shape (time, lanes).
    job, busy
        Each lane's latest job, and whether it is still running, of shape (lanes,).
    run
        The solver's state in each lane.
    jobs
        The list of further runs, with space for all, of shape (series * slots,).
    listed, taken
        How many jobs the list holds, and how many of those have gone to a lane.
    begun
        How many series have gone to a lane for their first run.
    endings
        How each job ended. Unlike a ``RunResult`` in the lanes, it has the job as its first axis.
    """

    rows: Row
    job: Array
    busy: Array
    run: RunState
    jobs: Array
    listed: Array
    taken: Array
    begun: Array
    endings: RunResult


def solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """Fit the first ``count`` series of a batch of shape (series, time).

    The batch's size is a multiple of ``width``, the number of lanes. ``cpu`` says whether the
    program is compiled for a CPU. Rows of the solution past ``count`` mean nothing.
    """
    batch, mean_weight = likelihood_objective.with_weights_of_mean_one(batch)
    summaries, starts = _prepare(problem, width, cpu, settings, batch, count)
    size, start_count = starts.shape[:2]
    space = search_space(problem)
    slots = search.slots(space, start_count)
    most_jobs = size * slots
    # An index past the end of the jobs, at which ``_store`` writes nothing.
    nowhere = most_jobs

    def iterate(queue: _Queue) -> _Queue:
        # Idle lanes take the next jobs.
        idle = ~queue.busy
        place = queue.taken + _count_before(idle)
        is_further = idle & (place < queue.listed)
        newcomer = queue.begun + place - queue.listed
        is_first = idle & ~is_further & (newcomer < count)
        job = jnp.where(is_first, newcomer * slots, queue.job)
        job = jnp.where(is_further, _fetch(queue.jobs, place), job)
        busy = queue.busy | is_first | is_further
        series_number, slot = jnp.divmod(job, slots)
        changed = series_number != queue.job // slots
        rows = _load(queue.rows, batch.rows, series_number, changed, cpu)
        first_result = _fetch(queue.endings, series_number * slots)
        x = search.start_of(
            space, slot, _fetch(starts, series_number, slot), start_count, first_result
        )
        # Lanes left idle start afresh too, so that they never prolong the solver's inner loops.
        run = lanes.select(idle, search.begin(space, x), queue.run)

        # Every busy lane makes one iteration of the solver.
        length, summary = _fetch((batch.length, summaries), series_number)
        data = Series(rows, jnp.where(busy, length, 0))
        objective = TracedObjective(problem, settings, data, summary, cpu)
        run, wanted = search.advance(objective, run, first_result, start_count)

        # Finished runs are recorded, and a series' first run lists the further ones that it wants.
        done = busy & (run.status != Status.RUNNING)
        endings = _store(queue.endings, jnp.where(done, job, nowhere), search.result_of(run))
        wanted &= done & (slot == 0)
        # ``wanted`` has shape (slots, lanes). A job's place follows the jobs that earlier lanes
        # want, and then those of its own lane's earlier slots.
        places = queue.listed + _count_before(wanted.sum(axis=0)) + _count_before(wanted)
        later = job + jnp.arange(slots, dtype=job.dtype)[:, None]
        jobs = _store(queue.jobs, jnp.where(wanted, places, nowhere).ravel(), later.ravel())
        listed = queue.listed + wanted.sum(dtype=job.dtype)
        taken = queue.taken + is_further.sum(dtype=job.dtype)
        begun = queue.begun + is_first.sum(dtype=job.dtype)
        return _Queue(rows, job, busy & ~done, run, jobs, listed, taken, begun, endings)

    def has_work(queue: _Queue) -> Array:
        return queue.busy.any() | (queue.taken < queue.listed) | (queue.begun < count)

    run = search.begin(space, lanes.series_last(starts[:width, 0]))
    blank = lanes.series_first(search.result_of(run))
    queue = _Queue(
        rows=lanes.series_last(jax.tree.map(lambda column: column[:width], batch.rows)),
        job=jnp.arange(width, dtype=jnp.int32) * slots,
        busy=jnp.zeros(width, bool),
        run=run,
        jobs=jnp.zeros(most_jobs, jnp.int32),
        listed=jnp.int32(0),
        taken=jnp.int32(0),
        begun=jnp.int32(0),
        endings=jax.tree.map(lambda x: jnp.broadcast_to(x[0], (most_jobs, *x.shape[1:])), blank),
    )
    queue = jax.lax.while_loop(has_work, iterate, queue)
    endings = jax.tree.map(lambda x: x.reshape(size, slots, *x.shape[1:]), queue.endings)
    everything = TracedObjective(problem, settings, *lanes.series_last((batch, summaries)), cpu)
    solution = search.best_solution(everything, lanes.series_last(endings))
    return solution._replace(loglik=solution.loglik * mean_weight)


def _prepare(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> tuple[SampleStatistics, Array]:
    """Return each series' sample statistics and ranked starts, of shape (series, starts, k)."""

    def prepare(block: Series, start: Array) -> tuple[SampleStatistics, Array]:
        summary, own = jax.vmap(problem.model.summarize)(block), settings._replace(start=start)
        objective = TracedObjective(problem, own, lanes.series_last(block), summary, cpu)
        starts = search.ranked_starts(objective)
        if problem.uses_reverse_mode:
            starts = jax.lax.map(lambda x: objective.approach(x)[0], starts)
        return summary, lanes.series_first(starts)

    start = jnp.broadcast_to(settings.start, (len(batch.length), len(problem.names)))
    return by_blocks(prepare, width, count, batch, start)


def _load(rows: Row, source: Row, series: Array, changed: Array, cpu: bool) -> Row:
    """Copy new series into the ``changed`` lanes, and touch no other.

    ``rows`` has shape (time, lanes), and ``source`` (series, time). ``series`` has the row of
    ``source`` for each lane. A CPU copies one lane at a time, and an accelerator a group.
    """
    # A batch of one series is in the lanes from the outset.
    if len(source.y) == 1:
        return rows
    width, ranks = len(series), jnp.cumsum(changed, dtype=jnp.int32)
    group = 1 if cpu else -(-width // _GROUPS)
    # The numbers of the changed lanes, followed by one past the last lane.
    order = jnp.full(width + group, width, jnp.int32)
    order = _store(order, jnp.where(changed, ranks - 1, len(order)), jnp.arange(width, dtype="i4"))

    def load_group(turn: Array, rows: Row) -> Row:
        targets = jax.lax.dynamic_slice_in_dim(order, turn * group, group)

        def copy(lanes_last: Array, origin: Array) -> Array:
            if group > 1:
                columns = _fetch(origin, _fetch(series, targets))
                return lanes_last.at[:, targets].set(columns, mode="drop")
            column = jax.lax.dynamic_index_in_dim(origin, series[targets[0]], keepdims=False)
            loaded: Array = jax.lax.dynamic_update_index_in_dim(lanes_last, column, targets[0], -1)
            return loaded

        loaded: Row = jax.tree.map(copy, rows, source)
        return loaded

    loaded: Row = jax.lax.fori_loop(0, -(-ranks[-1] // group), load_group, rows)
    return loaded


def _fetch(table: Tree, *index: Array) -> Tree:
    """Return the row of a table that ``index`` gives for each lane, with the lanes last."""
    rows: Tree = jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), table)
    return lanes.series_last(rows)


def _store(table: Tree, index: Array, values: Tree) -> Tree:
    """Write each lane's values to its row of a table. An index past the end writes nothing."""

    def put(rows: Array, new: Array) -> Array:
        return rows.at[index].set(new, mode="drop")

    stored: Tree = jax.tree.map(put, table, lanes.series_first(values))
    return stored


def _count_before(counts: Array) -> Array:
    """Return the sum of the earlier entries along the first axis, in the shape of ``counts``."""
    counts = counts.astype(jnp.int32)
    return jnp.cumsum(counts, axis=0, dtype=jnp.int32) - counts
