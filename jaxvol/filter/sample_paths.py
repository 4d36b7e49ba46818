"""Simulate paths by running a model's ``generate`` step on random noise, in traceable code."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.data.series import Row
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model, Params, State, with_constants
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import loops
from jaxvol.runtime.schedule import accelerator_paths
from jaxvol.runtime.xla import native


class Paths(NamedTuple):
    """Simulated observations, their variances, and the model's ``simulated_beside`` by name."""

    y: Array
    variance: Array
    beside: dict[str, Array]

    def after(self, burn: int) -> "Paths":
        """Drop the first ``burn`` steps."""
        later: Paths = jax.tree.map(lambda x: x[burn:], self)
        return later

    @property
    def observed(self) -> dict[str, Array]:
        """What a fit sees of the paths, under the names of the fields of a ``Row``."""
        return {"y": self.y} | {name: x for name, x in self.beside.items() if name in Row._fields}


def paths_per_block(steps: int) -> int:
    """Return how many paths of so many steps are simulated in one call.

    On a CPU it depends on their length alone. An accelerator makes as many as it has lanes.
    """
    return accelerator_paths(steps) or min(max(2**21 // steps, 1), 128)


def paths(
    problem: Problem,
    burn: int,
    cpu: bool,
    params: Params,
    rows: Row,
    seed: Array,
    replications: Array,
) -> Paths:
    """Simulate paths, in arrays of shape (nobs, paths).

    ``replications``, of shape (paths,), numbers the paths. ``rows`` holds the regressors and time
    gaps, each of shape (nobs,). The ``burn`` steps that are thrown away first see their means.
    """
    model = problem.model
    params = with_constants(model, params)
    state, rows = start(model, params, rows, burn)
    noise = draw_by_replication(
        lambda key: model.noise(params, key, len(rows.y)), seed, replications
    )
    return run_paths(model, cpu, params, state, rows, noise).after(burn)


def paths_from_shocks(
    problem: Problem, burn: int, cpu: bool, params: Params, rows: Row, shocks: Array
) -> Paths:
    """Do as ``paths`` with the caller's shocks, which have burn + nobs rows and the paths last."""
    model = problem.model
    params = with_constants(model, params)
    state, rows = start(model, params, rows, burn)
    noise = jax.vmap(model.noise_from_shocks, (None, -1), 1)(params, shocks)
    return run_paths(model, cpu, params, state, rows, noise).after(burn)


def observations(*arguments: PyTree) -> dict[str, Array]:
    """Return what is observed of ``paths``. Without the variances it is a third quicker."""
    return paths(*arguments).observed


def draw_by_replication(
    sample: Callable[[Array], Array], seed: Array, replications: Array
) -> Array:
    """Return ``sample(key)`` for each number in ``replications``, stacked along the second axis.

    A key depends only on the seed and the replication's number.
    """
    root = jax.random.key(seed, impl="threefry2x32")
    return jax.vmap(lambda r: sample(jax.random.fold_in(root, r)), out_axes=1)(replications)


def paths_from_noise(
    model: Model, cpu: bool, params: Params, state: State, rows: Row, noise: Array
) -> tuple[Array, Array]:
    """Return the observations and the variances of ``run_paths``."""
    return run_paths(model, cpu, params, state, rows, noise)[:2]


def run_paths(
    model: Model, cpu: bool, params: Params, state: State, rows: Row, noise: Array
) -> Paths:
    """Run the model from one state along each column of ``noise``, which has time first.

    ``params`` includes the model's constants, and all paths share ``rows``, of shape (time,).
    Each array of the result has shape (time, paths).
    """

    def run(params: Params, states: State, rows: Row, noise: Array) -> Paths:
        def step(states: State, item: tuple[Row, Array]) -> tuple[State, Paths]:
            generate = jax.vmap(model.generate, in_axes=(None, 0, None, 0))
            states, y, variance = generate(params, states, *item)
            return states, Paths(y, variance, model.simulated_beside(states))

        return loops.scan(step, states, (rows, noise))[1]

    count = jax.tree.leaves(noise)[0].shape[1]
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state)
    return native(run, params, states, rows, noise, cpu=cpu)


def path_from_noise(model: Model, params: Params, state: State, rows: Row, noise: Array) -> Paths:
    """Do as ``run_paths`` for one path, in a form that JAX can differentiate in any mode."""

    def step(state: State, item: tuple[Row, Array]) -> tuple[State, Paths]:
        state, y, variance = model.generate(params, state, *item)
        return state, Paths(y, variance, model.simulated_beside(state))

    return loops.scan(step, state, (rows, noise))[1]


def start(model: Model, params: Params, rows: Row, burn: int) -> tuple[State, Row]:
    """Return a simulation's first state, and its ``rows`` behind those of the burn-in."""
    means = jax.tree.map(jnp.mean, rows)
    rows = with_burn_in(rows, means, burn)
    return initial_state(model, params, rows, means), rows


def with_burn_in(rows: Row, means: Row, burn: int) -> Row:
    """Return ``rows``, of shape (nobs,), behind ``burn`` rows that hold the scalars in ``means``.

    The result is in NumPy arrays if the means are NumPy's, and otherwise in JAX's.
    """

    def extended(column: Array, mean: Array) -> Array:
        return xp.concatenate([xp.library(mean).full(burn, mean), column])

    longer: Row = jax.tree.map(extended, rows, means)
    return longer


def initial_state(model: Model, params: Params, rows: Row, means: Row) -> State:
    """Return the state from which a simulation along ``rows``, burn-in included, starts.

    ``params`` has its constants, and ``means`` holds the regressors' means.
    """
    first = {name: x[0] for name, x in rows.variance_x.items()}
    driver = {} if means.midas_x is None else {"midas_x": means.midas_x}
    return model.begin_simulation(params, first, means.mean_x | means.variance_x | driver)
