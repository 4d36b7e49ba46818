"""The size and the power of the tests of forecasts, on returns from a GARCH(1,1).

python -m experiments.backtest_size [--reps 1000] [backtests] [comparisons] [elsewhere]

The correct forecasts are the true quantiles and tail means, so no estimation error enters. Each
figure is a percentage of the samples.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxvol as jv

DAYS = 500, 2500
LEVELS = 0.01, 0.025
BURN = 500


class Process(NamedTuple):
    """A GARCH(1,1) with unit variance, and t errors with ``nu`` degrees of freedom."""

    alpha: float
    beta: float
    nu: float

    def paths(self, first: np.ndarray, days: int, seed: int) -> Iterator[np.ndarray]:
        """Yield each day's returns and variances (2, paths), from the variances ``first``."""
        stream, variance = np.random.default_rng(seed), first
        for _ in range(days):
            returns = np.sqrt(variance * (1 - 2 / self.nu)) * stream.standard_t(self.nu, len(first))
            yield np.array([returns, variance])
            variance = 1 - self.alpha - self.beta + self.alpha * returns**2 + self.beta * variance


class Target(NamedTuple):
    """What is forecast: the sum of ``horizon`` days, or the last of them alone."""

    horizon: int
    sums: bool

    def __str__(self) -> str:
        return f"{self.horizon}-day sum" if self.sums else f"day {self.horizon}"


# None of these is the process from which the backtests simulate their p-values.
USUAL = Process(0.06, 0.92, 5)
OTHERS = {"independent normal": Process(0, 0, 1e6), "wild GARCH": Process(0.15, 0.83, 4)}
TARGETS = Target(1, False), Target(10, True), Target(10, False)


def forecast_variance(process: Process, target: Target, first: np.ndarray) -> np.ndarray:
    """The variance of the target, given that of its first day."""
    decay = (process.alpha + process.beta) ** np.arange(target.horizon)
    weights = decay if target.sums else decay[-1:]
    return len(weights) + weights.sum() * (first - 1)


@cache
def true_tails(process: Process, target: Target) -> dict[float, Callable]:
    """For each level, a function from the first day's variance to the standardised VaR and ES.

    They are interpolated between eight variances, with a million paths from each.
    """
    # The standardised outcome of one day is the error, whatever the variance.
    grid, tails = np.geomspace(0.1, 30, 8 if target.horizon > 1 else 1), []
    for seed, first in enumerate(grid):
        days = [x[0] for x in process.paths(np.full(10**6, first), target.horizon, 1000 + seed)]
        outcome = sum(days) if target.sums else days[-1]
        # The distribution is symmetric, so both tails serve.
        losses = np.sort(np.abs(outcome))[::-1] / np.sqrt(forecast_variance(process, target, first))
        counts = [round(2 * level * len(losses)) for level in LEVELS]
        tails.append([(losses[count], losses[:count].mean()) for count in counts])

    def interpolate(table: np.ndarray) -> Callable:
        return lambda first: [np.interp(np.log(first), np.log(grid), column) for column in table.T]

    return {level: interpolate(np.array(tails)[:, i]) for i, level in enumerate(LEVELS)}


