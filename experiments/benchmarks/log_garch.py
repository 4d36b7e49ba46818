"""Batched log-GARCH(1,1) fits beside a loop of statsmodels' ARMA(1,1) on the same series."""

import warnings
from typing import Any

import numpy as np
from statsmodels.tsa.arima.model import ARIMA

import jaxvol as jv
from experiments.benchmarks.timing import race, report

SERIES, NOBS, FOR_PEER = 4096, 1000, 16
MODEL = jv.LogGARCH()
# The second and third designs of Sucarrat, Grønneberg and Escribano's Table 2.
DESIGNS = ([0.0, 0.1, 0.8], [0.0, 0.05, 0.94])


def by_statsmodels(rows: Any) -> np.ndarray:
    """alpha and beta from each series' ARMA(1,1) in ln y², with no standard errors."""
    fits = [ARIMA(np.log(y**2), order=(1, 0, 1)).fit(return_params=True) for y in rows]
    return np.array([(ar + ma, -ma) for _, ar, ma, _ in fits])


def main() -> None:
    """Time both, from a panel in memory to estimates, and compare those."""
    for params in DESIGNS:
        panel = jv.simulate(MODEL, params, NOBS, reps=SERIES, seed=0).returns
        rows = np.ascontiguousarray(panel.T[:FOR_PEER])
        rivals = {
            "jaxvol": (lambda p=panel: jv.fit_many(MODEL, p), SERIES),
            "with standard errors": (lambda p=panel: jv.fit_many(MODEL, p).std_err, SERIES),
            "statsmodels": (lambda r=rows: by_statsmodels(r), FOR_PEER),
        }
        job = f"{SERIES:,} fits of {NOBS:,} observations, log-GARCH(1,1) at {params}; time a fit"
        report(job, race(rivals))
        ours = jv.fit_many(MODEL, panel)
        print(f"  {ours.converged.sum():,} converged, in {ours.iterations.mean():.1f} passes a fit")
        # statsmodels maximises the exact likelihood, and so differs by the start-up.
        gaps = ((ours.params.iloc[:FOR_PEER, 1:] - by_statsmodels(rows)) / ours.std_err).abs()
        shown = ", ".join(f"{gaps[name].median():.2f}" for name in ("alpha[1]", "beta[1]"))
        print(f"  median gaps from statsmodels' alpha and beta, in standard errors: {shown}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
