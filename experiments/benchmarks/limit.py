"""The cost of one pass over the data, beside what its arithmetic alone would take."""

import re
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxvol as jv
from experiments.benchmarks.fits import JOBS, NOBS, SERIES
from experiments.benchmarks.timing import race
from jaxvol.data.series import Row, Series
from jaxvol.filter import batch_pass
from jaxvol.filter.passes import scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.runtime import lanes, schedule, xla
from jaxvol.runtime.devices import precision
from jaxvol.runtime.loops import BLOCK_ROWS

REPEATS = 100
ARITHMETIC = "add|subtract|multiply|divide|negate|abs|sqrt|exponential|log|compare|select"


def operations(function: Any, arguments: Any, width: int) -> int:
    """The operations on whole vectors for one row, before XLA fuses any.

    One loop takes a row in each turn, and the loop around it sums a block of them.
    """
    unfused = jax.jit(function, compiler_options={"xla_disable_hlo_passes": "fusion"})
    text = unfused.lower(*arguments).compile().as_text() or ""
    bodies = set(re.findall(r"body=(%[\w.\-]+)", text))
    parts = [part for part in text.split("\n\n") if part.strip().partition(" ")[0] in bodies]
    vector = rf"\[(?:1,)?{width}\]\S* (?:(?:{ARITHMETIC})\(|.*calls=%wrapped_(?:{ARITHMETIC})_)"
    counts = [(len(re.findall(vector, part)), " while(" in part) for part in parts]
    return round(sum(count / BLOCK_ROWS if is_outer else count for count, is_outer in counts))


def repeat(call: Any) -> None:
    """Passes in a row, so that the data are in the cache as they are in a fit."""
    jax.block_until_ready([call() for _ in range(REPEATS)])


def main() -> None:
    """Time a pass of each benchmark model, in turn with a matrix product at the peak rate."""
    plan, matrix = schedule.plan(SERIES, NOBS), np.random.default_rng(0).random((768, 768))
    for job, (model, params, *_) in JOBS.items():
        y = jv.simulate(model, params, NOBS, reps=plan.width, seed=0).returns
        with precision():
            series = Series(Row(y, None, {}, {}, None), np.full(plan.width, NOBS, np.int32))
            summary = jax.vmap(model.summarize)(lanes.series_first(series))
            theta = np.tile(np.array(params)[:, None], plan.width)
            arguments, rivals = jax.device_put((theta, series, summary)), {}
            for kind in (batch_pass.loss_and_derivatives, batch_pass.loss):
                run = partial(scan_lanes, kind, Problem(model), cpu=plan.cpu)
                options = xla.options(xla.Effort.FULL, plan.cpu)
                call = partial(jax.jit(run, compiler_options=options), *arguments)
                rivals[kind.__name__] = partial(repeat, call), REPEATS * y.size
            rivals["operation"] = partial(np.matmul, matrix, matrix), 2 * len(matrix) ** 3
            ns = {name: 1e9 * seconds for name, seconds in race(rivals, rounds=9).items()}
            whole, alone = ns["loss_and_derivatives"], ns["loss"]
            line = f"  {job}: {whole:.1f} ns an observation, {alone:.1f} for the loss alone"
            if plan.cpu:
                plain = partial(batch_pass.loss_and_derivatives, model, model.parameter_names)
                count = operations(plain, arguments, plan.width)
                rate, floor = 1 / ns["operation"], count * ns["operation"]
                line += f"; {count} operations, {floor:.1f} ns at {rate:.0f} a nanosecond"
        print(line)


if __name__ == "__main__":
    main()
