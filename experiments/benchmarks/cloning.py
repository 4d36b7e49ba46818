"""Data cloning beside the same model written plainly in NumPyro."""

import sys
import time
from statistics import median

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxvol as jv
from experiments.benchmarks.timing import peak_memory

MODEL = jv.GARCH(mean="zero", presample=1, max_persistence=None)
PRIORS = {
    "omega": distributions.Uniform(0, 10),
    "alpha[1]": distributions.Uniform(),
    "beta[1]": distributions.Uniform(),
}
CLONES = 10


def sample() -> np.ndarray:
    """The series."""
    return jv.simulate(MODEL, [0.05, 0.1, 0.85], 1000, seed=0).returns


def plain(y: jax.Array) -> None:
    """The model, with the likelihood raised to a power and not the data repeated."""
    omega, alpha, beta = (
        numpyro.sample(name, distribution) for name, distribution in PRIORS.items()
    )
    _, variances = jax.lax.scan(lambda h, e: (omega + alpha * e**2 + beta * h, h), 1.0, y)
    with numpyro.handlers.scale(scale=CLONES):
        numpyro.sample("y", distributions.Normal(0, jnp.sqrt(variances)), obs=y)


def race() -> None:
    """Effective draws a second, with warm-up counted; NumPyro compiles once, as jaxvol does."""
    y = sample()
    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def chains(key: jax.Array) -> dict[str, jax.Array]:
        sizes = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4}
        mcmc = MCMC(NUTS(plain), chain_method="vectorized", progress_bar=False, **sizes)
        mcmc.run(key, y)
        return mcmc.get_samples(group_by_chain=True)

    def theirs(seed: int) -> float:
        draws = jax.device_get(chains(jax.random.key(seed)))
        return min(effective_sample_size(x) for x in draws.values())

    def ours(seed: int) -> float:
        return (
            jv.data_clone(MODEL, y, clones=CLONES, priors=PRIORS, seed=seed)
            .diagnostics["ess"]
            .item()
        )

    runs: dict[str, list[tuple[float, float]]] = {"jaxvol": [], "NumPyro": []}
    for seed in range(6):
        for found, job in zip(runs.values(), (ours, theirs), strict=True):
            began = time.perf_counter()
            found.append((job(seed), time.perf_counter() - began))
    print(f"GARCH(1,1), 1,000 observations, K = {CLONES}; the worst parameter's effective draws")
    rates = {name: median(ess / taken for ess, taken in found[1:]) for name, found in runs.items()}
    for name, rate in rates.items():
        print(f"  {name:<10}{rate:>8,.0f} a second; first call {runs[name][0][1]:.1f} s")
    print(f"  ratio {rates['jaxvol'] / rates['NumPyro']:.1f}")


def growth() -> None:
    """Time, and the peak of the process so far, as K grows."""
    y = sample()
    jv.data_clone(MODEL, y, clones=20, priors=PRIORS, seed=0)
    for clones in (20, 1000, 100_000):
        times = []
        for seed in range(3):
            began = time.perf_counter()
            jv.data_clone(MODEL, y, clones=clones, priors=PRIORS, seed=seed)
            times.append(time.perf_counter() - began)
        print(f"  K = {clones:<8,}{median(times):.2f} s; peak {peak_memory() / 1e6:,.0f} MB")


if __name__ == "__main__":
    {"race": race, "growth": growth}[sys.argv[1]]()
