"""The linear estimator, a bootstrap and a study, beside loops over arch."""

import warnings
from functools import partial

import numpy as np
from arch import arch_model

import jaxvol as jv
from experiments.benchmarks.fits import FOR_PEERS, JOBS, NOBS, by_arch
from experiments.benchmarks.timing import race, report

MODEL, PARAMS, OPTIONS, _ = JOBS["zero-mean GARCH(1,1)"]


def races() -> None:
    """The three timed jobs."""
    arch3 = jv.ARCH(3, mean="zero")
    panel = jv.simulate(arch3, [1.0, 0.1, 0.2, 0.2], NOBS, reps=10_000, seed=0).returns
    rows = np.ascontiguousarray(panel.T[:FOR_PEERS])
    rivals = {
        "jaxvol, linear": (partial(jv.fit_many, arch3, panel, method="linear"), 10_000),
        "jaxvol, likelihood": (partial(jv.fit_many, arch3, panel), 10_000),
        "arch": (partial(by_arch, OPTIONS | {"vol": "ARCH", "p": 3}, rows), FOR_PEERS),
    }
    report(f"10,000 ARCH(3) fits of {NOBS:,} observations; time a fit", race(rivals))

    rows = np.ascontiguousarray(jv.simulate(MODEL, PARAMS, NOBS, reps=FOR_PEERS, seed=0).returns.T)
    fit = jv.fit(MODEL, rows[0])
    rivals = {
        scheme: (partial(jv.bootstrap, fit, scheme=scheme, draws=999, seed=0), 999)
        for scheme in ("exponential", "multinomial", "uniform", "residual")
    }
    rivals["arch"] = partial(by_arch, OPTIONS, rows), FOR_PEERS
    report(
        f"A 999-draw bootstrap of GARCH(1,1) on {NOBS:,} observations; time a draw", race(rivals)
    )

    def loop() -> None:
        truth = arch_model(None, **OPTIONS)
        by_arch(OPTIONS, (truth.simulate(PARAMS, NOBS)["data"].to_numpy() for _ in rows))

    study = partial(jv.monte_carlo, MODEL, PARAMS, nobs=NOBS, reps=4096, seed=0)
    seconds = race({"jaxvol": (study, 4096), "arch": (loop, FOR_PEERS)})
    report("A GARCH(1,1) study, with simulation and our standard errors; time a sample", seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    races()
