"""Print each program's launches and memory on an A100, and compare a real GPU with the CPU."""

import argparse
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from experiments.gpu_check import plugin

_RULES = """\
Compiled for an A100, and not run. A batch has {series:,} series of {nobs:,} observations.
A forecast has {horizon} steps, a sampler {chains} chains, and a DCC likelihood {assets} series.
All the launches of one call are counted, start-up included, and divided by its observations.
A loop counts once for each turn, and one along time runs to the last observation. Any other
loop of unknown length, such as the solver's, counts for one turn, and is marked with a +.
"""


def count_launches(names: Iterable[str], loops: bool, folder: Path | None) -> None:
    """Compile the named jobs, and print a line for each."""
    from experiments.gpu_check import a100
    from experiments.gpu_check.compiled_jobs import ASSETS, CHAINS, HORIZON, JOBS, NOBS, SERIES
    from experiments.gpu_check.launches import Listing
    from jaxvol.runtime.devices import precision

    a100.device()
    print(_RULES.format(series=SERIES, nobs=NOBS, horizon=HORIZON, chains=CHAINS, assets=ASSETS))
    print(f"{'job':<22}{'launches':>10}{'an observation':>17}{'peak bytes':>16}{'to compile':>12}")
    for name in names:
        with precision(), a100.accelerator_schedule():
            job = JOBS[name]()
        began = time.process_time()
        program = a100.compiled(job.function, *job.arguments)
        seconds, text = time.process_time() - began, program.as_text()
        listing = Listing(text, job.nobs)
        total = listing.launches()
        mark = "+" if any(loop.kind == "unknown" for loop in listing.loops()) else " "
        figures = f"{total:>10,}{mark}{total / job.nobs:>16.2f}{a100.peak_bytes(program):>16,}"
        print(f"{name:<22}{figures}{seconds:>10.1f} s")
        if job.searches:
            main = listing.main_loop()
            moves = Counter(listing.moves(main.body, SERIES * NOBS))
            listed = ", ".join(f"{count} × {move}" for move, count in moves.items())
            print(f"{'  each iteration':<22}{main.launches:>10,}{main.launches / job.nobs:>17.2f}")
            print(f"  moves of the whole batch in it: {listed or 'none'}")
        for loop in listing.loops() if loops else ():
            print(f"  {'  ' * loop.depth}{loop.turns:,} × {loop.launches:,} ({loop.kind})")
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{name.replace('/', '-')}.hlo").write_text(text)
        sys.stdout.flush()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the check, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_check", description=__doc__)
    parser.add_argument("jobs", nargs="*", help="the beginnings of jobs' names, such as pass")
    parser.add_argument("--loops", action="store_true", help="list each loop: turns × launches")
    parser.add_argument("--hlo", type=Path, metavar="FOLDER", help="save the compiler's output")
    parser.add_argument(
        "--stand-in",
        action="store_true",
        help="only compare answers, with the CPU on a GPU's schedule in the place of a GPU",
    )
    parser.add_argument(
        "--every-model",
        action="store_true",
        help="only compile each model's fit, forecast and simulation; the jobs are then models",
    )
    options = parser.parse_args(arguments)
    if not plugin.has_driver():
        # Otherwise the plugin reports at length that it has found no GPU.
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

    from experiments.gpu_check import comparison, every_model
    from experiments.gpu_check.compiled_jobs import JOBS

    def chosen(names: Iterable[str]) -> list[str]:
        return [name for name in names if name.startswith(tuple(options.jobs) or "")]

    known = [*comparison.JOBS] if options.stand_in else [*JOBS, *comparison.JOBS]
    known = [*every_model.MODELS] if options.every_model else known
    for start in options.jobs:
        if not any(name.startswith(start) for name in known):
            parser.error(f"no job begins with {start!r}. The jobs are: {', '.join(known)}")
    if options.stand_in:
        return 0 if comparison.compare(chosen(comparison.JOBS), None) else 1
    if reason := plugin.why_missing():
        print(reason, file=sys.stderr)
        return 1
    if options.every_model:
        return 0 if every_model.compile_all(chosen(every_model.MODELS)) else 1
    count_launches(chosen(JOBS), options.loops, options.hlo)
    if (gpu := comparison.find_gpu()) is None:
        print("\nJAX finds no GPU here, so nothing was run or timed.")
        return 0
    return 0 if comparison.compare(chosen(comparison.JOBS), gpu) else 1


if __name__ == "__main__":
    sys.exit(main())
