"""The bootstrap's standard errors of multivariate models, beside the spread of a Monte Carlo study.

python -m experiments.multivariate_bootstrap [--quick]
"""

import sys
import warnings

import pandas as pd

import jaxvol as jv
from experiments.multivariate_coverage import DESIGNS, NOBS

SCHEMES = ("exponential", "residual")


def compare(design: str, reps: int, samples: int, draws: int) -> pd.DataFrame:
    """Each parameter's spread, and its median standard errors over some samples as ratios to it."""
    model, params = DESIGNS[design]
    study = jv.monte_carlo(model, params, nobs=NOBS, reps=reps, seed=0)
    spread = study.estimates[study.converged].std()
    paths = jv.simulate(model, params, NOBS, reps=samples, seed=0)
    fits = [jv.fit(model, paths.to_frame(rep)) for rep in range(samples)]
    table = {"spread": spread, "two-step": study.std_err[study.converged].median() / spread}
    for scheme in SCHEMES:
        errors = [
            jv.bootstrap(fit, scheme=scheme, draws=draws, seed=seed).std_err
            for seed, fit in enumerate(fits)
            if fit.converged
        ]
        table[scheme] = pd.DataFrame(errors).median() / spread
    print(f"\n{design}: the spread of {study.converged.sum()} of {reps} samples of {NOBS:,} rows,")
    print(f"and {draws} draws from each of {len(errors)} of {samples} samples")
    return pd.DataFrame(table)


def main(quick: bool = False) -> None:
    """Print every design's table."""
    warnings.simplefilter("ignore", jv.ConvergenceWarning)
    for design in DESIGNS:
        print(compare(design, *((4, 1, 4) if quick else (400, 12, 64))).round(3), flush=True)


if __name__ == "__main__":
    main("--quick" in sys.argv)
