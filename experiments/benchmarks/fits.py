"""Warm fits beside arch and scivol."""

import json
import platform
import sys
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scivol
from arch import arch_model

import jaxvol as jv
from experiments.benchmarks.chart import OUTPUT
from experiments.benchmarks.timing import race, report

SERIES, NOBS, FOR_PEERS = 4096, 1000, 64
# The model and true parameters; then the same model in arch and in scivol.
JOBS: dict[str, tuple[jv.VarianceModel, list[float], dict[str, Any], Any]] = {
    "zero-mean GARCH(1,1)": (
        jv.GARCH(mean="zero"),
        [0.05, 0.1, 0.85],
        {"mean": "Zero"},
        lambda: scivol.GARCH(1, 1) + scivol.Normal(),
    ),
    "constant-mean GJR-t": (
        jv.GJR(dist="t"),
        [0.05, 0.05, 0.05, 0.1, 0.85, 7.0],
        {"o": 1, "dist": "t"},
        lambda: scivol.ARMA(0, 0) + scivol.GJRGARCH(1, 1) + scivol.StudentT(),
    ),
    "constant-mean EGARCH": (
        jv.EGARCH(),
        [0.05, 0.0, 0.15, -0.08, 0.95],
        {"vol": "EGARCH", "o": 1},
        lambda: scivol.ARMA(0, 0) + scivol.EGARCH(1, 1) + scivol.Normal(),
    ),
}


def by_arch(options: dict[str, Any], rows: Any) -> list[float]:
    """arch's maxima, one series at a time."""
    return [arch_model(y, **options).fit(disp="off").loglikelihood for y in rows]


def by_scivol(make: Any, rows: Any) -> list[float]:
    """scivol's maxima, one series at a time."""
    return [make().fit(y).loglikelihood for y in rows]


def batches() -> None:
    """Thousands of fits through ``fit_many``, from a panel in memory to a frame of estimates."""
    seconds = {}
    for job, (model, params, options, make) in JOBS.items():
        panel = jv.simulate(model, params, NOBS, reps=SERIES, seed=0).returns
        rows = np.ascontiguousarray(panel.T[:FOR_PEERS])
        rivals = {
            "jaxvol": (partial(jv.fit_many, model, panel), SERIES),
            "with standard errors": (lambda m=model, p=panel: jv.fit_many(m, p).std_err, SERIES),
            "arch": (partial(by_arch, options, rows), FOR_PEERS),
            "scivol": (partial(by_scivol, make, rows), FOR_PEERS),
        }
        seconds[job] = race(rivals)
        report(f"{SERIES:,} fits of {NOBS:,} observations, {job}; time a fit", seconds[job])
        ours = jv.fit_many(model, panel)
        print(f"  {ours.converged.sum():,} converged, in {ours.iterations.mean():.1f} passes a fit")
        rows = np.ascontiguousarray(panel.T[:512])
        leads = {"arch": ours.loglikelihood[: len(rows)] - by_arch(options, rows)}
        if model.mean == "zero":
            # scivol starts at the mean square, which is 1 for these copies.
            rows /= np.sqrt((rows**2).mean(axis=1, keepdims=True))
            alike = jv.fit_many(replace(model, presample=1.0), rows.T)
            leads["scivol"] = alike.loglikelihood - by_scivol(make, rows)
        for peer, lead in leads.items():
            print(
                f"  log-likelihood less {peer}'s on {len(rows)} series: {lead.min():.1e} to "
                f"{lead.max():.1e}, with {(lead < -1e-4).sum()} below -1e-4"
            )
    versions = f"Python {platform.python_version()}, jaxlib {version('jaxlib')}"
    OUTPUT.mkdir(exist_ok=True)
    record = json.dumps({"versions": versions, "seconds": seconds})
    (OUTPUT / f"batches-{version('jaxlib')}.json").write_text(record)


def custom() -> None:
    """The manual's NAGARCH beside built-in models of as many parameters, each on its own paths."""
    page = (Path(__file__).parents[2] / "docs/guides/writing-a-model.md").read_text(
        encoding="utf-8"
    )
    manual: dict[str, Any] = {}
    exec(page.split("```python\n")[1].partition("```")[0], manual)
    designs = {
        "GJR": (jv.GJR(), [0.05, 0.05, 0.05, 0.1, 0.85]),
        "EGARCH": JOBS["constant-mean EGARCH"][:2],
        "NAGARCH": (manual["NAGARCH"](), [0.05, 0.05, 0.08, 0.5, 0.85]),
    }
    rivals = {}
    for name, (model, params) in designs.items():
        panel = jv.simulate(model, params, NOBS, reps=SERIES, seed=0).returns
        rivals[name] = partial(jv.fit_many, model, panel), SERIES
    report("A built-in model and a user's own; time a fit", race(rivals))


def single() -> None:
    """One fit at a time, with robust standard errors."""
    model, params, options, make = JOBS["zero-mean GARCH(1,1)"]
    rows = np.ascontiguousarray(jv.simulate(model, params, 2000, reps=20, seed=0).returns.T)
    jobs = {
        "jaxvol": lambda: [jv.fit(model, y).std_err for y in rows],
        "arch": lambda: [arch_model(y, **options).fit(disp="off").std_err for y in rows],
        "scivol": lambda: [make().fit(y, method="qmle").std_errors_robust for y in rows],
    }
    seconds = race({name: (job, len(rows)) for name, job in jobs.items()})
    report("One warm fit of 2,000 observations, with standard errors", seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"batches": batches, "custom": custom, "single": single}[sys.argv[1]]()
