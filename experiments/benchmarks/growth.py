"""Time and peak memory of ``fit_many`` at one size: ``growth series observations``."""

import sys
import warnings

import numpy as np

import jaxvol as jv
from experiments.benchmarks.timing import peak_memory, race


def main(series: int, nobs: int) -> None:
    """Measure this size. The panel is made in place, so that the peak is that of the fit."""
    panel, variance = np.random.default_rng(0).standard_normal((nobs, series)), np.ones(series)
    for row in panel:
        row *= np.sqrt(variance)
        variance = 0.05 + 0.1 * row**2 + 0.85 * variance
    model = jv.GARCH(mean="zero")
    seconds = race({"": (lambda: jv.fit_many(model, panel), panel.size)}, rounds=3)[""]
    print(
        f"  {series:>6,} series of {nobs:>7,}: {seconds * panel.size:6.2f} s, "
        f"{seconds * 1e9:3.0f} ns an observation; "
        f"process peak less the input {(peak_memory() - panel.nbytes) / 1e6:,.0f} MB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
