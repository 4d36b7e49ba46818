"""A recurrent network of 400 weights as a jaxvol model, against the same in a plain ``lax.scan``.

Each rival is compiled in a process of its own, and takes a step of gradient descent.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvol as jv
from experiments.benchmarks.timing import race

HIDDEN, NOBS, PROCESSES = 18, 2000, 5
SHAPES = {"w": (HIDDEN, HIDDEN), "u": (HIDDEN, 2), "b": (HIDDEN,), "v": (HIDDEN,), "c": (4,)}
Weights = dict[str, jax.Array]


def cell(p: Weights, hidden: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next hidden state, the log density of ``y``, and its variance."""
    log_variance = p["c"][0] + p["c"][1] * (p["v"] @ hidden)
    resid, variance = y - p["c"][2], jnp.exp(log_variance)
    inputs = jnp.stack([resid, jnp.abs(resid - p["c"][3])])
    density = -0.5 * (np.log(2 * np.pi) + log_variance + resid**2 / variance)
    return jnp.tanh(p["w"] @ hidden + p["u"] @ inputs + p["b"]), density, variance


class State(NamedTuple):
    """The network's memory."""

    hidden: jax.Array


class Network(jv.Model):
    """``cell`` as a model."""

    def parameters(self, regressors: object) -> tuple[jv.Parameter, ...]:
        return tuple(jv.Parameter(name, shape=shape) for name, shape in SHAPES.items())

    def candidates(self, summary: object) -> list[Weights]:
        return [first_weights()]

    def begin(self, params: Weights, series: object, summary: object) -> State:
        return State(jnp.zeros(HIDDEN))

    def observe(self, params: Weights, state: State, row: NamedTuple) -> tuple[State, jv.Output]:
        hidden, density, variance = cell(params, state.hidden, row.y)
        return State(hidden), jv.Output(density, row.y - params["c"][2], variance)


def first_weights() -> Weights:
    """Small random weights."""
    stream = np.random.default_rng(0)
    return {name: 0.1 * stream.standard_normal(shape) for name, shape in SHAPES.items()}


def plain_loglik(weights: Weights, y: jax.Array) -> jax.Array:
    """The log-likelihood as it would be written without jaxvol."""
    _, terms = jax.lax.scan(lambda h, y: cell(weights, h, y)[:2], jnp.zeros(HIDDEN), y)
    return terms.sum()


def step_of(loglik: Callable[[Weights, jax.Array], jax.Array]) -> Callable[[], object]:
    """A function that takes one step up the gradient, and is compiled by its first call."""

    @jax.jit
    def step(weights: Weights, y: jax.Array) -> tuple[jax.Array, Weights]:
        value, gradient = jax.value_and_grad(loglik)(weights, y)
        return value, jax.tree.map(lambda w, g: w + 1e-5 * g, weights, gradient)

    weights, y = jax.device_put((first_weights(), np.random.default_rng(1).standard_normal(NOBS)))
    return lambda: jax.block_until_ready(step(weights, y))


def main(rival: str | None = None) -> None:
    """Print both ratios, or for one ``rival`` the seconds of its first step."""
    jax.config.update("jax_enable_x64", True)
    loglik, model = jv.loglik, Network()
    steps = {"jaxvol": step_of(lambda w, y: loglik(model, w, y)), "lax.scan": step_of(plain_loglik)}
    if rival:
        began = time.perf_counter()
        steps[rival]()
        print(time.perf_counter() - began)
        return
    np.testing.assert_allclose(*(step()[1]["w"] for step in steps.values()), rtol=1e-9)
    first: dict[str, list[float]] = {name: [] for name in steps}
    for name in [*steps] * PROCESSES:
        command = [sys.executable, "-m", __spec__.name, name]
        first[name].append(float(subprocess.check_output(command)))
    print(f"{len(model.parameter_names)} weights, {NOBS:,} observations")
    for job, seconds in {
        "compile and first step": {name: median(taken) for name, taken in first.items()},
        "later step": race({name: (step, 1) for name, step in steps.items()}, rounds=101),
    }.items():
        ours, plain = seconds.values()
        print(
            f"  {job:<24}{ours * 1e3:8.1f} ms against {plain * 1e3:6.1f}: {ours / plain:.2f} times"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