def samples(
    process: Process, target: Target, days: int, reps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes, and the variance of the first day of each, both of shape (reps, days)."""
    paths = np.array(list(process.paths(np.ones(reps), BURN + days + target.horizon, days)))
    returns, variance = paths[BURN:].transpose(1, 2, 0)
    steps = [returns[:, step : step + days] for step in range(target.horizon)]
    return sum(steps) if target.sums else steps[-1], variance[:, :days]


def backtest_rejections(
    process: Process, target: Target, days: int, level: float, reps: int, forecasts: str
) -> pd.Series:
    """How often each backtest rejects at 5%. ``forecasts`` is "true", "normal" or "constant"."""
    outcomes, first = samples(process, target, days, reps)
    volatility = np.sqrt(forecast_variance(process, target, first))
    tail = true_tails(process, target)[level](first)
    if forecasts == "normal":
        tail = stats.norm.isf(level), stats.norm.pdf(stats.norm.isf(level)) / level
    limits, shortfalls = (volatility * figure for figure in tail)
    if forecasts == "constant":
        limits[:] = -np.quantile(outcomes, level)
        shortfalls[:] = -outcomes[outcomes < -limits].mean()
    rows, steps = [], {"horizon": target.horizon}
    for y, limit, shortfall in zip(outcomes, limits, shortfalls, strict=True):
        quantile = jv.dynamic_quantile(y, limit, level, **steps)
        rows.append(
            {
                **jv.backtest(y, limit, level, **steps).pvalue,
                "DQ": quantile.pvalue,
                "shortfall": jv.backtest_shortfall(y, limit, shortfall, level, **steps).pvalue,
                "DQ by χ²": stats.chi2.sf(quantile.statistic, quantile.df),
                "Kupiec, no overlap": jv.backtest(y, limit, level).pvalue["Kupiec"],
            }
        )
    return 100 * (pd.DataFrame(rows) <= 0.05).mean()


def show(title: str, rows: dict) -> None:
    """Print one table, whose rows are Series under tuples of labels."""
    table = pd.DataFrame({tuple(map(str, key)): row for key, row in rows.items()}).T
    print(f"\n{title}\n{table.round(1).to_string()}", flush=True)


def backtests(reps: int) -> None:
    """Print the size of the backtests, and their power against two wrong models."""
    for forecasts in ("true", "normal", "constant"):
        count, levels = (reps, LEVELS) if forecasts == "true" else (reps // 2, LEVELS[:1])
        rows = {
            (target, level, days): backtest_rejections(USUAL, target, days, level, count, forecasts)
            for target in (TARGETS if forecasts == "true" else TARGETS[:2])
            for level in levels
            for days in DAYS
        }
        show(f"Rejections at 5% of {forecasts} forecasts, in {count:,} samples", rows)


def elsewhere(reps: int) -> None:
    """Print the size of the backtests at 1% where the returns are far from the usual."""
    rows = {
        (name, target): backtest_rejections(process, target, 1000, 0.01, reps // 2, "true")
        for name, process in OTHERS.items()
        for target in TARGETS
    }
    show(f"Rejections at 5% of true forecasts of 1,000 days, in {reps // 2:,} samples", rows)


def comparison_rejections(target: Target, days: int, reps: int, level: float = 0.025) -> pd.Series:
    """How often equally good forecasts are told apart by their tick loss, and a worse one is.

    Each of three equally good ones is the true VaR times its own error, a lognormal AR(1). The
    worse one is the true VaR less 30%.
    """
    outcomes, first = samples(USUAL, target, days, reps)
    true = np.sqrt(forecast_variance(USUAL, target, first))
    true *= true_tails(USUAL, target)[level](first)[0]
    errors = np.random.default_rng(0).standard_normal((days, 3, reps))
    for day in range(1, days):
        errors[day] = 0.9 * errors[day - 1] + np.sqrt(1 - 0.9**2) * errors[day]
    rows, steps = [], {"horizon": target.horizon}
    for seed, (y, limit, error) in enumerate(zip(outcomes, true, errors.T, strict=True)):
        margins = y + np.vstack([limit * np.exp(0.1 * error), 0.7 * limit])
        losses = ((level - (margins < 0)) * margins).T
        options = {"seed": seed, "draws": 500} | steps
        rows.append(
            {
                "DM": jv.diebold_mariano(*losses.T[:2], **steps).pvalue <= 0.05,
                "DM, no overlap": jv.diebold_mariano(*losses.T[:2]).pvalue <= 0.05,
                "range": bool(jv.model_confidence_set(losses[:, :3], **options).excluded),
                "max": bool(
                    jv.model_confidence_set(losses[:, :3], statistic="max", **options).excluded
                ),
                "DM power": jv.diebold_mariano(*losses.T[2:], **steps).pvalue <= 0.05,
                "range power": 3 in jv.model_confidence_set(losses, **options).excluded,
            }
        )
    return 100 * pd.DataFrame(rows).mean()


def comparisons(reps: int) -> None:
    """Print the size and the power of the Diebold-Mariano test and of the confidence set."""
    rows = {
        (target, days): comparison_rejections(target, days, reps)
        for target in TARGETS[:2]
        for days in DAYS
    }
    show(f"Diebold-Mariano at 5% and the confidence set at 10%, in {reps:,} samples", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (backtests, elsewhere, comparisons)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--reps", type=int, default=1000, help="the samples behind a size")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.reps)
