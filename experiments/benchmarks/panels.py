"""Risk work at scale: ``panels origins | simulated | stocks [processors] | memory series``."""

import os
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

WINDOW, REFITS, FOR_ARCH = 1000, 500, 10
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


def by_arch(returns: pd.DataFrame) -> list[float]:
    """Fit and forecast a few windows of each stock, and return their log-likelihoods."""
    found = []
    for window in sampled_windows(returns):
        fit = arch_model(window).fit(disp="off")
        fit.forecast()
        found.append(fit.loglikelihood)
    return found


def sampled_windows(returns: pd.DataFrame) -> list[np.ndarray]:
    """Return a few windows of each stock, spread over the dates."""
    firsts = range(0, REFITS, REFITS // FOR_ARCH)
    return [y.to_numpy()[i : i + WINDOW] for _, y in returns.items() for i in firsts]


def refits(title: str, returns: pd.DataFrame, **others: dict[str, str]) -> float:
    """Race the daily refits of a panel, also under ``others``' options, and return arch's time."""
    count = REFITS * returns.shape[1]
    roll = partial(jv.rolling, jv.GARCH(), returns, window=WINDOW, progress=False)
    rivals = {"jaxvol": (roll, count)}
    rivals |= {name: (partial(roll, **options), count) for name, options in others.items()}
    rivals["arch"] = partial(by_arch, returns), FOR_ARCH * returns.shape[1]
    seconds = race(rivals, rounds=3, warm_up=1)
    report(f"{returns.shape[1]} {title}, with {REFITS} daily refits each; time a refit", seconds)
    return count * seconds["arch"]


def simulated() -> None:
    """Daily refits of thirty series with normal errors."""
    paths = jv.simulate(jv.GARCH(), [0.03, 0.05, 0.1, 0.85], WINDOW + REFITS, reps=30, seed=0)
    refits("simulated series", pd.DataFrame(paths.returns))


def stocks(*processors: str) -> None:
    """Daily refits of thirty stocks, warm and from a new process, on any given processors."""
    if not sources.folder().is_dir():
        print("The thirty stocks are left out: set JAXVOL_DATA to the folder with dow30.csv.")
        return
    if processors:
        os.sched_setaffinity(0, map(int, processors))
    path, rows = sources.folder() / "dow30.csv", WINDOW + REFITS
    returns = jv.to_returns(pd.read_csv(path, index_col=0), percent=True).tail(rows)
    cores = f"on {len(processors)} cores" if processors else "on one core"
    loop = refits(f"stocks {cores}", returns, one_start={"search": "none"})
    began = time.perf_counter()
    timed(_SCRIPT.format(path=str(path), rows=rows, window=WINDOW), "off")
    whole = time.perf_counter() - began
    print(f"  from a new process {whole:.1f} s; arch's loop takes {loop / whole:.0f} times as long")
    ours = jv.fit_many(jv.GARCH(), np.column_stack(sampled_windows(returns))).loglikelihood
    gain = ours - by_arch(returns)
    lower, higher = (gain > 0.01).sum(), (gain < -0.01).sum()
    print(f"  of {len(gain)} windows, arch's maximum is lower in {lower} and higher in {higher}")
    began = time.perf_counter()
    rolled = jv.rolling(jv.GARCH(), returns, window=WINDOW, horizon=10, progress=False)
    rolled.backtest(0.01, cumulative=True)
    print(f"  the refits with a backtest of the ten-day VaR: {time.perf_counter() - began:.1f} s")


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
    part, *arguments = sys.argv[1:]
    if part == "memory":
        memory(int(*arguments))
    else:
        {"origins": origins, "simulated": simulated, "stocks": stocks}[part](*arguments)
