"""Daily refits on a moving window, beside a loop over arch; and the command's help."""

import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from arch import arch_model

import jaxvol as jv
from experiments import sources
from experiments.benchmarks.timing import race, report

WINDOW, REFITS, FOR_ARCH = 1000, 2000, 50


def by_arch(y: np.ndarray) -> None:
    """The fits alone, with no forecast, on windows spread over the series."""
    for first in range(0, REFITS, REFITS // FOR_ARCH):
        arch_model(y[first : first + WINDOW]).fit(disp="off")


def main() -> None:
    """Time a simulated series and, if it is at hand, a real one."""
    series = {"simulated": jv.simulate(jv.GARCH(), [0.03, 0.05, 0.1, 0.85], 3000, seed=0).returns}
    if sources.folder().is_dir():
        closes = sources.read("ndx_daily.csv")["close"]
        series["Nasdaq-100"] = jv.to_returns(closes, percent=True).to_numpy()[-WINDOW - REFITS :]
    for name, y in series.items():
        ours = partial(jv.rolling, jv.GARCH(), y, window=WINDOW, progress=False)
        seconds = race({"jaxvol": (ours, REFITS), "arch": (partial(by_arch, y), FOR_ARCH)})
        report(
            f"{REFITS:,} daily refits of GARCH(1,1) on {WINDOW:,} days, {name}; time a day", seconds
        )
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "jaxvol", "--help"], check=True, capture_output=True)
    print(f"jaxvol --help: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
