"""What a small bootstrap costs under the accelerator's schedule, beside the CPU's, both on a CPU.

``schedules [draws]``. Lanes that hold no series cost a CPU as much as full ones, so the ratios show
how well the accelerator's schedule is sized to the work. They say nothing of a GPU's speed.
"""

import json
import os
import subprocess
import sys
import time
from statistics import median

from experiments.benchmarks.timing import peak_memory

_WARM_CALLS = 7


def measure(draws: int) -> None:
    """Print this process's seconds to its first bootstrap, those of a warm one, and its memory."""
    import jaxvol as jv
    from jaxvol.runtime import schedule

    fit = jv.fit(jv.GARCH(), jv.to_returns(jv.datasets.dax(), percent=True))
    ends = []
    for _ in range(1 + _WARM_CALLS):
        # Repeated work would move on to the large route, and compile it.
        schedule._tallies.clear()
        jv.bootstrap(fit, draws=draws, seed=0, progress=False)
        ends.append(time.process_time())
    warm = median(ends[i + 1] - ends[i] for i in range(_WARM_CALLS))
    print(json.dumps([ends[0], warm, peak_memory()]))


def in_new_process(draws: int, schedule: str, route: str) -> list[float]:
    """The three figures of ``measure``, with no compiled code from an earlier run."""
    variables = {"JAXVOL_SCHEDULE": schedule, "JAXVOL_ROUTE": route}
    environment = os.environ | variables | {"JAXVOL_CACHE": "off", "JAX_PLATFORMS": "cpu"}
    code = f"from experiments.benchmarks.schedules import measure; measure({draws})"
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return json.loads(printed)


def main(draws: int = 99) -> None:
    """Compare the schedules on the route that each would take, and with both on the large one."""
    print(f"A GARCH(1,1) fit of the DAX and {draws:,} weighted draws, in processor time")
    for route in ("auto", "large"):
        cpu, forced = (in_new_process(draws, name, route) for name in ("auto", "accelerator"))
        print(f"  {'JAXVOL_ROUTE=' + route:<28}{'CPU':>8}{'accelerator':>13}{'ratio':>8}")
        units = {"from a new process, s": 1, "the draws, warm, ms": 1e3, "peak memory, MB": 1e-6}
        for (label, unit), ours, theirs in zip(units.items(), cpu, forced, strict=True):
            figures = f"{ours * unit:>8.1f}{theirs * unit:>13.1f}{theirs / ours:>8.2f}"
            print(f"    {label:<26}{figures}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
