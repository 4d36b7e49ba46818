"""``simulate`` for a multivariate model: correlated errors first, and then each variance."""

import re
from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats, ParamsLike, as_operand
from jaxvol.data import checks
from jaxvol.data.series import Regressors, Row
from jaxvol.errors import InputError
from jaxvol.filter import constraint_values
from jaxvol.filter.process import read_rows, require_finite
from jaxvol.filter.shocks import read_shocks, with_burn_in
from jaxvol.models.bekk import BEKK
from jaxvol.models.distributions import Normal
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.models.multivariate import CorrelationModel, Dynamics, MultivariateModel
from jaxvol.multivariate import dcc_targets, dependence
from jaxvol.multivariate.bekk.bekk_paths import BEKKErrors, BEKKPaths
from jaxvol.multivariate.correlation_fit import problem_of
from jaxvol.multivariate.parameter_layout import Layout, require_definite
from jaxvol.multivariate.simulated_errors import CorrelatedErrors
from jaxvol.multivariate.simulated_margins import (
    MarginSimulator,
    log_model_simulator,
    univariate_simulator,
)
from jaxvol.results.report import Report, Reported
from jaxvol.runtime import devices, threads
from jaxvol.runtime.devices import precision


@dataclass(frozen=True, repr=False, eq=False)
class MultiSimulation(Reported):
    """Simulated paths of several series, as ``simulate`` returns them for a multivariate model.

    Attributes
    ----------
    model : CCC, DCC, BEKK, MultiLogGARCH or MultiLogARCH
        The model that made them.
    series : list
        The series' names, in order.
    returns : numpy.ndarray
        The observations, of shape (nobs, series), or (nobs, series, reps) if ``reps`` was given.
    variance : numpy.ndarray
        The conditional variance of each, of the same shape.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.DCC(jv.GARCH())
    >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "a": 0.05, "b": 0.9}
    >>> truth["rho"] = [[1, 0.5], [0.5, 1]]
    >>> paths = jv.simulate(model, truth, 1500, reps=4, seed=0)
    >>> paths.returns.shape, paths.correlation.shape
    ((1500, 2, 4), (1500, 2, 2, 4))
    >>> paths.to_frame(rep=0).head(3).round(2)
          0     1
    0 -0.44 -0.52
    1 -0.57 -0.36
    2  1.22  1.81
    """

    model: MultivariateModel
    series: list[Hashable]
    returns: Floats
    variance: Floats
    _errors: CorrelatedErrors = field(kw_only=True)

    @cached_property
    def correlation(self) -> Floats:
        """The conditional correlations, of shape (nobs, series, series) and then any ``reps``.

        They are computed again from the seed or the shocks when first read.
        """
        nobs, count, *reps = self.returns.shape
        checks.fits_in_memory("correlation", 8 * count * self.returns.size, "Lower nobs or reps.")
        found = np.empty((nobs, count, count, *(reps or [1])))
        for first in range(0, found.shape[-1], self._errors.width):
            part = found[..., first : first + self._errors.width]
            part[:] = self._errors.correlations(first)[-nobs:, ..., : part.shape[-1]]
        return found if reps else found[..., 0]

    def to_frame(self, rep: int = 0) -> pd.DataFrame:
        """Return one path's returns as a table that is ready for ``fit``.

        Parameters
        ----------
        rep : int, default 0
            The number of the path.

        Returns
        -------
        pandas.DataFrame
            One row an observation, and one column a series under its name.
        """
        paths = np.atleast_3d(self.returns)
        rep = checks.integer("rep", rep, 0, paths.shape[2] - 1)
        return pd.DataFrame(paths[..., rep], columns=self.series, copy=True)

    def summary(self) -> Report:
        """Tabulate the mean, standard deviation and range of each series' returns.

        Returns
        -------
        Report
            The table over all paths, with the size of the simulation.
        """
        paths = np.atleast_3d(self.returns)
        statistics = {
            "mean": paths.mean(axis=(0, 2)),
            "std. dev.": paths.std(axis=(0, 2)),
            "min": paths.min(axis=(0, 2)),
            "max": paths.max(axis=(0, 2)),
        }
        table = pd.DataFrame(statistics, self.series)
        facts = [("Observations", f"{len(paths):,}"), ("Paths", f"{paths.shape[2]:,}")]
        return Report(f"Simulation of {self.model!r}", facts, table)


