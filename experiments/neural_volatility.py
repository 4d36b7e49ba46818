"""A small recurrent network beside GJR, judged on returns that neither has seen.

python -m experiments.neural_volatility [folder]

The network multiplies GJR's variance by a factor that it learns, and starts with a factor of one.
Optax trains it on ``jaxvol.loglik``, and a validation sample says when to stop.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
from jax import Array
from jax.scipy.stats import norm

import jaxvol as jv
from experiments import sources

HIDDEN, STEPS = 8, 600
# The shares of the series at which training ends, and at which the test begins.
TRAINED, VALIDATED = 0.5, 0.7
GJR = jv.GJR(mean="zero")
GJR_NAMES = ("omega", "alpha", "gamma", "beta")
Params = dict[str, Array]


class State(NamedTuple):
    """GJR's variance for the coming row, and the network's memory, of shape (HIDDEN,)."""

    variance: Array
    hidden: Array


class NeuralGJR(jv.Model):
    """σ²[t] = g[t] exp(out · h[t]), where g follows GJR and h is a recurrent layer.

    h[t+1] = tanh(recurrent h[t] + inputs (z, |z|, ln g[t]) + bias),  z = y[t] / √g[t]
    """

    def parameters(self, regressors: object) -> tuple[jv.Parameter, ...]:
        shapes = {
            "recurrent": (HIDDEN, HIDDEN),
            "inputs": (HIDDEN, 3),
            "bias": HIDDEN,
            "out": HIDDEN,
        }
        return (
            *(jv.Parameter(name, lower=0.0) for name in GJR_NAMES),
            *(jv.Parameter(name, shape=shape) for name, shape in shapes.items()),
        )

    def candidates(self, summary: object) -> list[dict[str, object]]:
        return [first_params([0.02, 0.02, 0.1, 0.9])]

    def begin(self, params: Params, series: object, summary: NamedTuple) -> State:
        slope = params["alpha"] + params["gamma"] / 2 + params["beta"]
        return State(params["omega"] + slope * summary.backcast, jnp.zeros(HIDDEN))

    def observe(self, params: Params, state: State, row: NamedTuple) -> tuple[State, jv.Output]:
        variance = state.variance * jnp.exp(params["out"] @ state.hidden)
        z = row.y / jnp.sqrt(state.variance)
        seen = params["inputs"] @ jnp.stack([z, jnp.abs(z), jnp.log(state.variance)])
        hidden = jnp.tanh(params["recurrent"] @ state.hidden + seen + params["bias"])
        news = (params["alpha"] + params["gamma"] * (row.y < 0)) * row.y**2
        coming = State(params["omega"] + news + params["beta"] * state.variance, hidden)
        return coming, jv.Output(norm.logpdf(row.y, scale=jnp.sqrt(variance)), row.y, variance)


def first_params(of_gjr: Sequence[float]) -> dict[str, object]:
    """GJR's parameters, and random weights with an output of zero."""
    stream = np.random.default_rng(0)
    return dict(zip(GJR_NAMES, of_gjr, strict=True)) | {
        "recurrent": 0.5 * np.eye(HIDDEN) + 0.1 * stream.standard_normal((HIDDEN, HIDDEN)),
        "inputs": 0.2 * stream.standard_normal((HIDDEN, 3)),
        "bias": np.zeros(HIDDEN),
        "out": np.zeros(HIDDEN),
    }


def train(y: np.ndarray, trained: int, of_gjr: Sequence[float], steps: int) -> tuple[Params, int]:
    """Train on the first rows of ``y``, and return the best weights on the rest, and their step."""
    optimizer = optax.adam(1e-3)

    def loss(params: Params) -> tuple[Array, Array]:
        terms = jv.loglik(NeuralGJR(), params, y, pointwise=True)
        return -terms[:trained].mean(), terms[trained:].mean()

    def step(carry: tuple[Params, optax.OptState], _: None) -> tuple[object, object]:
        params, state = carry
        gradient, validation = jax.grad(loss, has_aux=True)(params)
        change, state = optimizer.update(gradient, state)
        moved = optax.apply_updates(params, change)
        moved |= {name: jnp.maximum(moved[name], 1e-8) for name in GJR_NAMES}
        return (moved, state), (params, validation)

    params = jax.tree.map(lambda x: jnp.asarray(x, float), first_params(of_gjr))
    _, (history, scores) = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    best = int(jnp.nanargmax(scores))
    return jax.tree.map(lambda x: x[best], history), best


def compare(returns: pd.Series, steps: int = STEPS) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """Each model's log density and variance on the test rows, and the step that was chosen."""
    y = returns.to_numpy()
    trained, validated = int(TRAINED * len(y)), int(VALIDATED * len(y))
    with jax.enable_x64(True):
        weights, best = train(
            y[:validated], trained, jv.fit(GJR, y[:trained]).params.tolist(), steps
        )
        # GJR needs no validation, and so is fitted to all that the network has seen.
        rivals = {
            "GJR": (GJR, jv.fit(GJR, y[:validated]).params),
            "network": (NeuralGJR(), weights),
        }
        terms = {name: jv.loglik(*rival, y, pointwise=True) for name, rival in rivals.items()}
        variances = {name: jv.filter_path(*rival, y).variance for name, rival in rivals.items()}
    tables = (pd.DataFrame(x, returns.index)[validated:] for x in (terms, variances))
    return *tables, best


def draw(terms: pd.DataFrame, variances: pd.DataFrame, name: str, folder: Path) -> Path:
    """The two forecasts on the test rows, and the running difference of their log densities."""
    figure, (upper, lower) = plt.subplots(2, figsize=(9, 5.5), sharex=True, layout="constrained")
    for (label, variance), style in zip(variances.items(), ("0.6", "C0"), strict=True):
        upper.plot(np.sqrt(252 * variance), color=style, lw=1.1, label=label)
    upper.set(title=f"One-day forecasts for the {name}, out of sample", ylim=(0, None))
    upper.set_ylabel("Annualised volatility, %")
    upper.legend(frameon=False)
    lower.axhline(0, color="0.6", lw=0.8)
    lower.plot((terms["network"] - terms["GJR"]).cumsum(), color="C0", lw=1.1)
    lower.set_ylabel("Log-likelihood, network less GJR")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / "neural_volatility.png", dpi=100)
    plt.close(figure)
    return path


if __name__ == "__main__":
    has_data = sources.folder().is_dir()
    closes = sources.read("ndx_daily.csv")["close"] if has_data else jv.datasets.dax()
    series = "Nasdaq-100" if has_data else "DAX"
    densities, forecasts, chosen = compare(jv.to_returns(closes, percent=True))
    print(f"{series}: {len(NeuralGJR().parameter_names)} parameters, stopped at step {chosen}.")
    print(f"Log-likelihood of the last {len(densities):,} days:")
    print(densities.sum().round(2).to_string())
    print(jv.diebold_mariano(-densities["network"], -densities["GJR"]))
    print(
        "Wrote", draw(densities, forecasts, series, Path(sys.argv[1] if sys.argv[1:] else "output"))
    )
