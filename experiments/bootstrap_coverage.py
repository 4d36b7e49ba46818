"""How often 95% bootstrap intervals cover the truth, for each scheme and kind of interval.

python -m experiments.bootstrap_coverage [--quick]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxvol as jv

SCHEMES = ("multinomial", "uniform", "exponential", "residual")
KINDS = ("percentile", "basic", "studentized")
# The model, its true parameters, the method, and the observations.
DESIGNS = {
    "ARCH(3), linear": (jv.ARCH(3, mean="zero"), [0.01, 0.1, 0.2, 0.2], "linear", 1000),
    "GARCH(1,1), likelihood": (jv.GARCH(mean="zero"), [0.1, 0.15, 0.75], "likelihood", 1000),
}


def covers(design: str, draws: int, y: np.ndarray, seed: int) -> dict[str, bool]:
    """For one sample, whether each interval holds each parameter."""
    model, truth, method, _ = DESIGNS[design]
    fit = jv.fit(model, y, method=method)
    intervals = {"asymptotic/normal": fit.conf_int()}
    for scheme in SCHEMES:
        result = jv.bootstrap(fit, scheme=scheme, draws=draws, seed=seed, progress=False)
        intervals |= {f"{scheme}/{kind}": result.conf_int(kind=kind) for kind in KINDS}
    return {
        f"{label}/{name}": lower <= value <= upper
        for label, table in intervals.items()
        for (name, lower, upper), value in zip(table.itertuples(), truth, strict=True)
    }


def coverage(design: str, reps: int, draws: int) -> pd.DataFrame:
    """The share of samples covered. An interval that does not exist counts as a miss."""
    model, truth, _, nobs = DESIGNS[design]
    statistic = partial(covers, design, draws)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.BoundaryWarning)
        study = jv.monte_carlo(model, truth, nobs=nobs, reps=reps, seed=0, statistic=statistic)
    shares = study.statistics()["mean"]
    return shares.set_axis(shares.index.str.split("/", expand=True)).unstack(sort=False)


def main(quick: bool) -> None:
    """Print a table for each design."""
    reps, draws = (4, 49) if quick else (400, 271)
    for design in list(DESIGNS)[: 1 if quick else None]:
        error = np.sqrt(0.95 * 0.05 / reps)
        print(f"\n{design}: {reps} samples of {draws} draws, a simulation error near {error:.3f}")
        print(coverage(design, reps, draws).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main("--quick" in sys.argv)
