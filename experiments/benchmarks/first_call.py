"""What a new process pays, from its start to its exit, and how often it compiles."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from experiments.benchmarks.timing import race, report

DAX = Path(__file__).parents[2] / "jaxvol" / "data" / "dax.csv"
ARCH = f"""
import numpy as np
from arch import arch_model
closes = np.loadtxt({str(DAX)!r}, delimiter=",", skiprows=1, usecols=1)
print(arch_model(100 * np.diff(np.log(closes))).fit(disp="off").summary())
"""
JAXVOL = """
import jaxvol as jv
{}
print(jv.fit(jv.GARCH(), jv.to_returns(jv.datasets.dax(), percent=True)).summary())
"""


def processes() -> None:
    """Import, fit the DAX and print the summary. The race's first round fills the cache."""

    def run(code: str) -> None:
        subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)

    with tempfile.TemporaryDirectory() as folder:
        scripts = {
            "arch": ARCH,
            "jaxvol": JAXVOL.format(""),
            "jaxvol, cache warm": JAXVOL.format(f"jv.use_cache({os.fspath(folder)!r})"),
            "its imports alone": "import jaxvol as jv; jv.fit, jv.datasets, jv.to_returns",
        }
        seconds = race({name: (partial(run, code), 1) for name, code in scripts.items()})
    report("A new process that imports, fits the DAX and prints the summary", seconds)


def compilations() -> None:
    """200 series of different lengths in turn, and then a first panel."""
    import jax.monitoring
    import numpy as np

    import jaxvol as jv

    model, compiled = jv.GARCH(mean="zero"), []
    paths = jv.simulate(model, [0.05, 0.1, 0.85], 20_000, reps=200, seed=0).returns

    def count(event: str, seconds: float, **labels: object) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(labels.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(count)
    for y, nobs in zip(paths.T, np.geomspace(250, 20_000, 200).astype(int), strict=True):
        jv.fit(model, y[:nobs])
    print(f"  200 fits of 250 to 20,000 observations: {len(compiled)} compilations")
    panel = jv.simulate(model, [0.05, 0.1, 0.85], 1000, reps=4096, seed=0).returns
    began = time.perf_counter()
    jv.fit_many(model, panel)
    print(f"  The first fit_many of 4,096 series: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    {"processes": processes, "compilations": compilations}[sys.argv[1]]()
