"""A Monte Carlo study of a three-series DCC, beside a loop over multiarch.

Both sides simulate each sample, fit GARCH(1,1) margins with a constant mean and then the
correlations, and compute two-step standard errors. The figures for new processes are processor
times, from the start to the exit.
"""

import tempfile
import warnings
from functools import partial

import numpy as np

from experiments.benchmarks.scripts import timed
from experiments.benchmarks.timing import race, report

REPS, NOBS = 200, 1000
# The peer's loop is timed on so many samples when warm, since each takes it as long as the next.
FOR_PEER = 20
RHO = 0.4 + 0.6 * np.eye(3)
PARAMS = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85, "a": 0.05, "b": 0.9}


def by_jaxvol(reps: int) -> None:
    """Run the study."""
    import jaxvol as jv

    jv.monte_carlo(jv.DCC(jv.GARCH()), PARAMS | {"rho": RHO}, nobs=NOBS, reps=reps, seed=0)


def by_multiarch(reps: int, errors: str | None = "two-step") -> None:
    """Simulate and fit as many samples in a loop."""
    from multiarch import DCC, simulate_dcc

    margins = [np.full(3, PARAMS[name]) for name in ("mu", "omega", "alpha[1]", "beta[1]")]
    for seed in range(reps):
        y = simulate_dcc(NOBS, *margins, RHO, PARAMS["a"], PARAMS["b"], seed=seed)[0]
        DCC(y).fit(se=errors)


def warm() -> None:
    """Print the time of a sample, once each side has compiled its code."""
    rivals = {
        "jaxvol": (partial(by_jaxvol, REPS), REPS),
        "multiarch": (partial(by_multiarch, FOR_PEER), FOR_PEER),
        "multiarch, no errors": (partial(by_multiarch, FOR_PEER, None), FOR_PEER),
    }
    title = f"{REPS} samples of a three-series DCC, of {NOBS:,} rows, with standard errors"
    report(f"{title}; time a sample", race(rivals, rounds=9))


def from_new_processes() -> None:
    """Print the time of the whole study as a script. The peer's own cache is warm."""
    script = f"from experiments.benchmarks import joint_studies\njoint_studies.{{}}({REPS})"
    theirs = timed(script.format("by_multiarch"), "off")[0]
    print(f"The same from a new process; multiarch takes {theirs:.1f} s")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("empty cache", "second run"):
            ours = timed(script.format("by_jaxvol"), cache)[0]
            print(f"  {label:<12}{ours:5.1f} s; multiarch takes {theirs / ours:.1f} times as long")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warm()
    from_new_processes()
