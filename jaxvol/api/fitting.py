"""The functions ``fit`` and ``fit_many``.

They only assemble the layers below. In a fit the data fall through once: ``read_panel`` checks
them, ``read_batch`` sets up the estimator, ``Batch.solve`` estimates, and a result wraps the state.
"""

from collections.abc import Hashable
from typing import TypedDict, Unpack, overload

from jaxvol.array_types import BoundsLike, DataLike, ParamsLike
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.long_tables import read_many, several_series
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import ConvergenceWarning, InputError, warn
from jaxvol.estimators import caveats, failures
from jaxvol.estimators.batch import read_batch
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.options import MAX_ITERATIONS, FitOptions
from jaxvol.filter import validation
from jaxvol.filter.constraints import ConstraintsLike
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.two_step import fit_together
from jaxvol.results.panel_fit import PanelFit
from jaxvol.results.single_fit import Fit
from jaxvol.runtime.progress import progress_bar


class _FitKeywords(TypedDict, total=False):
    """The keyword arguments of ``fit``, for its overloads."""

    method: str | None
    weights: DataLike | None
    mean_x: DataLike | None
    variance_x: DataLike | None
    dt: DataLike | None
    realized: DataLike | None
    midas_x: DataLike | None
    missing: str
    id: Hashable | None
    start: ParamsLike | None
    fixed: ParamsLike | None
    bounds: BoundsLike | None
    constraints: ConstraintsLike | None
    covariance: str
    solver: object
    search: str
    tolerance: float | None
    max_iterations: int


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
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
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
    id: Hashable | None = None,
) -> Fit | MultiFit:
    """Fit a model to one series of returns, or a multivariate model to the columns of a table.

    The returns may be in any units, so there is no need to rescale them. The fit is computed in
    float64, whatever JAX's own settings are.

    Parameters
    ----------
    model : Model or multivariate model
        Such as ``GARCH(dist="t")`` or ``DCC(GARCH())``.
    y : array_like
        The returns: a list, an array, or a pandas or polars series. For a multivariate model, a
        table with time down the rows; ``MultiFit`` says how its parameters are named.
    method : str, optional
        The estimator. The default is ``"likelihood"``, except for log models with normal errors:
        ``"least_squares"`` for log-ARCH, and ``"arma"`` for log-GARCH, which also has ``"cex2"``.
        ARCH(p) also has ``"linear"``, two stages of least squares under non-negativity, and
        ``"linear_unconstrained"``, their raw closed form; ``"preliminary"`` and
        ``"preliminary_unconstrained"`` stop after the first. The diffusion also has ``"moments"``,
        and COGARCH ``"indirect"``, which corrects its pseudo-likelihood by simulation. DCC has
        ``"composite"``, a likelihood of pairs that serves hundreds of series.
    weights : array_like or float, optional
        A factor for each observation's term in the likelihood, or one for all. The recursion sees
        an observation whatever its weight.
    mean_x, variance_x : array_like, optional
        Regressors of the mean and of the variance equation, one a column. Row t enters the equation
        of observation t. If both they and ``y`` have labels, the rows are matched by label.
    dt : array_like or float, optional
        The time since each observation's predecessor, for a model in continuous time.
    realized : array_like, optional
        Each observation's realized variance, for ``RealizedGARCH``.
    midas_x : array_like, optional
        The driver of the long-run variance of ``GARCHMIDAS``: one value a row, constant within a
        period, and not lagged.
    missing : {"raise", "drop"}, default "raise"
        ``"drop"`` skips rows with a gap. Leading and trailing gaps are always trimmed.
    start : dict or array_like, optional
        Starting values: by name for some or all parameters, or a vector of all in order.
    fixed : dict or array_like, optional
        Values to hold, given as for ``start``. If all are fixed, the model is only evaluated.
    bounds : dict, optional
        ``(lower, upper)`` by name, within the parameter's own range. None keeps an end.
    constraints : str, callable, Equality, list or dict, optional
        ``"finite_kurtosis"``, ``"strict_stationarity"``, a function of the named parameters that
        must not be negative, or an ``Equality``; or a list of these, or a dict that labels them.
    covariance : {"robust", "hessian", "opg"}, default "robust"
        The kind of standard errors: from the sandwich, the inverse Hessian, or the outer product of
        the scores.
    solver : optax optimiser, optional
        An optimiser to choose the steps, in place of the built-in solver.
    search : {"auto", "full", "none"}, default "auto"
        When to run from further starting values: where the first maximum is in doubt, always, or
        never.
    tolerance : float, optional
        How nearly the first-order conditions must hold, in standard errors. The default is 1e-6.
    max_iterations : int, default 300
        The most passes over the data from each start.
    id : hashable, optional
        For a multivariate model on a long table, the column that names the series, as in
        ``fit_many``.

    Returns
    -------
    Fit or MultiFit
        The estimates, with their standard errors, diagnostics and forecasts. A multivariate model
        gives a ``MultiFit``.

    Raises
    ------
    InputError
        If an argument cannot be used, or no parameters satisfy the constraints.

    Warns
    -----
    ConvergenceWarning
        If the result is not a certified maximum.
    InferenceWarning
        If it is, but its standard errors do not hold.
    DataWarning
        If ``y`` looks like prices, or seems to hold a split or a code such as -99.99 for a missing
        value; or if a short series cuts a multivariate sample.

    See Also
    --------
    fit_many : Fit one model to each of many series.
    estimate : The estimates alone, as a function that JAX can map and differentiate.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> fit.params.round(3).to_dict()
    {'mu': -0.002, 'omega': 0.033, 'alpha[1]': 0.094, 'beta[1]': 0.896}
    >>> print(fit.summary())
    GARCH(p=1, q=1) fitted to DAX
    ==============================================================================
    Observations                    1,197    Converged                         yes
    Log-likelihood             -2286.9247    Persistence                   0.99055
    AIC                         4581.8495    Half-life                      72.995
    BIC                         4602.1998    Long-run variance              3.4424
    ==============================================================================
                     estimate   std. error       t    P>|t|        2.5%      97.5%
    ------------------------------------------------------------------------------
    mu             -0.0019397     0.040446   -0.05   0.9618   -0.081213   0.077334
    omega            0.032534     0.013927    2.34   0.0195   0.0052370   0.059831
    alpha[1]         0.094175     0.016125    5.84   0.0000    0.062569    0.12578
    beta[1]           0.89637     0.015645   57.29   0.0000     0.86571    0.92704
    ==============================================================================
    Standard errors: robust (sandwich).

    Hold the mean at zero, and put a ceiling on alpha:

    >>> held = jv.fit(jv.GARCH(), returns, fixed={"mu": 0}, bounds={"alpha[1]": (None, 0.08)})
    >>> held.params.round(3).to_dict()
    {'mu': 0.0, 'omega': 0.03, 'alpha[1]': 0.08, 'beta[1]': 0.909}
    >>> held.active_constraints
    ['alpha[1] <= 0.08']
    """
    options = FitOptions.among(locals())
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    data |= {"realized": realized, "midas_x": midas_x}
    result: Fit | MultiFit
    if isinstance(model, MultivariateModel):
        validation.refuse_unread(model, realized=realized, midas_x=midas_x)
        panel = read_panel(several_series("y", y, id), missing=missing, **data)
        result = fit_together(model, panel, options)
    else:
        validation.require_model(model)
        if id is not None:
            raise InputError(f"id is for several series, and {model!r} fits one. Use fit_many.")
        table = one_series("y", y, "Choose a column, or use fit_many, with time down the rows.")
        batch = read_batch(model, read_panel(table, missing=missing, **data).single(0), options)
        state = FittedState(batch, *batch.solve(strict=True))
        failures.check_batch(state)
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
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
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
    id: Hashable | None = None,
) -> PanelFit:
    """Fit a model to each of many series, with the result that ``fit`` gives each alone.

    The series are solved in batches, which is much faster than a loop over ``fit``. One that cannot
    be used gets a status that says why, and harms no other.

    Parameters
    ----------
    model : Model
        Such as ``GARCH(dist="t")``.
    panel : array_like or dict
        A table with time down the rows and one series a column, or a dict of series. They may start
        and end on different rows, with NaN outside.
    weights, realized, midas_x : array_like, optional
        As in ``fit``, or with one column for each series.
    mean_x, variance_x, dt, missing
        As in ``fit``, shared by all series.
    method, start, fixed, bounds, constraints, covariance, solver, search, tolerance, max_iterations
        As in ``fit``, applied to every series.
    progress : bool, optional
        Whether to show a progress bar. By default it appears on long work in a terminal or a
        notebook.
    id : hashable, optional
        The column that names the series, if ``panel`` is a long pandas or polars table: one row for
        each date and series, with a date, that name and a value. The series are put in order of
        name, and each has the dates that it has rows for.

    Returns
    -------
    PanelFit
        The estimates, one row a series. Indexing it by a name gives that series' ``Fit``.

    Raises
    ------
    InputError
        If the model, an option or the panel as a whole cannot be used.

    Warns
    -----
    ConvergenceWarning
        Once, if any series is not a certified maximum.
    InferenceWarning
        Once, if the standard errors of any do not hold.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fits = jv.fit_many(jv.GARCH(), {"early": returns[:600], "late": returns[600:]})
    >>> fits.params.round(2)
             mu  omega  alpha[1]  beta[1]
    early -0.04   0.08      0.09     0.87
    late   0.04   0.02      0.09     0.91
    >>> fits.converged.to_dict()
    {'early': True, 'late': True}
    """
    options = FitOptions.among(locals())
    validation.require_model(model)
    beside = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    data = read_many("panel", panel, id, missing, realized=realized, midas_x=midas_x, **beside)
    table = data.y
    if not len(table.columns):
        raise InputError("panel has no columns. Give one series a column.")
    batch = read_batch(model, data, options)
    with progress_bar("Fitting", len(table.columns), progress) as advance:
        state = FittedState(batch, *batch.solve(advance))
    failures.check_batch(state)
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
