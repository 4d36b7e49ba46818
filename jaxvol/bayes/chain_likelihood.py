"""The negative log-likelihood in the form that a sampler needs, computed by the batched filter.

blackjax calls a density of one chain, maps it over the chains with ``vmap``, and differentiates it
in reverse mode. The filter is fastest with one chain in each vector lane, and in forward mode,
which stores nothing along time. The custom rules here turn the first kind of call into the second.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.data.series import Series
from jaxvol.filter import batch_pass
from jaxvol.filter.passes import scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime.programs import Program

Result = TypeVar("Result")
# The arguments of ``negative_loglik`` that JAX traces, or their tangents.
_Traced = tuple[Array, Series, SampleStatistics]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def negative_loglik(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """Return minus the log-likelihood at ``theta``, of shape (k,), in the user's units.

    ``series`` and ``summary`` hold a copy of the data for each chain, along their last axis. Only
    ``theta`` may be differentiated or mapped, and a ``vmap`` must have one row for each chain.
    ``cpu`` says whether the program is compiled for a CPU.
    """
    return _with_chains_in_lanes(batch_pass.loss, problem, cpu, theta, series, summary)


@negative_loglik.defjvp
def _negative_loglik_jvp(
    problem: Problem, cpu: bool, primals: _Traced, tangents: _Traced
) -> tuple[Array, Array]:
    """Differentiate by the filter's own gradient, so that reverse mode never enters the scan."""
    loss, gradient = _with_chains_in_lanes(batch_pass.loss_and_gradient, problem, cpu, *primals)
    return loss, (gradient * tangents[0]).sum()


def _with_chains_in_lanes(
    function: Callable[..., Result],
    problem: Problem,
    cpu: bool,
    theta: Array,
    series: Series,
    summary: SampleStatistics,
) -> Result:
    """Run a ``function`` of ``batch_pass`` at one theta, or under ``vmap`` at one theta a lane."""

    def all_chains(thetas: Array, series: Series, summary: SampleStatistics) -> PyTree:
        # As a program of its own, the pass is traced once however often the sampler asks for it.
        found = Program(_filter_pass, static=3)(function, problem, cpu, thetas.T, series, summary)
        return jax.tree.map(jnp.transpose, found)

    @jax.custom_batching.custom_vmap
    def one_chain(theta: Array, series: Series, summary: SampleStatistics) -> PyTree:
        found = all_chains(jnp.tile(theta, (len(series.length), 1)), series, summary)
        return jax.tree.map(lambda leaf: leaf[0], found)

    @one_chain.def_vmap
    def mapped(
        size: int, is_mapped: object, thetas: Array, series: Series, summary: SampleStatistics
    ) -> tuple[PyTree, PyTree]:
        found = all_chains(thetas, series, summary)
        return found, jax.tree.map(lambda _: True, found)

    result: Result = one_chain(theta, series, summary)
    return result


def _filter_pass(
    function: Callable[..., Result],
    problem: Problem,
    cpu: bool,
    thetas: Array,
    series: Series,
    summary: SampleStatistics,
) -> Result:
    """Call ``scan_lanes`` at ``thetas``, of shape (k, chains), with the static arguments first."""
    return scan_lanes(function, problem, thetas, series, summary, cpu=cpu)
