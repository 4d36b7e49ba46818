"""Risk work at scale: ``panels origins``, ``panels stocks``, and ``panels <number of series>``."""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from arch import arch_model

import jaxvol as jv
from experiments import sources
from experiments.benchmarks.scripts import timed
from experiments.benchmarks.timing import peak_memory, race, report

WINDOW, REFITS, FOR_ARCH = 1000, 500, 4
_SCRIPT = """
import warnings, pandas as pd, jaxvol as jv
warnings.simplefilter("ignore")
returns = jv.to_returns(pd.read_csv({path!r}, index_col=0), percent=True).tail({rows})
print(jv.rolling(jv.GARCH(), returns, window={window}).variance)
"""


def origins() -> None:
    """Ten steps from each of the DAX's last 500 days."""
    y = jv.to_returns(jv.datasets.dax(), percent=True)
    ours, theirs, start = jv.fit(jv.GARCH(), y), arch_model(y).fit(disp="off"), len(y) - 500
    rivals = {
        "jaxvol": (lambda: ours.forecast(10, start=start).variance, 1),
        "arch": (lambda: theirs.forecast(horizon=10, start=start).variance, 1),
    }
    report("Ten steps from each of 500 origins", race(rivals, rounds=21))


def by_arch(returns: pd.DataFrame) -> None:
    """Fit and forecast a few windows of each stock, spread over the dates."""
    for _, y in returns.items():
        for first in range(0, REFITS, REFITS // FOR_ARCH):
            arch_model(y.to_numpy()[first : first + WINDOW]).fit(disp="off").forecast()


def stocks() -> None:
    """Daily refits of thirty stocks, warm and from a new process."""
    if not sources.folder().is_dir():
        print("The thirty stocks are left out: set JAXVOL_DATA to the folder with dow30.csv.")
        return
    path, rows = sources.folder() / "dow30.csv", WINDOW + REFITS
    returns = jv.to_returns(pd.read_csv(path, index_col=0), percent=True).tail(rows)
    count, sampled = REFITS * returns.shape[1], FOR_ARCH * returns.shape[1]
    roll = partial(jv.rolling, jv.GARCH(), returns, window=WINDOW, progress=False)
    rivals = {"jaxvol": (roll, count), "arch": (partial(by_arch, returns), sampled)}
    seconds = race(rivals, rounds=3, warm_up=1)
    report(f"{returns.shape[1]} stocks with {REFITS} daily refits each; time a refit", seconds)
    whole = timed(_SCRIPT.format(path=str(path), rows=rows, window=WINDOW), "off")[0]
    loop = count * seconds["arch"]
    print(f"  from a new process: {whole:.1f} s; arch's {count:,} refits would take {loop:.0f} s,")
    print(f"  which is {loop / whole:.0f} times as long")
    for _ in range(2):
        began = time.perf_counter()
        roll(horizon=10).backtest(0.01, cumulative=True)
    print(f"  with a backtest of the ten-day VaR, warm: {time.perf_counter() - began:.1f} s")


def memory(series: int) -> None:
    """The peak memory of a rolling study of so many simulated series, with 100 refits each."""
    panel, variance = np.random.default_rng(0).standard_normal((1100, series)), np.ones(series)
    for row in panel:
        row *= np.sqrt(variance)
        variance = 0.05 + 0.1 * row**2 + 0.85 * variance
    began = time.perf_counter()
    rolled = jv.rolling(jv.GARCH(), panel, window=WINDOW, horizon=10, progress=False)
    print(
        f"  {series:>5,} series, {rolled.converged.size:>7,} refits, ten steps: "
        f"{time.perf_counter() - began:5.1f} s, process peak {peak_memory() / 1e6:,.0f} MB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    part = sys.argv[1]
    memory(int(part)) if part.isdigit() else {"origins": origins, "stocks": stocks}[part]()
