"""How often a 90% interval for the 1% value at risk covers the true one.

The samples come from a GARCH(1,1). The true value at risk is that at the true parameters, given the
simulator's own variance of the first coming row, and is computed here without jaxvol.

python -m experiments.var_coverage [--quick]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxvol as jv

MU, OMEGA, ALPHA, BETA, NU = 0.05, 0.05, 0.1, 0.85, 6.0
NOBS, DRAWS, LEVEL, MISSES, DAYS = 1000, 199, 0.01, 0.1, 10
CHAINS = {"chains": 2, "draws": 400, "warmup": 150, "progress": False}


class Design(NamedTuple):
    """How a sample and a seed give draws, the days in the loss, and the number of samples.

    With ``heavy``, the errors are Student's t, and the forecast resamples a normal fit's residuals.
    """

    draw: Callable[[np.ndarray, int], jv.Bootstrap | jv.Posterior | jv.Cloning]
    days: int
    samples: int
    heavy: bool = False


def bootstrap(scheme: str, y: np.ndarray, seed: int) -> jv.Bootstrap:
    """Fit the model and bootstrap it."""
    fit = jv.fit(jv.GARCH(), y)
    return jv.bootstrap(fit, scheme=scheme, draws=DRAWS, seed=seed, progress=False)


def posterior(y: np.ndarray, seed: int) -> jv.Posterior:
    """Sample the posterior under the default prior."""
    return jv.posterior(jv.GARCH(), y, seed=seed, **CHAINS)


def cloning(y: np.ndarray, seed: int) -> jv.Cloning:
    """Estimate by 100 clones."""
    return jv.data_clone(jv.GARCH(), y, clones=100, seed=seed, **CHAINS)


DESIGNS = {
    "exponential": Design(partial(bootstrap, "exponential"), 1, 400),
    "uniform": Design(partial(bootstrap, "uniform"), 1, 400),
    "multinomial": Design(partial(bootstrap, "multinomial"), 1, 400),
    "residual": Design(partial(bootstrap, "residual"), 1, 400),
    "exponential, t errors": Design(partial(bootstrap, "exponential"), 1, 400, heavy=True),
    "uniform, ten days": Design(partial(bootstrap, "uniform"), DAYS, 200),
    "posterior": Design(posterior, 1, 400),
    "cloning": Design(cloning, 1, 100),
}


def samples(count: int, heavy: bool) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each sample with the true variance of the row that follows it."""
    model, truth = jv.GARCH(dist="t" if heavy else "normal"), [MU, OMEGA, ALPHA, BETA, NU]
    found = jv.simulate(model, truth[: 4 + heavy], NOBS + 1, reps=count, seed=0)
    return zip(found.returns[:NOBS].T, found.variance[NOBS], strict=True)


@cache
def summed_losses(days: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the value at risk over several days against the first volatility, by simulation."""
    errors = np.random.default_rng(0).standard_normal((days, 500_000))
    volatilities, losses = np.geomspace(0.5, 5, 20), []
    for volatility in volatilities:
        variance, total = volatility**2, 0.0
        for z in errors:
            total = total + MU + np.sqrt(variance) * z
            variance = OMEGA + (ALPHA * z**2 + BETA) * variance
        losses.append(-np.quantile(total, LEVEL))
    return volatilities, np.array(losses)


def true_risk(variance: float, design: Design) -> tuple[float, float]:
    """Return the true value at risk and expected shortfall. Over several days the latter is NaN."""
    if design.days > 1:
        return float(np.interp(np.sqrt(variance), *summed_losses(design.days))), np.nan
    if design.heavy:
        q = stats.t.isf(LEVEL, NU)
        tail = np.sqrt(1 - 2 / NU) * np.array([q, stats.t.pdf(q, NU) * (NU + q**2) / (NU - 1)])
    else:
        q = stats.norm.isf(LEVEL)
        tail = np.array([q, stats.norm.pdf(q)])
    at_risk, shortfall = np.sqrt(variance) * tail / [1, LEVEL] - MU
    return at_risk, shortfall


def coverage(design: Design) -> pd.Series:
    """The shares of samples in which the truth lies in, above and below the interval.

    Every sample counts, whether or not its estimate is on a bound or its chains have mixed.
    """
    rows, method = [], "historical" if design.heavy else "auto"
    for seed, (y, variance) in enumerate(samples(design.samples, design.heavy)):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            ahead = design.draw(y, seed).forecast(design.days, method=method, seed=seed)
        lower, upper = ahead.value_at_risk_interval(LEVEL, MISSES, cumulative=True).iloc[-1]
        least, most = ahead.expected_shortfall_interval(LEVEL, MISSES, cumulative=True).iloc[-1]
        at_risk, shortfall = true_risk(variance, design)
        rows.append(
            {
                "covered": lower <= at_risk <= upper,
                "above": at_risk > upper,
                "below": at_risk < lower,
                "width / VaR": (upper - lower) / at_risk,
                "ES covered": np.nan if np.isnan(shortfall) else least <= shortfall <= most,
            }
        )
    return pd.DataFrame(rows).astype(float).mean()


def main(quick: bool) -> None:
    """Print a line for each design."""
    for name, design in list(DESIGNS.items())[: 1 if quick else None]:
        count = 4 if quick else design.samples
        found = coverage(design._replace(samples=count)).dropna()
        figures = ", ".join(f"{label} {value:.3f}" for label, value in found.items())
        error = np.sqrt(MISSES * (1 - MISSES) / count)
        print(f"{name}: {count} samples (± {error:.3f}), {figures}", flush=True)


if __name__ == "__main__":
    main("--quick" in sys.argv)
