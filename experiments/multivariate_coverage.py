"""How often the multivariate models' 95% intervals cover, and how often the Granger test rejects.

python -m experiments.multivariate_coverage [--quick]
"""

import sys
import warnings
from typing import Any

import pandas as pd

import jaxvol as jv

NOBS = 2000
GARCH = {"omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
DYNAMIC = {"rho": [[1, 0.5], [0.5, 1]], "a": 0.05, "b": 0.9}
# The second series feeds the first, and the first does not feed the second.
LOG = {"omega": 0.1, "alpha[1]": [[0.1, 0.05], [0.0, 0.15]], "rho": [[1, 0.5], [0.5, 1]]}
DESIGNS: dict[str, tuple[Any, dict[str, Any]]] = {
    "DCC": (jv.DCC(jv.GARCH(mean="zero")), GARCH | DYNAMIC),
    "corrected DCC": (jv.DCC(jv.GARCH(mean="zero"), corrected=True), GARCH | DYNAMIC),
    "MultiLogGARCH": (jv.MultiLogGARCH(), LOG | {"beta[1]": [[0.8, 0.0], [0.0, 0.7]]}),
    "MultiLogARCH": (jv.MultiLogARCH(), LOG),
}


def study(design: str, reps: int) -> tuple[pd.DataFrame, pd.Series]:
    """Each parameter's spread, median standard error and coverage; and shares of the samples."""
    model, params = DESIGNS[design]
    paths = jv.simulate(model, params, NOBS, reps=reps, seed=0)
    truth = jv.fit(model, paths.to_frame(), fixed=params).params
    rows, shares = [], []
    for rep in range(reps):
        with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
            fit = jv.fit(model, paths.to_frame(rep))
        shares.append({"converged": fit.converged})
        if fit.converged:
            rows.append(pd.DataFrame({"error": fit.params - truth, "std_err": fit.std_err}))
        if fit.converged and isinstance(fit, jv.MultiLogFit):
            rejected = fit.granger().pvalue < 0.05
            shares[-1] |= {"size": rejected["0 to 1"], "power": rejected["1 to 0"]}
    found = pd.concat(rows)
    found["covered"] = found["error"].abs() < 1.96 * found["std_err"]
    table = found.groupby(level=0, sort=False).agg(
        bias=("error", "mean"),
        spread=("error", "std"),
        std_err=("std_err", "median"),
        coverage=("covered", "mean"),
    )
    return table, pd.DataFrame(shares).astype(float).mean()


def main(quick: bool = False) -> None:
    """Print every design's table."""
    reps = 4 if quick else 400
    for design in DESIGNS:
        table, shares = study(design, reps)
        print(f"\n{design}: {reps} samples of {NOBS:,} rows\n{table.round(4)}")
        print(", ".join(f"{name} {share:.1%}" for name, share in shares.items()), flush=True)


if __name__ == "__main__":
    main("--quick" in sys.argv)
