"""``monte_carlo`` and ``monte_carlo_grid``."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks, named_values
from jaxvol.data.series import Series
from jaxvol.errors import ConvergenceWarning, InputError, shown, suggest, warn
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import OPTION_NAMES, FitOptions
from jaxvol.filter import validation
from jaxvol.filter.process import Process, read_process
from jaxvol.models.base import Model
from jaxvol.runtime import schedule
from jaxvol.runtime.devices import precision
from jaxvol.runtime.keys import is_built_in
from jaxvol.studies import runner
from jaxvol.studies.checkpoint import as_folder
from jaxvol.studies.design import describe_estimator, describe_process
from jaxvol.studies.log_monte_carlo import LogMonteCarlo, true_elnz2
from jaxvol.studies.monte_carlo_results import MonteCarlo, MonteCarloGrid
from jaxvol.studies.refits import Refits
from jaxvol.studies.replications import Replications
from jaxvol.studies.simulated_statistics import SimulatedStatistics


@dataclass(frozen=True)
class _SimulatedFits(Refits):
    process: Process

    @property
    def width(self) -> int:
        return self.process.width

    def block(self, first: int) -> Array:
        return self.process.block(first, self.effort)[0]

    def errors(self, plan: schedule.Schedule, series: Series, solution: Any) -> Floats:
        covariances = self.estimator.covariances(plan, series, solution)
        return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))

    @property
    def has_own_code(self) -> bool:
        return super().has_own_code or not is_built_in(self.process.model)

    def design(self) -> dict[str, Any]:
        return describe_process(self.process) | describe_estimator(self.estimator)


class _SimulatedLogFits(_SimulatedFits):
    def records(self, plan: schedule.Schedule, series: Series, solution: Any) -> Replications:
        """With a last column for E ln z²."""
        records = super().records(plan, series, solution)
        found = self.estimator.log_statistics(plan, series, solution)
        found[np.isnan(records.values).any(axis=1)] = np.nan
        return records._replace(
            names=np.append(records.names, "elnz2"),
            values=np.column_stack([records.values, found[:, 0]]),
            errors=np.column_stack([records.errors, found[:, 1]]),
        )


def monte_carlo(
    model: Model,
    params: Any,
    *,
    nobs: int,
    reps: int,
    seed: int,
    method: str | None = None,
    true_model: Model | None = None,
    statistic: Callable[..., Any] | None = None,
    truth: Mapping[str, float] | None = None,
    burn: int | None = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    checkpoint: Any = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> MonteCarlo:
    """Simulate many samples, and fit a model to each or apply a statistic to it.

    Sample r is column r of ``simulate`` with the same seed, however the work is split.

    Args:
        model: The model to fit. It also makes the samples, unless ``true_model`` is given.
        params: The parameters of the model that makes the samples.
        nobs, reps, seed: The length of a sample, their number, and the seed.
        method: As in ``fit``.
        true_model: Another model or error law to make the samples.
        statistic: Instead of the fit, a function of each sample, as a NumPy array. It returns a
            number, a vector, or a dict or Series of numbers. If it has an argument ``seed``, that
            gets an integer of the sample's own, as a nested bootstrap needs.
        truth: True values by name, for bias and coverage, besides or instead of ``params``.
        burn, mean_x, variance_x, dt: As in ``simulate``. The fit sees the same regressors.
        checkpoint: A folder that keeps finished chunks. The same call resumes from it.
        executor: A ``concurrent.futures`` executor or a Dask client. By default the work is
            spread over all local cores and JAX devices.
        chunk_size: Replications in one piece of work.
        progress: As in ``fit_many``.
        fit_options: ``fixed``, ``bounds``, ``constraints``, ``covariance`` and the other options
            of ``fit`` that do not concern the data.

    Warns:
        ConvergenceWarning: If any replication fails. It keeps its row and its status.
    """
    resources = runner.Resources(checkpoint, executor, chunk_size, progress)
    design: dict[str, Any] = {
        "nobs": nobs,
        "reps": reps,
        "seed": seed,
        "burn": burn,
        "truth": truth,
    }
    design |= {"true_model": true_model, "statistic": statistic, "method": method}
    design |= {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    return _read(model, params, **design, **fit_options)(resources)


def monte_carlo_grid(
    model: Model, params: Any, *, grid: Mapping[str, Any], **arguments: Any
) -> MonteCarloGrid:
    """Run ``monte_carlo`` for every combination of some of its arguments.

    Designs with one seed share their random numbers, which sharpens comparisons between them.

    Args:
        model, params: As in ``monte_carlo``.
        grid: For each thing to vary, a list of its values or a dict that labels them. A key is an
            argument of ``monte_carlo``, such as ``"nobs"`` or ``"model"``, or a parameter's name.
        arguments: The other arguments of ``monte_carlo``. A checkpoint gets a folder a design.
    """
    own = inspect.signature(runner.Resources).parameters
    resources = runner.Resources(**{name: arguments.pop(name) for name in own if name in arguments})
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('grid must map names to lists of values, such as {"nobs": [250, 500]}.')
    axes = [_axis(name, values, arguments) for name, values in grid.items()]
    # Every design is checked before the first one runs.
    studies = {
        labels: _read_cell(
            {"model": model, "params": params, **arguments}, dict(zip(grid, values, strict=True))
        )
        for cell in product(*axes)
        for labels, values in [zip(*cell, strict=True)]
    }
    results = {}
    for labels, study in studies.items():
        name = hashlib.sha256(
            str(sorted(zip(grid, map(str, labels), strict=True))).encode()
        ).hexdigest()[:16]
        folder = None if resources.checkpoint is None else as_folder(resources.checkpoint) / name
        results[labels] = study(replace(resources, checkpoint=folder))
    return MonteCarloGrid(tuple(grid), results)


def _axis(name: str, values: Any, arguments: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """The labels and values along one side of the grid."""
    if name in arguments:
        raise InputError(f"{name} is given both in grid and on its own. Keep one.")
    sized = hasattr(values, "__len__") and getattr(values, "shape", None) != ()
    if isinstance(values, str) or not sized or not len(values):
        raise InputError(f"grid[{name!r}] must be a list of values, or a dict that labels them.")
    if isinstance(values, Mapping):
        return list(values.items())
    pairs = [(x if np.isscalar(x) else getattr(x, "__name__", repr(x)), x) for x in values]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"grid[{name!r}] has values that look alike. Label them in a dict.")
    return pairs


def _read_cell(
    arguments: dict[str, Any], cell: dict[str, Any]
) -> Callable[[runner.Resources], MonteCarlo]:
    known = [*inspect.signature(_read).parameters, *OPTION_NAMES]
    arguments |= {name: value for name, value in cell.items() if name in known}
    if absent := [name for name in ("nobs", "reps", "seed") if name not in arguments]:
        raise InputError(f"{absent[0]} is needed, in grid or on its own.")
    if changes := {name: value for name, value in cell.items() if name not in known}:
        params, model = arguments["params"], arguments.get("true_model") or arguments["model"]
        validation.require_model(model)
        named = hasattr(params, "keys")
        params = (
            dict(params) if named else named_values.by_name("params", params, model.parameter_names)
        )
        if strange := [name for name in changes if name not in (*params, *model.parameter_names)]:
            choices = [name for name in (*params, *known) if name != "fit_options"]
            hint = suggest(strange[0], choices)
            raise InputError(f"grid has the unknown key {strange[0]!r}. {hint}")
        arguments["params"] = params | changes
    return _read(**arguments)


def _read(
    model: Model,
    params: Any,
    *,
    nobs: int,
    reps: int,
    seed: int,
    true_model: Model | None = None,
    statistic: Callable[..., Any] | None = None,
    truth: Mapping[str, float] | None = None,
    burn: int | None = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    method: str | None = None,
    **fit_options: Any,
) -> Callable[[runner.Resources], MonteCarlo]:
    """Check a design, and return the function that runs it."""
    validation.require_model(model)
    reps = checks.integer("reps", reps, 1, checks.MAX_REPLICATIONS)
    options = FitOptions.from_keywords("monte_carlo", fit_options | {"method": method})
    data = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    if isinstance(true_model, Model) and true_model.uses_dt != model.uses_dt:
        raise InputError(
            f"Of {model!r} and {true_model!r}, only one counts time by dt, so they cannot share a "
            "design. Simulate the samples, and fit them with fit_many."
        )
    process = read_process(true_model or model, params, nobs, seed, burn, data)
    checks.fits_in_memory("This study", 48 * reps * (len(process.params) + 1), "Lower reps.")
    if truth is not None and not hasattr(truth, "keys"):
        raise InputError(f"truth must map names to true values; got {shown(truth)}.")
    targets = {
        k: checks.number(f"truth[{k!r}]", v)
        for k, v in dict({} if truth is None else truth).items()
    }
    job: runner.Job
    result, known = MonteCarlo, process.params
    if statistic is None:
        estimator = _read_fit(model, process, options)
        names, fits = estimator.problem.names, _SimulatedFits
        if estimator.has_log_statistics:
            names, fits, result = (*names, "elnz2"), _SimulatedLogFits, LogMonteCarlo
            known = known | {"elnz2": true_elnz2(process)}
        named_values.by_name("truth", targets, names)
        job = fits(estimator, process.rows, process)
        title = f"{model!r} by the {estimator.problem.method} method"
        title += f", on samples of {true_model!r}" if true_model else ""
    else:
        if not callable(statistic):
            raise InputError(f"statistic must be a function of a sample; got {shown(statistic)}.")
        for name in [*fit_options, *["method"] * bool(method), *["true_model"] * bool(true_model)]:
            raise InputError(f"{name} has no effect with statistic, which replaces the fit.")
        job, title = SimulatedStatistics(process, statistic), f"A statistic of samples of {model!r}"

    def run(resources: runner.Resources) -> MonteCarlo:
        routed = job
        if isinstance(job, Refits):
            routed = job.routed(reps, process.seed, process.params.values())
        records = runner.run(routed, reps, "Replications", resources)
        if failures := records.failures():
            warn(f"Of {reps:,} replications, {'; '.join(failures)}", ConvergenceWarning)
        if len(records.names) and (unused := targets.keys() - set(records.names)):
            warn(f"truth names {sorted(unused)}, which the statistic does not give.", UserWarning)
        caveats = job.estimator.problem.model.caveats if isinstance(job, Refits) else ()
        return result(title, nobs, known | targets, records, caveats)

    return run


def _read_fit(model: Model, process: Process, options: FitOptions) -> Estimator:
    rows = process.rows
    with precision():
        estimator = read_estimator(model, rows.regressors, rows.dt is not None, options)
    checks.enough("A sample", len(rows.y), estimator.skip, int(np.sum(~estimator.fixed)))
    if model.equal_gaps:
        checks.equal_gaps(rows.dt)
    return estimator
