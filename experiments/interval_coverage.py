"""Coverage of the two intervals that cure a known failure of the usual ones.

python -m experiments.interval_coverage [cogarch] [diffusion] [auxiliary]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv

COGARCH_TRUTH = {"beta": 0.02, "eta": 0.06, "phi": 0.05}
DIFFUSION_TRUTH = {"theta": 0.6, "omega": 0.5, "alpha": 0.2}
GARCH_TRUTH = {"omega": 0.1, "alpha[1]": 0.15, "beta[1]": 0.75}


def gaps(nobs: int) -> np.ndarray:
    """Four single days, and then a weekend."""
    return np.resize([1.0, 1.0, 1.0, 1.0, 3.0], nobs)


def long_sample(method: str, nobs: int = 200_000) -> pd.DataFrame:
    """COGARCH's estimates on one exact path, and their distance from the truth."""
    model, dt = jv.COGARCH(), gaps(nobs)
    y = jv.simulate(model, COGARCH_TRUTH, nobs, seed=0, dt=dt).returns
    fit = jv.fit(model, y, dt=dt, method=method)
    errors = (fit.params - pd.Series(COGARCH_TRUTH)) / fit.std_err
    return pd.DataFrame({"estimate": fit.params, "std. error": fit.std_err, "distance": errors})


def cogarch(reps: int = 300) -> None:
    """Print both estimators' figures on exact paths: one of 200,000 rows, and many of 5,000."""
    for method in ("likelihood", "indirect"):
        print(f"\nCOGARCH by {method}, 200,000 rows\n{long_sample(method).round(4)}", flush=True)
        design = {"nobs": 5000, "reps": reps, "seed": 0, "dt": gaps(5000), "method": method}
        print(jv.monte_carlo(jv.COGARCH(), COGARCH_TRUTH, **design).summary(), flush=True)


def profile_covers(y: np.ndarray, params: dict[str, float]) -> dict[str, bool]:
    """Whether each kind of interval holds the diffusion's theta, and where the profile's ends."""
    fit = jv.fit(jv.GARCHDiffusion(), y, dt=0.25)
    ends = {
        kind: fit.conf_int(kind=kind, parameters="theta").iloc[0] for kind in ("wald", "profile")
    }
    covers = {kind: lower <= params["theta"] <= upper for kind, (lower, upper) in ends.items()}
    lower, upper = ends["profile"]
    return covers | {"profile from zero": lower == 0, "profile to infinity": upper == np.inf}


def diffusion(reps: int = 200) -> None:
    """Print the coverage of theta where the data barely tell the model from a constant variance."""
    design = {"nobs": 2000, "reps": reps, "seed": 0, "dt": 0.25, "statistic": profile_covers}
    study = jv.monte_carlo(jv.GARCHDiffusion(), DIFFUSION_TRUTH, **design)
    print(f"\nThe diffusion's theta, {study.converged.sum()} of {reps} samples")
    print(study.estimates.mean().round(3).to_string(), flush=True)


def through_arch(y: np.ndarray, params: dict[str, float], seed: int) -> dict[str, float]:
    """Whether the intervals of a GARCH through ARCH(5) hold the truth, and its test rejects."""
    model, auxiliary = jv.GARCH(mean="zero"), jv.ARCH(5, mean="zero")
    result = jv.indirect_inference(model, y, auxiliary=auxiliary, seed=seed)
    ends = result.conf_int()
    covers = pd.Series(params).between(ends["lower"], ends["upper"])
    return {**covers, "rejects at 5%": result.overidentification_test().pvalue < 0.05}


def auxiliary(reps: int = 300) -> None:
    """Print the coverage, and the size of the test, with more scores than parameters."""
    design = {"nobs": 4000, "reps": reps, "seed": 0, "statistic": through_arch}
    study = jv.monte_carlo(jv.GARCH(mean="zero"), GARCH_TRUTH, **design)
    print(f"\nGARCH through ARCH(5), {study.converged.sum()} of {reps} samples")
    print(study.estimates.mean().round(3).to_string(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.InferenceWarning)
    parts = {part.__name__: part for part in (cogarch, diffusion, auxiliary)}
    for name in sys.argv[1:] or parts:
        parts[name]()
