"""Use each model as a script would, and compile every program that it makes for an A100 too.

The work itself runs on the CPU, on a GPU's schedule. XLA's two backends share little, so a program
that one compiles can still fail in the other.
"""

import time
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxvol as jv
from experiments.gpu_check import a100
from jaxvol.runtime import programs

# The failures of XLA that we have seen depend on the shapes, and were commonest with three series.
_NOBS, _SERIES = 1000, 3
_GARCH = jv.GARCH(mean="zero")
# Each model, with any options of its fit.
MODELS: dict[str, tuple[Any, dict[str, Any]]] = {
    "arch": (jv.ARCH(3), {}),
    "igarch": (jv.IGARCH(dist="ged"), {}),
    "arma-gjr": (jv.GJR(mean=jv.ARMA(1, 1), dist="skewt"), {}),
    "targeting": (jv.GARCH(targeting=True, dist="jsu"), {}),
    "egarch": (jv.EGARCH(), {}),
    "aparch": (jv.APARCH(), {}),
    "figarch": (jv.FIGARCH(), {}),
    "harch": (jv.HARCH(), {}),
    "component": (jv.ComponentGARCH(), {}),
    "realized": (jv.RealizedGARCH(), {}),
    "midas": (jv.GARCHMIDAS(6, 20), {}),
    "switching": (jv.MarkovSwitching(), {}),
    "beta-t": (jv.BetaTEGARCH(leverage=True), {}),
    "log-garch": (jv.LogGARCH(), {}),
    "log-arch": (jv.LogARCH(lags=2), {}),
    "cogarch": (jv.COGARCH(), {"dt": 1}),
    "diffusion": (jv.GARCHDiffusion(), {"dt": 1}),
    "ccc": (jv.CCC(_GARCH), {}),
    "dcc": (jv.DCC(_GARCH), {}),
    "dcc-corrected": (jv.DCC(_GARCH, corrected=True), {}),
    "dcc-t-asymmetric": (jv.DCC(_GARCH, dist="t", asymmetric=True), {}),
    "dcc-composite": (jv.DCC(_GARCH), {"method": "composite"}),
    "bekk": (jv.BEKK("diagonal"), {}),
    "multi-log-garch": (jv.MultiLogGARCH(), {}),
    "multi-log-arch": (jv.MultiLogARCH(), {}),
}


def use(name: str) -> None:
    """Fit a model with standard errors, simulate its forecast, and simulate it afresh."""
    model, options = MODELS[name]
    paths = jv.simulate(jv.GJR(), [0, 0.1, 0.1, 0.08, 0.78], _NOBS, reps=_SERIES, seed=1)
    y = paths.returns @ (np.eye(_SERIES) + 0.2)
    if isinstance(model, jv.Model):
        y = y[:, 0]
        if model.uses_realized:
            options = {"realized": paths.variance[:, 0] + 0.1 * y**2}
    fit = jv.fit(model, y, **options)
    fit.summary()
    fit.forecast(5, method="simulation").summary()
    jv.simulate(model, fit.params, _NOBS, reps=64, seed=0, dt=options.get("dt"))


@contextmanager
def _compiling_for_a100() -> Iterator[list[tuple[str, str]]]:
    """Yield a list that gets each new program's name, and XLA's error or an empty text."""
    outcomes: list[tuple[str, str]] = []
    build = programs.Program._build

    def build_twice(
        program: programs.Program[Any],
        static: tuple[Hashable, ...],
        signature: Any,
        leaves: Sequence[Any],
    ) -> Any:
        def flat(*leaves: Any) -> list[Any]:
            arguments = jax.tree.unflatten(signature[0], leaves)
            return jax.tree.leaves(program._apply(static, *arguments))

        try:
            a100.compiled(flat, *leaves)
            outcomes.append((program.function.__name__, ""))
        except jax.errors.JaxRuntimeError as error:
            outcomes.append((program.function.__name__, str(error).splitlines()[0]))
        return build(program, static, signature, leaves)

    with patch.object(programs.Program, "_build", build_twice):
        yield outcomes


def compile_all(names: Iterable[str]) -> bool:
    """Print a line for each model and each failure, and return whether every program compiled."""
    a100.device()
    print("Compiled for an A100, and not run. A program that an earlier model made is not counted.")
    print(f"{'model':<20}{'programs':>10}{'failed':>8}{'seconds':>9}")
    all_compile = True
    for name in names:
        began = time.process_time()
        with (
            jax.default_device(jax.devices("cpu")[0]),
            a100.accelerator_schedule(),
            warnings.catch_warnings(action="ignore"),
            _compiling_for_a100() as outcomes,
        ):
            use(name)
        failures = [f"  {program}: {error}" for program, error in outcomes if error]
        figures = f"{len(outcomes):>10}{len(failures):>8}{time.process_time() - began:>9.0f}"
        print(f"{name:<20}{figures}", *failures, sep="\n", flush=True)
        all_compile &= not failures
    return all_compile
