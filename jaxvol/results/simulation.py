"""``simulate``."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import Floats, check_finite, check_gaps, coefficient_names, read_panel
from jaxvol.data.tables import Table, as_table
from jaxvol.errors import InputError
from jaxvol.estimators import options
from jaxvol.filter import sample_paths
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model, Row
from jaxvol.models.diffusion import GARCHDiffusion
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.results.report import Report, Reported
from jaxvol.runtime import devices, threads
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import Program
from jaxvol.runtime.xla import Effort

if TYPE_CHECKING:
    from jaxvol.multivariate.multi_simulation import MultiSimulation


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Reported):
    """Simulated paths, each array of shape ``(nobs,)`` or ``(nobs, reps)``.

    Attributes:
        model: The model that made them.
        returns: The observations.
        variance: The conditional variance of each.
    """

    model: Model
    returns: Floats
    variance: Floats

    def summary(self) -> Report:
        """The size of the simulation, and the range of its values."""
        arrays = {"returns": self.returns, "variance": self.variance}
        table = pd.DataFrame(
            [[x.mean(), x.std(), x.min(), x.max()] for x in arrays.values()],
            list(arrays),
            ["mean", "std. dev.", "min", "max"],
        )
        nobs = len(self.returns)
        facts = [("Observations", f"{nobs:,}"), ("Paths", f"{self.returns.size // nobs:,}")]
        return Report(f"Simulation of {self.model!r}", facts, table)


@overload
def simulate(model: Model, params: Any, nobs: int, **more: Any) -> Simulation: ...
@overload
def simulate(
    model: MultivariateModel, params: Any, nobs: int, **more: Any
) -> "MultiSimulation": ...
@explains_keywords  # type: ignore[misc]
def simulate(
    model: Model | MultivariateModel,
    params: Any,
    nobs: int,
    *,
    seed: int,
    reps: int | None = None,
    burn: int | None = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
) -> "Simulation | MultiSimulation":
    """Simulate a model at given parameters.

    Args:
        model: Such as ``GARCH(dist="t")``. If its ``presample`` is a number, that is the first
            variance. Otherwise the paths start at the long-run level.
        params: Every parameter by name, or a vector in order. For a multivariate model the names
            also say which series there are; a name without its series sets all of them, and
            ``"rho"`` takes the whole correlation matrix.
        nobs: The length of each path.
        seed: Path r depends on this and on r, and not on ``reps``.
        reps: The number of paths, one a column. None gives a single vector.
        burn: Steps to discard first: by default 500, or none if ``presample`` is a number.
        mean_x, variance_x: Regressors with ``nobs`` rows, shared by all paths.
        dt: Time gaps, for a model that uses them.

    Raises:
        InputError: If the parameters are outside the model's space, or a variance turns
            negative or overflows.
    """
    count = 1 if reps is None else checks.integer("reps", reps, 1, checks.MAX_REPLICATIONS)
    nobs = checks.integer("nobs", nobs, 1)
    checks.fits_in_memory("This simulation", 16 * nobs * count, "Lower nobs or reps.")
    data = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    if isinstance(model, MultivariateModel):
        # Its margins are simulated by the pieces of this module.
        from jaxvol.multivariate.multi_simulation import simulate_together

        return simulate_together(model, params, nobs, seed, reps, burn, data)
    process = read_process(model, params, nobs, seed, burn, data)
    returns, variance = np.empty((nobs, count)), np.empty((nobs, count))
    for columns, y, h in _blocks(process, count):
        require_finite(y, h, _takes_first_variance(process.model))
        returns[:, columns], variance[:, columns] = y, h
    if reps is None:
        return Simulation(model, returns[:, 0], variance[:, 0])
    return Simulation(model, returns, variance)


@dataclass(frozen=True)
class Process:
    """Everything that decides the numbered paths of a simulation."""

    model: Model
    params: dict[str, float]
    rows: Row
    burn: int
    seed: int

    @property
    def width(self) -> int:
        """The paths in a block."""
        return sample_paths.width(self.burn + len(self.rows.y))

    def block(self, first: int, effort: Effort = Effort.SOME) -> tuple[Array, Array]:
        """Returns and variances on the device, from path ``first``, a multiple of ``width``."""
        cpu, numbers = devices.on_cpu(), np.arange(first, first + self.width)
        params = {name: np.float64(value) for name, value in self.params.items()}
        paths = Program(sample_paths.paths, 3, effort)
        problem = Problem(self.model, self.rows.regressors)
        return paths(problem, self.burn, cpu, params, self.rows, np.int64(self.seed), numbers)


def read_process(
    model: Model, params: Any, nobs: int, seed: int, burn: int | None, data: Mapping[str, Any]
) -> Process:
    """Check the arguments of a simulation. ``data`` holds the regressors and time gaps."""
    options.require_model(model)
    nobs, seed = checks.integer("nobs", nobs, 1), checks.seed(seed)
    burn = model.default_burn if burn is None else checks.integer("burn", burn, 0)
    checks.fits_in_memory("One path", 64 * (nobs + burn), "Lower nobs or burn.")
    rows = read_rows(nobs, **data)
    with precision():
        problem = options.read_problem(model, rows.regressors, rows.dt is not None)
        given = options.all_by_name("params", params, problem.names)
        values = {
            p.name: options.within(f"params[{p.name!r}]", given[p.name], p.lower, p.upper)
            for p in problem.parameters
        }
        options.require_constraints("params", problem, list(values.values()))
    model.check_simulation(values, rows)
    return Process(problem.model, values, rows, burn, seed)


def simulated_variance(problem: Problem, theta: Any, regressors: Mapping[str, float]) -> float:
    """The mean conditional variance of two million seeded steps, at constant regressors."""
    nobs, params = 8000, dict(zip(problem.names, theta, strict=True))
    mean_x, variance_x = ({n: np.full(nobs, regressors[n]) for n in x} for x in problem.regressors)
    rows = Row._make([np.zeros(nobs), None, mean_x, variance_x, None])
    blocks = _blocks(Process(problem.model, params, rows, burn=nobs, seed=0), 256)
    return float(np.mean([variance.mean() for _, _, variance in blocks]))


def _takes_first_variance(model: Model) -> bool:
    own_start = isinstance(model, LogARCH | GARCHDiffusion)
    return isinstance(getattr(model, "presample", None), str) and not own_start


def _blocks(process: Process, count: int) -> Iterator[tuple[slice, Floats, Floats]]:
    def work(first: int) -> tuple[slice, Floats, Floats]:
        y, variance = (np.asarray(x)[:, : count - first] for x in process.block(first))
        return slice(first, first + process.width), y, variance

    return threads.run_chunks(work, range(0, count, process.width), devices.local_workers())


def read_rows(nobs: int, **given: Any) -> Row:
    """The regressors and time gaps of a simulation, checked."""
    # Dated regressors are aligned with one another, on the rows of the first.
    first = next((as_table(k, v) for k, v in given.items() if v is not None and k != "dt"), None)
    if first is None or len(first.index) != nobs:
        first = as_table("the simulation", np.zeros(nobs))
    panel = read_panel(replace(first, values=np.zeros((nobs, 1))), **given)
    for table in (panel.mean_x, panel.variance_x, panel.dt):
        if table:
            check_finite(table)
    if panel.dt:
        check_gaps(panel.dt, np.arange(nobs))

    def columns(table: Table | None) -> dict[str, Any]:
        return {
            name: table.values[:, j] for j, name in enumerate(coefficient_names(table)) if table
        }

    gaps = panel.dt.values[:, 0] if panel.dt else None
    return Row._make([np.zeros(nobs), None, columns(panel.mean_x), columns(panel.variance_x), gaps])


def require_finite(y: Floats, variance: Floats, can_start: bool = False) -> None:
    """Refuse paths, one a column, that the parameters have driven out of range.

    ``can_start`` says whether the model takes a first variance, and has not been given one.
    """
    if not 0 < variance.min() <= variance.max() < np.inf:
        step, path = np.argwhere(~((variance > 0) & (variance < np.inf)))[0]
        raise InputError(
            f"params give a variance of {variance[step, path]:g} at step {step}. Check that the "
            "model is not explosive and that regressors keep the variance positive."
            + " With no intercept, give the model a first variance as presample."
            * can_start
        )
    if not np.isfinite(y).all():
        raise InputError("params give returns that overflow: the mean equation is explosive.")
