"""A data-generating process: a model at checked parameters, ready to give numbered paths.

This is the NumPy side of simulation. It validates the arguments and the results, and runs the
compiled ``sample_paths.paths`` one block at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import DataLike, Floats, as_operand
from jaxvol.data import checks, named_values
from jaxvol.data.column_checks import check_finite, check_gaps
from jaxvol.data.panel import Panel, read_panel, rows_of_panel
from jaxvol.data.periods import Periods, has_dates
from jaxvol.data.series import Row
from jaxvol.data.tables import as_table
from jaxvol.errors import InputError
from jaxvol.filter import constraint_values, sample_paths, shocks, validation
from jaxvol.filter.problem import Problem
from jaxvol.filter.sample_paths import Paths
from jaxvol.models.base import Model, Params
from jaxvol.runtime import devices, schedule, threads
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import Program
from jaxvol.runtime.xla import Effort

Result = TypeVar("Result")


@dataclass(frozen=True)
class Process:
    """Everything that decides the numbered paths of a simulation.

    Attributes
    ----------
    model, params
        The model, and its parameters by name, with each array as its entries.
    rows
        The regressors and time gaps, each of shape (nobs,), beside a ``y`` of zeros.
    burn
        How many leading steps are simulated and thrown away.
    seed
        With a path's number, it decides that path's random numbers.
    """

    model: Model
    params: dict[str, float]
    rows: Row
    burn: int
    seed: int

    @property
    def problem(self) -> Problem:
        """The model with the names of its regressors."""
        return Problem(self.model, self.rows.regressors)

    @property
    def named(self) -> Params:
        """The parameters as the model receives them, in NumPy's float64."""
        problem = self.problem
        return problem.named(np.array([self.params[name] for name in problem.names], float))

    @property
    def width(self) -> int:
        """The number of paths in a block, on the device where this thread is running."""
        return sample_paths.paths_per_block(self.burn + len(self.rows.y))

    def block(self, first: int, effort: Effort = Effort.SOME) -> tuple[Array, Array]:
        """Simulate the block of paths from number ``first`` on.

        Return the observations and their variances on the device, each of shape (nobs, width).
        """
        return self.paths(first, effort)[:2]

    def paths(self, first: int, effort: Effort = Effort.SOME) -> Paths:
        """Do as ``block``, and return whatever else the model simulates too."""
        return self._run(sample_paths.paths, first, effort)

    def observations(self, first: int, effort: Effort) -> dict[str, Array]:
        """Simulate only what a fit sees of ``paths``."""
        # With less effort, sharing the program of ``simulate`` saves more than the variances cost.
        if effort is not Effort.FULL:
            return self.paths(first, effort).observed
        return self._run(sample_paths.observations, first, effort)

    def driven_by(self, given: DataLike) -> Paths:
        """Check the caller's shocks, and return the paths that they give, in NumPy arrays.

        Those have shape (nobs,), and then any axis of the paths that the shocks have.
        """
        nobs = len(self.rows.y)
        with precision():
            step = shocks.shape_of_step(self.problem)
        z = shocks.read_shocks(given, self.burn + nobs, step, shocks.with_burn_in(self.burn, nobs))
        arguments = self.named, self.rows, z.reshape(len(z), *step, -1)
        with precision():
            run = Program(sample_paths.paths_from_shocks, static=3, effort=Effort.SOME)
            found = run(self.problem, self.burn, devices.on_cpu(), *arguments)
        require_finite(np.asarray(found.y), np.asarray(found.variance), self.model)
        shape = nobs, *z.shape[1 + len(step) :]
        paths: Paths = jax.tree.map(lambda x: np.array(x).reshape(shape), found)
        return paths

    def _run(self, function: Callable[..., Result], first: int, effort: Effort) -> Result:
        """Call a function with the arguments of ``sample_paths.paths`` for one block."""
        cpu, numbers = devices.on_cpu(), np.arange(first, first + self.width)
        paths, seed = Program(function, static=3, effort=effort), np.int64(self.seed)
        return paths(self.problem, self.burn, cpu, self.named, self.rows, seed, numbers)


def read_process(
    model: Model,
    params: object,
    nobs: int,
    seed: int,
    burn: int | None,
    data: Mapping[str, DataLike | None],
    periods: Periods | None = None,
) -> Process:
    """Validate the arguments of a simulation, and return its process.

    ``data`` holds the user's ``mean_x``, ``variance_x``, ``dt`` and ``midas_x``. A ``burn`` of None
    takes the model's default. ``periods`` are those of a model that is to be fitted to the paths.
    """
    validation.require_model(model)
    nobs, seed = checks.integer("nobs", nobs, 1), checks.seed(seed)
    burn = model.default_burn if burn is None else checks.integer("burn", burn, 0)
    checks.fits_in_memory("One path", 64 * (nobs + burn), "Lower nobs or burn.")
    if periods is None:
        validation.refuse_unread(model, midas_x=data.get("midas_x"))
    rows = read_rows(nobs, periods=model.midas_periods or periods, **data)
    if model.uses_realized:
        rows = rows._replace(realized=as_operand(np.ones(nobs)))
    with precision():
        problem = validation.read_problem(model, rows.regressors, rows.dt is not None)
        values = named_values.all_within("params", params, problem.parameters)
        constraint_values.require_constraints("params", problem, list(values.values()))
    model.check_simulation(problem.as_numbers(list(values.values())), rows)
    return Process(problem.model, values, rows, burn, seed)


