"""Run the same jobs on the CPU and on a GPU, compare their answers, and time them.

With no GPU, the CPU can stand in for one by taking its schedule. That checks the answers, and says
nothing of a GPU's speed.
"""

import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import jaxvol as jv
from experiments.gpu_check.a100 import accelerator_schedule
from jaxvol import Model
from jaxvol.array_types import Floats
from jaxvol.bayes.chain_likelihood import negative_loglik
from jaxvol.data.series import Row, Series
from jaxvol.filter.problem import Problem
from jaxvol.runtime import devices, lanes, programs

_GARCH, _GJR_T = jv.GARCH(mean="zero"), jv.GJR(dist="t")
_TRUTH = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "gamma[1]": 0.1, "beta[1]": 0.75, "nu": 8.0}
# Two searches agree to their tolerance, and the same arithmetic to its rounding.
_SEARCHED, _COMPUTED = 1e-4, 1e-9
_WARM_CALLS = 2


class Job(NamedTuple):
    """A function from returns of shape (nobs, series) to arrays, and how well those must agree."""

    run: Callable[[Floats], Iterable[Floats]]
    tolerance: float


def _fits(model: Model, y: Floats) -> list[Floats]:
    # A likelihood is well determined even where a parameter is not.
    fits = jv.fit_many(model, y)
    return [fits.loglikelihood.where(fits.converged)]


def _errors(y: Floats) -> list[Floats]:
    fits = jv.fit_many(_GARCH, y)
    return [fits.params, fits.std_err]


def _simulation(y: Floats) -> list[Floats]:
    return [jv.simulate(_GJR_T, _TRUTH, len(y), reps=y.shape[1], seed=1).returns]


def _forecast(y: Floats) -> list[Floats]:
    known = jv.fit(_GJR_T, y[:, 0], fixed=_TRUTH)
    return [known.forecast(250, method="simulation", reps=4 * y.shape[1]).paths]


def _dcc(y: Floats) -> list[Floats]:
    model, count = jv.DCC(_GARCH), 3
    margins = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    truth = margins | {"rho": (np.eye(count) + 1) / 2, "a": 0.05, "b": 0.9}
    paths = jv.simulate(model, truth, len(y), seed=2).returns
    fit = jv.fit(model, paths)
    return [paths, fit.params, fit.std_err]


def _gradients(problem: Problem, cpu: bool, theta: Array, batch: Series) -> tuple[Array, Array]:
    data = lanes.series_last(batch), jax.vmap(problem.model.summarize)(batch)
    gradient = jax.value_and_grad(partial(negative_loglik, problem, cpu))
    return jax.vmap(gradient, (0, None, None))(theta, *data)


def _sampler(y: Floats, chains: int = 64) -> list[Floats]:
    # Chains drift apart from the least difference in rounding, so their gradients are compared.
    theta = np.outer(np.linspace(0.9, 1.1, chains), list(_TRUTH.values()))
    rows = Row(np.tile(y[:, 0], (chains, 1)), None, {}, {}, None)
    batch = Series(rows, np.full(chains, len(y), np.int32))
    return programs.call(_gradients, Problem(_GJR_T), devices.on_cpu(), theta, batch, static=2)


JOBS = {
    "search/garch": Job(partial(_fits, _GARCH), _COMPUTED),
    "search/gjr-t": Job(partial(_fits, _GJR_T), _COMPUTED),
    "search/egarch": Job(partial(_fits, jv.EGARCH()), _SEARCHED),
    "errors/garch": Job(_errors, _SEARCHED),
    "simulation/gjr-t": Job(_simulation, _COMPUTED),
    "forecast/gjr-t": Job(_forecast, _COMPUTED),
    "dcc/fit": Job(_dcc, _SEARCHED),
    "sampler/gjr-t": Job(_sampler, _COMPUTED),
    "log/arch": Job(partial(_fits, jv.LogARCH(mean="constant")), _COMPUTED),
    "log/garch": Job(partial(_fits, jv.LogGARCH(mean="zero")), _SEARCHED),
}


def find_gpu() -> jax.Device | None:
    """Return the first GPU that JAX can run on, if there is one."""
    try:
        return jax.devices("gpu")[0]
    except RuntimeError:
        return None


def difference(expected: Iterable[Floats], found: Iterable[Floats]) -> float:
    """Return the largest difference, relative to 1 + |expected|.

    It is infinite if only one side has a NaN somewhere, or if there is no number to compare.
    """
    a, b = (np.concatenate([np.ravel(x) for x in side]) for side in (expected, found))
    missing = np.isnan(a)
    if missing.all() or not np.array_equal(missing, np.isnan(b)):
        return np.inf
    return float((np.abs(a - b) / (1 + np.abs(a)))[~missing].max())


def _timed(job: Job, y: Floats, device: jax.Device) -> tuple[list[Floats], str]:
    """Return a job's answers, and as text the seconds of its first call and of its fastest."""
    # A stand-in is the same device, and must not be served by the CPU's own programs.
    programs.forget()
    seconds = []
    with jax.default_device(device), warnings.catch_warnings():
        # Among thousands of samples a few end on a bound, on either device.
        for category in (jv.BoundaryWarning, jv.ConvergenceWarning, jv.InferenceWarning):
            warnings.simplefilter("ignore", category)
        for _ in range(1 + _WARM_CALLS):
            began = time.perf_counter()
            answers = [np.asarray(x) for x in job.run(y)]
            seconds.append(time.perf_counter() - began)
    return answers, f"{seconds[0]:.2f}, {min(seconds):.3f}"


def compare(names: Iterable[str], gpu: jax.Device | None) -> bool:
    """Print a line for each job, and return whether all agree. With no GPU, the CPU stands in."""
    cpu = jax.devices("cpu")[0]
    rival, count = (gpu.device_kind, 4096) if gpu else ("CPU, standing in", 32)
    with jax.default_device(cpu):
        y = np.asarray(jv.simulate(_GJR_T, _TRUTH, 1000, reps=count, seed=0).returns)
    print(f"\n{count:,} series of {len(y):,} observations. Seconds of the first and fastest call.")
    if not gpu:
        print("Both columns ran on the CPU, so neither is a GPU's time.")
    print(f"{'job':<18}{'CPU':>16}{rival:>26}{'difference':>13}")
    all_agree = True
    for name in names:
        job = JOBS[name]
        expected, on_cpu = _timed(job, y, cpu)
        with nullcontext() if gpu else accelerator_schedule():
            found, on_rival = _timed(job, y, gpu or cpu)
        gap = difference(expected, found)
        agrees = gap <= job.tolerance
        verdict = "agree" if agrees else f"DIFFER by more than {job.tolerance:g}"
        print(f"{name:<18}{on_cpu:>16}{on_rival:>26}{gap:>13.1e}  {verdict}", flush=True)
        all_agree &= agrees
    return all_agree
