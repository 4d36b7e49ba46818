"""Show whether a change to the search has lowered any maximum, on thousands of hard series.

    python -m experiments.compare_maxima FILE [problems for each model]

Run it before the change, which stores the maxima in FILE, and again afterwards, which compares.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import jaxvol as jv
from experiments import hard_problems

MODELS = {name: model for name, (model, _) in hard_problems.MODELS.items()}
MODELS["ARMA-GARCH"] = jv.GARCH(mean=jv.ARMA(1, 1))
# A certified maximum on a flat ridge or at a kink can move by about this much.
ROUNDING = 1e-7


def maxima(count: int) -> pd.DataFrame:
    """Fit every model to the same series, and return one row for each fit."""
    panel = dict(enumerate(y for _, y in hard_problems.problems(count)))
    columns = {}
    for name, model in MODELS.items():
        fits = jv.fit_many(model, panel)
        columns[name] = pd.DataFrame(
            {"loglik": fits.loglikelihood, "converged": fits.converged, "passes": fits.iterations}
        )
    return pd.concat(columns, names=["model", "series"])


def compare(old: pd.DataFrame, new: pd.DataFrame) -> pd.Series:
    """Count one model's changes. Likelihoods are compared where both fits are certified."""
    gain = (new["loglik"] - old["loglik"])[old["converged"] & new["converged"]]
    counts = {
        "fits": len(new),
        "lower": (gain < -ROUNDING).sum(),
        "higher": (gain > ROUNDING).sum(),
        "largest fall": f"{max(-gain.min(), 0):.1e}",
        "certificates lost": (old["converged"] & ~new["converged"]).sum(),
        "certificates gained": (~old["converged"] & new["converged"]).sum(),
        "passes a fit": f"{old['passes'].mean():.1f} to {new['passes'].mean():.1f}",
    }
    return pd.Series(counts)


def main(file: str, count: str = "4096") -> None:
    """Store the maxima, or compare them with those that are stored."""
    new = maxima(int(count))
    if not Path(file).exists():
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        new.to_csv(file)
        print(f"The maxima are in {file}. Run this again after the change.")
        return
    old = pd.read_csv(file, index_col=["model", "series"])
    print(pd.DataFrame({name: compare(old.loc[name], new.loc[name]) for name in MODELS}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