@dataclass(frozen=True, eq=False)
class JointProcess:
    """Everything that decides the numbered paths of n series, as ``Process`` does for one.

    Attributes
    ----------
    layout, params
        The model and its series, and the parameters by full name.
    rows
        The regressors and time gaps, each of shape (nobs,), beside a ``y`` of zeros.
    errors, margins
        The correlated errors, and the equations that they drive.
    """

    layout: Layout
    params: dict[str, float]
    rows: Row
    errors: CorrelatedErrors
    margins: MarginSimulator

    @property
    def model(self) -> MultivariateModel:
        """The model that makes the paths."""
        return self.layout.model

    @property
    def seed(self) -> int:
        """With a path's number, this decides the path."""
        return self.errors.seed

    @property
    def burn(self) -> int:
        """How many leading steps are simulated and thrown away."""
        return self.margins.burn

    @property
    def width(self) -> int:
        """The number of paths in a block."""
        return self.errors.width

    def block(self, first: int) -> tuple[Floats, Floats]:
        """Return the observations and variances from path ``first`` on, as (nobs, n, width)."""
        return self.driven_by(self.errors.block(first)[0])

    def driven_by(self, z: Floats) -> tuple[Floats, Floats]:
        """Do as ``block`` for standardised errors of shape (burn + nobs, n, paths)."""
        with np.errstate(all="ignore"):
            y, variance = self.margins.drive(z)
        return y[-len(self.rows.y) :], variance[-len(self.rows.y) :]


def read_joint_process(
    model: MultivariateModel,
    params: ParamsLike,
    nobs: int,
    seed: int,
    burn: int | None,
    data: Mapping[str, DataLike | None],
) -> JointProcess:
    """Check the arguments of a multivariate simulation, as ``read_process`` does for one series."""
    nobs, seed = checks.integer("nobs", nobs, 1), checks.seed(seed)
    rows = read_rows(nobs, mean_x=data["mean_x"], variance_x=data["variance_x"], dt=data["dt"])
    layout, values = read_params(model, params, rows.regressors)
    if isinstance(model, BEKK):
        return _bekk_process(layout, values, rows, seed, burn)
    target = layout.matrix("rho", values)
    require_definite("The correlations in params", target)
    dynamics = Dynamics.of(model)
    theta = np.array([values.get(parameter.name, 0.0) for parameter in dynamics.parameters])
    targets = dcc_targets.implied(dynamics, theta, target)
    with precision():
        problem = problem_of(dynamics, dcc_targets.largest_ratio(targets))
        constraint_values.require_constraints("params", problem, theta)

    if isinstance(layout.margins, MultiLogModel):
        margins = log_model_simulator(layout, values, rows, burn)
    else:
        margins = univariate_simulator(layout, values, nobs, burn, data)
    steps = margins.burn + nobs
    checks.fits_in_memory("One path", 64 * steps * len(layout.series), "Lower nobs or burn.")
    own = [
        (
            distribution,
            {p.name: np.float64(values[layout.name(i, p.name)]) for p in distribution.parameters},
        )
        for i, distribution in enumerate(margins.distributions)
    ]
    shapes = dependence.joint_distributions(model, values, own)
    joint = dependence.copula_of(shapes, target, layout.labels)
    course = dcc_targets.course_of(dynamics, as_operand(theta), targets)
    errors = CorrelatedErrors(dynamics, theta, course, shapes, joint, steps, seed)
    return JointProcess(layout, values, rows, errors, margins)


def _bekk_process(
    layout: Layout, values: dict[str, float], rows: Row, seed: int, burn: int | None
) -> JointProcess:
    """Return the process of a BEKK, whose equation gives independent errors their correlations."""
    if rows.dt is not None:
        raise InputError(
            f"dt has no effect on {layout.model!r}, which counts time in observations."
        )
    burn, count = 500 if burn is None else checks.integer("burn", burn, 0), len(layout.labels)
    steps, paths = burn + len(rows.y), BEKKPaths.from_long_run(layout.bekk.equation(values))
    checks.fits_in_memory("One path", 64 * steps * count, "Lower nobs or burn.")
    if not np.linalg.eigvalsh(paths.first)[0] > 0:
        raise InputError("params give a singular covariance matrix. Give C a positive diagonal.")
    course = dcc_targets.Course(*as_operand(np.array([np.eye(count)] * 2)))
    normal: dependence.ErrorDistributions = [(Normal(), {})] * count
    errors = BEKKErrors(Dynamics(), np.zeros(2), course, normal, None, steps, seed, paths=paths)
    return JointProcess(layout, values, rows, errors, MarginSimulator([], burn, paths.drive))


def simulate_together(
    model: MultivariateModel,
    params: ParamsLike,
    nobs: int,
    seed: int,
    reps: int | None,
    burn: int | None,
    data: Mapping[str, DataLike | None],
    shocks: DataLike | None,
) -> MultiSimulation:
    """Check the arguments of ``simulate`` for a multivariate model, and make the paths.

    ``data`` holds the regressors and time gaps. The paths are made a block at a time.
    """
    process = read_joint_process(model, params, nobs, seed, burn, data)
    series, errors, count = process.layout.series, process.errors, reps or 1
    checks.fits_in_memory("This simulation", 16 * nobs * len(series) * count, "Lower nobs or reps.")
    if shocks is not None:
        noise = read_shocks(shocks, errors.steps, (len(series),), with_burn_in(process.burn, nobs))
        reps = noise.shape[2] if noise.ndim == 3 else None
        errors, count = replace(errors, shocks=np.atleast_3d(noise)), reps or 1

    returns, variance = np.empty((2, nobs, len(series), count))

    def work(first: int) -> None:
        paths, z = slice(first, first + errors.width), errors.block(first)[0]
        if not np.isfinite(z).all():
            raise InputError("params drive the correlation matrix to a singular one. Lower a + b.")
        y, h = (x[..., : count - first] for x in process.driven_by(z))
        require_finite(y.reshape(nobs, -1), h.reshape(nobs, -1))
        returns[..., paths], variance[..., paths] = y, h

    list(threads.run_chunks(work, range(0, count, errors.width), devices.local_workers()))
    if reps is None:
        returns, variance = returns[..., 0], variance[..., 0]
    return MultiSimulation(model, series, returns, variance, _errors=errors)


