"""Block bootstraps and the grid filter beside arch: ``diffusion races`` or ``diffusion length``."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from arch import arch_model
from arch.bootstrap import MovingBlockBootstrap

import jaxvol as jv
from experiments.benchmarks.timing import peak_memory, race, report, until_large

MODEL, PARAMS, DT = jv.GARCHDiffusion(), [0.6, 0.5, 0.4], 0.25
MOMENTS = [(2,), (4,), (2, 2)]


def decay(m: Any) -> Any:
    """γ(1)/γ(0), from which the moment estimator takes θ."""
    return (m[2] - m[0] ** 2) / (m[1] / 3 - m[0] ** 2)


def by_jaxvol(x: np.ndarray, length: int | None) -> float:
    """The standard error from 999 draws."""
    return jv.smooth_function(x, MOMENTS, decay, block_length=length).direct_std_err


def by_arch(x: np.ndarray, length: int) -> float:
    """The same. It resamples the rows of products, so that it need not make them in each draw."""
    squares = x * x
    rows = np.column_stack([squares[1:], squares[1:] ** 2, squares[1:] * squares[:-1]])
    draws = MovingBlockBootstrap(length, rows, seed=0).apply(lambda r: decay(r.mean(axis=0)), 999)
    return draws.std()


def races() -> None:
    """The timed jobs, on samples of the paper's design."""
    samples = jv.simulate(MODEL, PARAMS, 2000, reps=20, seed=0, dt=DT).returns.T.copy()
    for length in (4, 13, 50):
        rivals = {"jaxvol": by_jaxvol, "arch": by_arch}
        jobs = {name: (partial(job, samples[0], length), 1) for name, job in rivals.items()}
        report(f"999 draws of blocks of {length} from 2,000 rows; time for all", race(jobs, 15))

    def garch() -> None:
        for y in samples:
            arch_model(2 * y, mean="Zero", rescale=False).fit(disp="off")

    jobs = {
        "arch, GARCH": (garch, 20),
        "jaxvol": (lambda: [jv.fit(MODEL, y, dt=DT) for y in samples], 20),
        "with standard errors": (lambda: [jv.fit(MODEL, y, dt=DT).std_err for y in samples], 20),
    }
    report("A warm likelihood fit of 2,000 observations; mean of 20 samples", race(jobs, 3))


def growth(nobs: int) -> None:
    """The cost an observation at one length."""
    y = jv.simulate(MODEL, PARAMS, nobs, seed=0, dt=DT).returns
    passes = jv.fit(MODEL, y, dt=DT).iterations
    jobs = {
        "fit": (partial(jv.fit, MODEL, y, dt=DT), nobs * passes),
        "draws": (partial(by_jaxvol, y, 20), nobs),
    }
    seconds = race(jobs, 3, warm_up=max(until_large(1, nobs), 3))
    print(
        f"  {nobs:>7,} observations: {seconds['fit'] * 1e9:,.0f} ns each in a pass of the filter, "
        f"{seconds['draws'] * 1e9:,.0f} ns in 999 draws; process peak {peak_memory() / 1e6:,.0f} MB"
    )


if __name__ == "__main__":
    # Some samples are weakly clustered, which every timed fit would report.
    warnings.simplefilter("ignore", jv.InferenceWarning)
    races() if sys.argv[1] == "races" else growth(int(sys.argv[1]))
