"""DCC's time and peak memory: ``correlations dow``, or ``correlations series`` on simulated data.

The yardstick is NumPy's Cholesky factorisation of every row's matrix: the least that one evaluation
of the likelihood needs.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np

import jaxvol as jv
from experiments import sources
from experiments.benchmarks.timing import peak_memory, race, until_large

MODEL, NOBS = jv.DCC(jv.GARCH()), 2000
PARAMS = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85, "a": 0.01, "b": 0.97}


def measure(job: str, y: Any, rounds: int = 3) -> None:
    """Print the first fit, a warm one beside the yardstick, and the standard errors."""
    began = time.perf_counter()
    fit = jv.fit(MODEL, y)
    first, peak = time.perf_counter() - began, peak_memory()
    # In blocks, so that the yardstick neither leaves the cache nor sets the peak.
    block = np.tile(fit.rho.to_numpy(), (16, 1, 1))
    rivals = {
        "fit": (lambda: jv.fit(MODEL, y), 1),
        "errors": (lambda: jv.fit(MODEL, y).std_err, 1),
        "cholesky": (lambda: [np.linalg.cholesky(block).size for _ in range(fit.nobs // 16)], 1),
    }
    seconds = race(rivals, rounds, warm_up=until_large(y.shape[1], len(y)) // 2 + 1)
    print(
        f"  {job}, {fit.nobs:,} shared rows: {fit.status}\n"
        f"    first fit {first:.1f} s; warm {seconds['fit']:.2f} s, as long as "
        f"{seconds['fit'] / seconds['cholesky']:.0f} factorisations of every row; "
        f"with standard errors {seconds['errors']:.2f} s\n"
        f"    process peak {peak / 1e6:,.0f} MB; with standard errors {peak_memory() / 1e6:,.0f} MB"
    )


def main(size: str, rounds: int = 3) -> None:
    """Measure the Dow's 30 stocks, or this many simulated series."""
    if size != "dow":
        params = PARAMS | {"rho": 0.4 + 0.6 * np.eye(int(size))}
        measure(f"{size} series", jv.simulate(MODEL, params, NOBS, seed=0).returns, rounds)
    elif sources.folder().is_dir():
        measure("The Dow's 30 stocks", jv.to_returns(sources.read("dow30.csv")), rounds)
    else:
        print("  The Dow's 30 stocks are left out: set JAXVOL_DATA to the folder with dow30.csv.")


if __name__ == "__main__":
    # One stock was listed late, which every timed fit would report.
    warnings.simplefilter("ignore", jv.DataWarning)
    main(sys.argv[1])
