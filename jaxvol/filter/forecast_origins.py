"""Many origins of forecasts at once: the dates of a series, a panel's series, or a fit's draws.

Each origin gets the figures that ``forecast_origin`` gives it alone. So with one seed all origins
share their random numbers, and differences between them carry little simulation noise.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, PyTree
from jaxvol.data.series import Row, Series
from jaxvol.filter import evaluation, forecast_paths
from jaxvol.filter.forecast_origin import Origin
from jaxvol.filter.forecast_paths import AnalyticForecast
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Output, State, with_constants
from jaxvol.runtime import devices, loops, threads
from jaxvol.runtime.padding import rounded_length
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

Result = TypeVar("Result")

# A block of origins has about so many steps of formulas, steps of paths, or rows to filter.
_FORMULA_STEPS, _PATH_STEPS, _FILTER_ROWS = 2**13, 2**21, 2**18
_MOST_IN_BLOCK = 64


@dataclass(frozen=True)
class Origins:
    """One model at n origins, each with its own parameters, state and coming rows.

    Attributes
    ----------
    problem, theta
        The model, and its parameters, of shape (n, k).
    state
        The filter's states, with the origins along the first axis of each array.
    rows
        The regressors and time gaps of the coming rows, each of shape (n, horizon).
    pool
        The standardised residuals to resample, of shape (n, residuals) and padded with NaN, or None
        to draw from the model's distribution.
    """

    problem: Problem
    theta: Floats
    state: State
    rows: Row
    pool: Floats | None

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def horizon(self) -> int:
        """The number of coming rows."""
        return self.rows.y.shape[1]

    def take(self, chosen: Positions | slice) -> "Origins":
        """Return some of the origins."""
        arrays = _take((self.theta, self.state, self.rows, self.pool), chosen)
        return Origins(self.problem, *arrays)

    def single(self, place: int) -> Origin:
        """Return one of the origins."""
        theta, state, rows = _take((self.theta, self.state, self.rows), place)
        pool = None if self.pool is None else self.pool[place][~np.isnan(self.pool[place])]
        return Origin(self.problem, theta, state, rows, pool)

    def analytic_forecast(self) -> AnalyticForecast:
        """Return what the model's formulas give, in NumPy arrays with the origins first."""
        steps = rounded_length(self.horizon, 16)
        rows = _take(self.rows, (slice(None), np.minimum(np.arange(steps), self.horizon - 1)))
        width = max(_FORMULA_STEPS // steps, 1)
        # Origins that share their parameters hold them as one row that ``repeated`` has spread.
        function = _formulas if self.theta.strides[0] else _formulas_at_one_theta
        first, *by_step = _joined(function, self.problem, width, (self.theta, self.state, rows))
        return AnalyticForecast(first, *_take(by_step, (slice(None), slice(self.horizon))))

    def over_paths(self, read: Callable[[Floats, Floats], Floats], reps: int, seed: int) -> Floats:
        """Simulate a block of origins at a time, and stack what ``read`` makes of each block.

        ``read`` gets the observations and their variances, each of shape (origins, horizon, reps),
        and returns an array with the origins first. An observation is not finite where its variance
        turns negative or overflows.
        """
        width = min(max(_PATH_STEPS // (self.horizon * reps), 1), _MOST_IN_BLOCK)

        def work(first: int) -> Floats:
            block = self.take(_block(first, width, len(self)))
            pools = block.pool
            if pools is not None:
                more = rounded_length(pools.shape[1], 1024) - pools.shape[1]
                pools = np.pad(pools, ((0, 0), (0, more)), constant_values=np.nan)
            arguments = block.theta, block.state, block.rows, pools, np.int64(seed)
            found = call(_paths, self.problem, reps, *arguments, static=2, effort=Effort.SOME)
            return read(*(x.swapaxes(0, 1)[: len(self) - first] for x in found))

        return np.concatenate(list(_on_threads(work, range(0, len(self), width))))


def repeated(tree: PyTree, count: int) -> PyTree:
    """Return views of a tree's arrays with a new first axis, along which they repeat."""
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), tree)


def filter_many(problem: Problem, series: Series, theta: Floats) -> tuple[State, Output]:
    """Filter a batch of shape (series, time), and return its last states and its outputs."""
    found: tuple[State, Output] = _joined(_filter, problem, _width(series), (theta, series))
    return found


def last_states(problem: Problem, sample: Series, seen: Series, theta: Floats) -> State:
    """Filter a batch, and return the state after each series' last row, with the series first.

    ``sample`` and ``seen`` are as in ``evaluation.filter_series``, of shape (series, time), and
    ``theta`` has shape (n, k) for the first n of them.
    """
    states: State = _joined(_last_states, problem, _width(seen), (theta, sample, seen))
    return states


def states_along(problem: Problem, theta: Floats, state: State, rows: Row) -> State:
    """Carry n filters on through ``rows``, of shape (n, time), and return the state before each.

    The result's arrays have the shape (n, time, ...).
    """
    count, time = rows.y.shape
    if time == 1:
        only: State = _take(state, (slice(None), None))
        return only
    steps = rounded_length(time, 32 if count > 1 else 4096)
    rows = _take(rows, (slice(None), np.minimum(np.arange(steps), time - 1)))
    width = 1 if count == 1 else min(max(_FILTER_ROWS // steps, 1), _MOST_IN_BLOCK)
    found = _joined(_states_along, problem, width, (theta, state, rows))
    states: State = _take(found, (slice(None), slice(time)))
    return states


def error_tails(problem: Problem, theta: Floats, probability: float) -> Floats:
    """Return the errors' quantile and the mean beyond it, of shape (2, n), at ``theta`` (n, k).

    They are computed once for each distinct shape of the distribution.
    """
    assert problem.model.error_law is not None
    own = {parameter.name for parameter in problem.model.error_law.parameters}
    shapes = theta[:, [name.partition("[")[0] in own or name in own for name in problem.names]]
    distinct, inverse = np.zeros(1, np.intp), np.zeros(len(theta), np.intp)
    if shapes.shape[1]:
        _, distinct, inverse = np.unique(shapes, return_index=True, return_inverse=True, axis=0)
    width = 1 if len(distinct) == 1 else _MOST_IN_BLOCK
    tails = _joined(
        forecast_paths.distribution_tails, problem, width, (theta[distinct],), probability
    )
    return np.array(tails)[:, inverse.ravel()]


def _take(tree: PyTree, index: object) -> PyTree:
    """Index each array of a tree."""
    return jax.tree.map(lambda x: x[index], tree)


def _width(batch: Series) -> int:
    """Return how many series of a batch to filter at once."""
    return min(max(_FILTER_ROWS // batch.rows.y.shape[1], 1), _MOST_IN_BLOCK)


def _block(first: int, width: int, count: int) -> Positions:
    """Return ``width`` numbers from ``first`` on, in which the last of ``count`` fills the end."""
    return np.minimum(np.arange(first, first + width), count - 1)


def _on_threads(work: Callable[[int], Result], firsts: range) -> Iterator[Result]:
    return threads.run_chunks(work, firsts, devices.local_workers())


def _joined(
    function: Callable[..., PyTree],
    problem: Hashable,
    width: int,
    batches: tuple[PyTree, ...],
    *shared: float,
) -> PyTree:
    """Run ``function(problem, *block, *shared)`` on ``width`` rows at a time, and stack it all.

    The first of ``batches`` is an array with one row for each result that is wanted.
    """
    count = len(batches[0])

    def work(first: int) -> PyTree:
        block = _take(batches, _block(first, width, count))
        return call(function, problem, *block, *shared, static=1, effort=Effort.SOME)

    if count <= width:
        return _take(work(0), slice(count))
    parts = list(_on_threads(work, range(0, count, width)))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def _formulas(problem: Problem, theta: Array, state: State, rows: Row) -> AnalyticForecast:
    return jax.vmap(partial(forecast_paths.analytic_forecast, problem))(theta, state, rows)


def _formulas_at_one_theta(
    problem: Problem, theta: Array, state: State, rows: Row
) -> AnalyticForecast:
    """Do as ``_formulas`` for equal rows of ``theta``, and compute once what depends on it alone.

    Whether an expected variance is infinite does, and takes longer to find than all the rest.
    """
    one = partial(forecast_paths.analytic_forecast, problem, theta[0])
    found, infinite = jax.vmap(one)(state, rows), one(*_take((state, rows), 0)).infinite
    return found._replace(infinite=jnp.broadcast_to(infinite, found.infinite.shape))


def _paths(
    problem: Problem,
    reps: int,
    theta: Array,
    state: State,
    rows: Row,
    pool: Array | None,
    seed: Array,
) -> tuple[Array, Array]:
    """Return the observations and variances, each (horizon, n, reps), as the scan stacks them."""

    def one(theta: Array, state: State, rows: Row, pool: Array | None) -> tuple[Array, Array]:
        arguments = problem, reps, theta, state, rows, seed, pool
        return forecast_paths.simulate_forecast(*arguments, noise_first=True)

    return jax.vmap(one, out_axes=1)(theta, state, rows, pool)


def _filter(problem: Problem, theta: Array, series: Series) -> tuple[State, Output]:
    return jax.vmap(partial(evaluation.filter_series, problem))(series, series, theta)


def _last_states(problem: Problem, theta: Array, sample: Series, seen: Series) -> State:
    return jax.vmap(partial(evaluation.filter_series, problem))(sample, seen, theta)[0]


def _states_along(problem: Problem, theta: Array, state: State, rows: Row) -> State:
    def one(theta: Array, state: State, rows: Row) -> State:
        params = with_constants(problem.model, problem.named(theta))

        def step(state: State, row: Row) -> tuple[State, State]:
            return problem.model.observe(params, state, row)[0], state

        return loops.scan(step, state, rows)[1]

    return jax.vmap(one)(theta, state, rows)