def read_params(
    model: MultivariateModel, params: ParamsLike, regressors: Regressors
) -> tuple[Layout, dict[str, float]]:
    """Check a value for every parameter, and return the layout and the values by full name."""
    layout = Layout(model, _series_named_by(model, params, regressors), regressors)
    given = layout.read("params", params)
    if absent := [name for name in layout.entries if name not in given]:
        more = f" and {len(absent) - 5:,} more" if len(absent) > 5 else ""
        listed = ", ".join(map(repr, absent[:5]))
        raise InputError(f"params lacks {listed}{more}. Give every parameter.")
    return layout, layout.checked("params", given)


def changed_params(
    model: MultivariateModel,
    params: ParamsLike,
    changes: Mapping[str, object],
    regressors: Regressors,
) -> dict[str, object]:
    """Return ``params`` by full name, with ``changes`` in the place of those that they name.

    A block in ``changes`` replaces its members even where ``params`` gives them by full name.
    """
    if not isinstance(params, Mapping | pd.Series):
        params = read_params(model, params, regressors)[1]
    key = _square_block(model)
    named, rho = dict(params), changes.get(key)
    telling = {**changes, **named}
    # A matrix of correlations decides the series, unless it only gives those of params new values.
    if isinstance(rho, pd.DataFrame) or _side(rho) not in (0, _side(telling.get(key))):
        telling[key] = rho
    series = _series_named_by(model, cast(ParamsLike, telling), regressors)
    layout = Layout(model, series, regressors)
    kept = {name: value for name, value in named.items() if name not in changes}
    values = layout.read("params", kept) | layout.read("grid", changes)
    return {name: values[name] for name in layout.entries if name in values}


def _series_named_by(
    model: MultivariateModel, params: ParamsLike, regressors: Regressors
) -> list[Hashable]:
    """Return the names of the series that ``params`` describe, or their numbers from 0.

    Names come from the labels of ``rho``, or from keys such as ``DAX.omega``. Otherwise the size of
    ``rho``, or of a vector of all parameters, gives the number of series. A BEKK has C for ``rho``.
    """
    is_bekk = isinstance(model, BEKK)
    if isinstance(params, Mapping | pd.Series):
        pattern = r"C\[(.+),\1\]" if is_bekk else r"(.+)\.\w+"
        named = (re.fullmatch(pattern, str(name)) for name in params.keys())  # noqa: SIM118
        found: list[Hashable] = list(dict.fromkeys(match[1] for match in named if match))
        rho = params.get(_square_block(model))
        if isinstance(rho, pd.DataFrame):
            found = list(rho.columns)
        elif _side(rho) not in (0, len(found)):
            found = list(range(_side(rho)))
        if len(found) > 1:
            return found
    elif np.ndim(params) == 1:
        size = np.size(params)
        for count in _possible_counts(model, size):
            if len(Layout(model, range(count), regressors).entries) == size:
                return list(range(count))
    if is_bekk:
        raise InputError(
            "params must describe at least two series. Give a fit's, or the matrix 'C'."
        )
    raise InputError(
        "params must describe at least two series. Give a fit's params, names such as 'DAX.omega', "
        "or the matrix of correlations as 'rho' beside names such as 'omega'."
    )


def _square_block(model: MultivariateModel) -> str:
    """Name the block of parameters whose matrix says which series there are."""
    return "C" if isinstance(model, BEKK) else "rho"


def _side(rho: object) -> int:
    """Return the rows in a matrix of correlations as the user gave it, or 0 if it is no array."""
    return len(rho) if isinstance(rho, Sized) and getattr(rho, "ndim", 1) > 0 else 0


def _possible_counts(model: MultivariateModel, size: int) -> Sequence[int]:
    """Return the numbers of series that a vector of ``size`` parameters might describe."""
    margins = model.margins if isinstance(model, CorrelationModel) else None
    if isinstance(margins, frozenset):
        # Margins that are given by name need parameters by name.
        return []
    if isinstance(margins, tuple):
        return [len(margins)]
    # Every pair has a correlation, which limits the number of series.
    return range(2, int((2 * size) ** 0.5) + 2)
