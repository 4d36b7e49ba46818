"""The specialised models, beside their peers: ``other_models batches|warm|first|composite``."""

import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from arch.univariate import FIGARCH, HARCH, ConstantMean

import jaxvol as jv
from experiments import peer_fits, sources
from experiments.benchmarks.timing import peak_memory, race, report

# Each model with the parameters of its samples, and its like in arch.
FILTERS = {
    "figarch": (jv.FIGARCH(), [0.05, 0.03, 0.2, 0.45, 0.5], FIGARCH),
    "harch": (jv.HARCH(), [0.05, 0.2, 0.12, 0.3, 0.35], partial(HARCH, [1, 5, 22])),
}
_SCRIPT = """
import jaxvol as jv
y = jv.to_returns(jv.datasets.dax(), percent=True)
table = y.to_frame("a").assign(b=0.6 * y + y.shift(600).fillna(y[::-1].set_axis(y.index)))
realized = (y**2).ewm(alpha=0.3).mean() + 0.1
print(jv.fit({}).summary())
"""
FIRST_FITS = (
    "jv.GJR(dist='t'), y",
    *(f"jv.{name}(), y" for name in ("FIGARCH", "HARCH", "ComponentGARCH", "GARCHMIDAS")),
    *("jv.GJR(targeting=True), y", "jv.GARCH(dist='jsu'), y", "jv.MarkovSwitching(), y"),
    *("jv.RealizedGARCH(), y, realized=realized", "jv.BetaTEGARCH(True, True, 2), y"),
    "jv.DCC(jv.GARCH(), dist='t', asymmetric=True), table",
    *(f"jv.BEKK({kind!r}), table" for kind in ("scalar", "diagonal", "full")),
)


def by_arch(volatility: Any, y: Any) -> Any:
    """Fit one series with a constant mean."""
    with warnings.catch_warnings(action="ignore"):
        return ConstantMean(y, volatility=volatility()).fit(disp="off")


def batches(count: int = 2048, nobs: int = 2000, looped: int = 16) -> None:
    """Fit many simulated series at once, beside a loop over arch."""
    for model, params, volatility in FILTERS.values():
        y = jv.simulate(model, params, nobs, reps=count, seed=0).returns

        def loop(y: Any = y, volatility: Any = volatility) -> list[float]:
            return [by_arch(volatility, column).loglikelihood for column in y.T[:looped]]

        rivals = {"jaxvol": (partial(jv.fit_many, model, y), count), "arch": (loop, looped)}
        report(f"{model!r}, {count:,} series of {nobs:,}", race(rivals, rounds=3, warm_up=1))
        gaps = jv.fit_many(model, y).loglikelihood[:looped] - loop()
        print(f"  our log-likelihood less arch's: {gaps.min():.1e} to {gaps.max():.1e}")


def warm() -> None:
    """Repeat one fit with its standard errors, beside arch or the peer's recorded time."""
    if not sources.folder().is_dir():
        print("  The warm fits are left out: set JAXVOL_DATA to the folder with their series.")
        return
    for case, model in peer_fits.MODELS.items():
        (y, keywords), figures = peer_fits.data_of(case), peer_fits.FIGURES[case]
        rivals = {"ours": (lambda m=model, y=y, k=keywords: jv.fit(m, y, **k).std_err, 1)}
        if own := FILTERS.get(case.partition("_")[0]):
            rivals["peer"] = (lambda own=own, y=y: by_arch(own[2], y).std_err, 1)
        seconds = {"peer": figures["seconds"]} | race(rivals, rounds=3, warm_up=1)
        ours, peer = seconds["ours"], seconds["peer"]
        print(
            f"  {case:<42}{ours:>7.3f} s; {figures['source']:<16}{peer:>7.3f} s {peer / ours:>5.1f}"
        )


def first(rounds: int = 3) -> None:
    """Time a script that fits one model and prints its summary, from a new process."""
    times: dict[str, list[float]] = {call: [] for call in FIRST_FITS}
    for call in FIRST_FITS * rounds:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [sys.executable, "-c", _SCRIPT.format(call)], check=True, capture_output=True
        )
        times[call].append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    yardstick = median(times[FIRST_FITS[0]])
    for call, taken in times.items():
        print(f"  {call:<56}{median(taken):>5.1f} s {median(taken) / yardstick:>5.2f}")


def composite(count: int = 500, nobs: int = 2000) -> None:
    """Fit a DCC of many series by the composite likelihood, with nothing compiled beforehand."""
    # One factor, whose variance moves the correlations.
    paths = jv.simulate(jv.GARCH(), [0, 0.03, 0.08, 0.89], nobs, reps=count + 1, seed=0).returns
    y = paths[:, 1:] + paths[:, :1] * np.linspace(0.5, 1.2, count)
    began = time.perf_counter()
    fit = jv.fit(jv.DCC(jv.GARCH()), y, method="composite")
    print(f"  {count} series of {nobs:,}: {fit.status}, {fit.params[['a', 'b']].round(3).tolist()}")
    print(f"    {time.perf_counter() - began:.1f} s, and a peak of {peak_memory() / 1e6:,.0f} MB")
    fit.summary()
    print(
        f"    with its summary {time.perf_counter() - began:.1f} s, {peak_memory() / 1e6:,.0f} MB"
    )


if __name__ == "__main__":
    {"batches": batches, "warm": warm, "first": first, "composite": composite}[sys.argv[1]]()