def simulated_variance(
    problem: Problem, theta: Iterable[float], regressors: Mapping[str, float]
) -> float:
    """Estimate the long-run variance as the mean variance of two million seeded steps.

    Each regressor stays at its value in ``regressors``, which is keyed by its coefficient's name.
    """
    nobs, params = 8000, dict(zip(problem.names, theta, strict=True))
    mean_x, variance_x = (
        {name: as_operand(np.full(nobs, regressors[name])) for name in names}
        for names in problem.regressors
    )
    rows = Row(
        as_operand(np.zeros(nobs)), weight=None, mean_x=mean_x, variance_x=variance_x, dt=None
    )
    if periods := problem.model.midas_periods:
        driver = (
            as_operand(np.full(nobs, regressors["midas_x"])) if "midas_x" in regressors else None
        )
        rows = rows._replace(
            period=as_operand(np.arange(nobs) // periods.usual_rows * 1.0), midas_x=driver
        )
    blocks = path_blocks(Process(problem.model, params, rows, burn=nobs, seed=0), 256)
    return float(np.mean([paths.variance.mean() for _, paths in blocks]))


def _takes_first_variance(model: Model | None) -> bool:
    """Whether a model has no number as its ``presample``, and would accept one."""
    if not (is_dataclass(model) and isinstance(getattr(model, "presample", None), str)):
        return False
    try:
        replace(model, presample=1.0)
    except (InputError, TypeError):
        return False
    return True


def path_blocks(process: Process, count: int) -> Iterator[tuple[slice, Paths]]:
    """Simulate the first ``count`` paths on several threads, and yield them block by block.

    Each item is a slice of path numbers, and those paths in NumPy arrays of
    shape (nobs, paths). The last slice may reach past ``count``, but its arrays do not.
    """
    plan = schedule.plan(count, process.burn + len(process.rows.y))
    with plan.placed():
        width = process.width

    def work(first: int) -> tuple[slice, Paths]:
        with plan.placed():
            paths = jax.tree.map(lambda x: np.asarray(x)[:, : count - first], process.paths(first))
        return slice(first, first + width), paths

    workers = devices.local_workers() if plan.cpu else plan.workers
    return threads.run_chunks(work, range(0, count, width), workers)


def read_rows(
    nobs: int,
    *,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    midas_x: DataLike | None = None,
    periods: Periods | None = None,
) -> Row:
    """Validate the regressors and time gaps of a simulation, and return rows of shape (nobs,)."""
    panel = panel_to_simulate(
        nobs, mean_x=mean_x, variance_x=variance_x, dt=dt, midas_x=midas_x, periods=periods
    )
    for table in (panel.mean_x, panel.variance_x, panel.dt, panel.midas_x):
        if table:
            check_finite(table)
    if panel.dt:
        check_gaps(panel.dt, np.arange(nobs))
    panel.check_driver(0, np.arange(nobs))
    return rows_of_panel(panel)


def panel_to_simulate(
    nobs: int,
    *,
    mean_x: DataLike | None,
    variance_x: DataLike | None,
    dt: DataLike | None,
    midas_x: DataLike | None = None,
    periods: Periods | None = None,
) -> Panel:
    """Align the regressors and time gaps of a simulation, beside a ``y`` of zeros.

    Calendar ``periods`` follow the dates of the data, and without any have their usual lengths.
    """
    # Dated regressors are aligned with one another, on the rows of the first.
    given = {"mean_x": mean_x, "variance_x": variance_x, "midas_x": midas_x}
    first = next((as_table(name, x) for name, x in given.items() if x is not None), None)
    if first is None or len(first.index) != nobs:
        first = as_table("the simulation", np.zeros(nobs))
    blank = replace(first, values=np.zeros((nobs, 1)))
    if periods and not has_dates(blank):
        periods = periods._replace(length=periods.usual_rows)
    panel = read_panel(blank, mean_x=mean_x, variance_x=variance_x, dt=dt, midas_x=midas_x)
    if panel.midas_x and panel.midas_x.values.shape[1] > 1:
        raise InputError("midas_x has several columns, and all paths share one. Choose a column.")
    return replace(panel, periods=periods)


def require_finite(y: Floats, variance: Floats, model: Model | None = None) -> None:
    """Raise ``InputError`` if paths overflow, or have a variance that is not positive.

    Both arrays have shape (nobs, paths). The error suggests a first variance if ``model`` is given
    and could take one.
    """
    if not 0 < variance.min() <= variance.max() < np.inf:
        step, path = np.argwhere(~((variance > 0) & (variance < np.inf)))[0]
        message = (
            f"params give a variance of {variance[step, path]:g} at step {step}. Check that the "
            "model is not explosive and that regressors keep the variance positive."
        )
        if _takes_first_variance(model):
            message += " With no intercept, give the model a first variance as presample."
        raise InputError(message)
    if not np.isfinite(y).all():
        raise InputError("params give returns that overflow: the mean equation is explosive.")
