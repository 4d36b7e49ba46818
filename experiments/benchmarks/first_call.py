"""What a new process pays: imports, compilation and one result."""

import sys
import time
from pathlib import Path


def main(who: str) -> None:
    """Time one first call."""
    began = time.perf_counter()
    if who == "arch":
        import numpy as np
        from arch import arch_model

        path = Path(__file__).parents[2] / "jaxvol" / "data" / "dax.csv"
        closes = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
        str(arch_model(100 * np.diff(np.log(closes))).fit(disp="off").summary())
        job = "arch: import, fit the DAX, make the summary"
    else:
        import jaxvol as jv

        if who == "jaxvol":
            str(jv.fit(jv.GARCH(), jv.to_returns(jv.datasets.dax(), percent=True)).summary())
            job = "jaxvol: import, fit the DAX, make the summary"
        else:
            model = jv.GARCH(mean="zero")
            panel = jv.simulate(model, [0.05, 0.1, 0.85], 1000, reps=4096, seed=0).returns
            began = time.perf_counter()
            jv.fit_many(model, panel)
            job = "jaxvol: the first fit_many of 4,096 series"
    print(f"  {job:<50}{time.perf_counter() - began:>6.1f} s")


if __name__ == "__main__":
    main(sys.argv[1])
