"""``fit`` and ``fit_many``."""

from typing import Required, TypedDict, Unpack, overload

import numpy as np

from jaxvol.array_types import BoundsLike, DataLike, ParamsLike
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.long_tables import several_series
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import ConvergenceWarning, InputError, warn
from jaxvol.estimators import caveats, failures
from jaxvol.estimators.batch import read_batch
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.options import MAX_ITERATIONS, FitOptions
from jaxvol.filter import validation
from jaxvol.filter.constraints import ConstraintsLike
from jaxvol.filter.process import path_blocks, read_process, require_finite
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.multi_simulation import MultiSimulation, simulate_together
from jaxvol.multivariate.two_step import fit_together
from jaxvol.results.panel_fit import PanelFit
from jaxvol.results.simulation import Simulation
from jaxvol.results.single_fit import Fit
from jaxvol.runtime.progress import progress_bar


class _FitKeywords(TypedDict, total=False):
    """The keyword arguments of ``fit``, for its overloads."""

    method: str | None
    weights: DataLike | None
    mean_x: DataLike | None
    variance_x: DataLike | None
    dt: DataLike | None
    missing: str
    start: ParamsLike | None
    fixed: ParamsLike | None
    bounds: BoundsLike | None
    constraints: ConstraintsLike | None
    covariance: str
    solver: object
    search: str
    tolerance: float | None
    max_iterations: int


class _SimulateKeywords(TypedDict, total=False):
    """The keyword arguments of ``simulate``, for its overloads."""

    seed: Required[int]
    reps: int | None
    burn: int | None
    mean_x: DataLike | None
    variance_x: DataLike | None
    dt: DataLike | None


