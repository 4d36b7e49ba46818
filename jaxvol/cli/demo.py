"""A first look at jaxvol: ``jaxvol demo``."""

import sys
import time
from pathlib import Path

import jaxvol as jv


def main(folder: Path, series: int = 5000) -> None:
    """Fit the DAX and plot it into ``folder``; then forecast, bootstrap and study that fit."""
    folder.mkdir(parents=True, exist_ok=True)
    returns = jv.to_returns(jv.datasets.dax(), percent=True)
    model = jv.GARCH()
    fit = jv.fit(model, returns)
    print(fit.summary())

    picture = folder / "dax_volatility.png"
    fit.plot(annualize=252).savefig(picture, dpi=110)
    print(f"\nWrote {picture}\n")

    print(f"{fit.forecast(5).summary()}\n")
    print(jv.bootstrap(fit, scheme="exponential", draws=999, seed=0).summary())

    def study() -> tuple[jv.MonteCarlo, float]:
        began = time.perf_counter()
        result = jv.monte_carlo(model, fit.params, nobs=fit.nobs, reps=series, seed=0)
        return result, time.perf_counter() - began

    print(f"\nSimulating {series:,} series from that fit, and refitting each.")
    _, first = study()
    refits, again = study()
    print(f"\n{refits.summary()}\n")
    print(f"That took {again:.2f} s, or {again / series * 1e6:.0f} microseconds a series.")
    print(f"The first time took {first:.1f} s, with compiling or loading the whole search.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output"))