@overload
def fit(model: Model, y: DataLike, **keywords: Unpack[_FitKeywords]) -> Fit: ...
@overload
def fit(model: MultivariateModel, y: DataLike, **keywords: Unpack[_FitKeywords]) -> MultiFit: ...
@explains_keywords
def fit(
    model: Model | MultivariateModel,
    y: DataLike,
    *,
    method: str | None = None,
    weights: DataLike | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    missing: str = "raise",
    start: ParamsLike | None = None,
    fixed: ParamsLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = None,
    covariance: str = "robust",
    solver: object = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit | MultiFit:
    """Fit a model to one series of returns, or a multivariate model to the columns of a table.

    Args:
        model: Such as ``GARCH(dist="t")`` or ``DCC(GARCH())``.
        y: The returns, in any units: a list, an array, or a pandas or polars series. For a
            multivariate model, a table with time down the rows; ``MultiFit`` says how its
            parameters are named.
        method: ``"likelihood"``, the default except for the log models, which list their own.
            For ARCH(p) also ``"linear"``, two stages of least squares under non-negativity, or
            ``"linear_unconstrained"``, their raw closed form. For the diffusion, ``"moments"``.
        weights: A factor for each observation's term in the likelihood, or one for all. The
            recursion sees an observation whatever its weight.
        mean_x, variance_x: Regressors. Row t enters the equation of observation t.
        dt: Time gaps, for a model that uses them.
        missing: ``"drop"`` skips rows with a gap. Leading and trailing gaps are always trimmed.
        start: Starting values by name, for some or all parameters.
        fixed: Values to hold, by name. With every name, the model is only evaluated.
        bounds: ``(lower, upper)`` by name, within the parameter's own range. None keeps an end.
        constraints: ``"finite_kurtosis"``, ``"strict_stationarity"``, a function of the named
            parameters that must not be negative, or an ``Equality``; or a list of these, or a
            dict that labels them.
        covariance: ``"robust"``, ``"hessian"`` or ``"opg"``.
        solver: An optax optimiser to choose the steps.
        search: ``"auto"`` runs from further starts where the first maximum is in doubt,
            ``"full"`` always, and ``"none"`` never.
        tolerance: How near the first-order conditions must be, in standard errors: 1e-6.
        max_iterations: The most passes over the data from each start.

    Raises:
        InputError: If an argument cannot be used, or no parameters satisfy the constraints.

    Warns:
        ConvergenceWarning: If the result is not a certified maximum.
        InferenceWarning: If it is, but its standard errors do not hold.
        DataWarning: If ``y`` looks like prices, or a short series cuts a multivariate sample.
    """
    options = FitOptions.among(locals())
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    result: Fit | MultiFit
    if isinstance(model, MultivariateModel):
        panel = read_panel(several_series("y", y), missing=missing, **data)
        result = fit_together(model, panel, options)
    else:
        validation.require_model(model)
        table = one_series("y", y, "Choose a column, or use fit_many, with time down the rows.")
        batch = read_batch(model, read_panel(table, missing=missing, **data).single(0), options)
        state = FittedState(batch, *batch.solve(strict=True))
        failures.review(state)
        failures.require_estimate(state, "y")
        caveats.warn_of(state)
        result = Fit(state)
    if not result.converged:
        warn(f"The fit did not converge ({result.status}).", ConvergenceWarning)
    return result


@explains_keywords
def fit_many(
    model: Model,
    panel: DataLike,
    *,
    method: str | None = None,
    weights: DataLike | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    missing: str = "raise",
    start: ParamsLike | None = None,
    fixed: ParamsLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = None,
    covariance: str = "robust",
    solver: object = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    progress: bool | None = None,
) -> PanelFit:
    """Fit a model to each of many series, with the result that ``fit`` gives each alone.

    A series that cannot be used gets a status that says why, and harms no other.

    Args:
        model: Such as ``GARCH(dist="t")``.
        panel: Time down the rows and one series a column, or a dict of series. They may start
            and end on different rows, with NaN outside.
        weights: As in ``fit``, or with one column for each series.
        progress: Whether to show a progress bar. By default it appears on long work in a terminal
            or a notebook.

    The other arguments are those of ``fit``, and apply to every series.

    Warns:
        ConvergenceWarning: Once, if any series is not a certified maximum.
        InferenceWarning: Once, if the standard errors of any do not hold.
    """
    options = FitOptions.among(locals())
    validation.require_model(model)
    table = several_series("panel", panel)
    if not len(table.columns):
        raise InputError("panel has no columns. Give one series a column.")
    data = read_panel(
        table, weights=weights, mean_x=mean_x, variance_x=variance_x, dt=dt, missing=missing
    )
    batch = read_batch(model, data, options)
    with progress_bar("Fitting", len(table.columns), progress) as advance:
        state = FittedState(batch, *batch.solve(advance))
    failures.review(state)
    caveats.warn_of(state)
    result = PanelFit(state)
    if len(failed := result.status[~state.solution.converged]):
        rows, columns = table.values.shape
        hint = " Does time run down the rows?" if len(failed) == columns > rows else ""
        warn(
            f"{len(failed):,} of {columns:,} series did not converge; see status. The first is "
            f"{failed.index[0]} ({failed.iloc[0]}).{hint}",
            ConvergenceWarning,
        )
    return result


@overload
def simulate(
    model: Model, params: ParamsLike, nobs: int, **keywords: Unpack[_SimulateKeywords]
) -> Simulation: ...
@overload
def simulate(
    model: MultivariateModel, params: ParamsLike, nobs: int, **keywords: Unpack[_SimulateKeywords]
) -> MultiSimulation: ...
@explains_keywords
def simulate(
    model: Model | MultivariateModel,
    params: ParamsLike,
    nobs: int,
    *,
    seed: int,
    reps: int | None = None,
    burn: int | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
) -> Simulation | MultiSimulation:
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
        return simulate_together(model, params, nobs, seed, reps, burn, data)
    process = read_process(model, params, nobs, seed, burn, data)
    returns, variance = np.empty((nobs, count)), np.empty((nobs, count))
    for columns, y, h in path_blocks(process, count):
        require_finite(y, h, process.model)
        returns[:, columns], variance[:, columns] = y, h
    if reps is None:
        return Simulation(model, returns[:, 0], variance[:, 0])
    return Simulation(model, returns, variance)
