"""The function ``indirect_inference``. Its method is in ``estimators.indirect``."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import pandas as pd

from jaxvol.array_types import BoundsLike, DataLike, ParamsLike
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import Panel, read_panel, regressors_of
from jaxvol.data.tables import one_series
from jaxvol.errors import ConvergenceWarning, InputError, warn
from jaxvol.estimators import failures
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.indirect.matched_scores import MatchedScores
from jaxvol.estimators.indirect.score_matching import PATHS, ScoreMatching
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import MAX_ITERATIONS, FitOptions, read_settings
from jaxvol.filter import validation
from jaxvol.filter.constraints import ConstraintsLike
from jaxvol.models.base import Model, checked_model
from jaxvol.results import summary_notes
from jaxvol.results.indirect_fit import IndirectFit
from jaxvol.results.single_fit import count_free_parameters
from jaxvol.runtime.devices import precision
from jaxvol.solver.status import MESSAGES, Status

# At a kink of the auxiliary likelihood its scores jump, by far less than this many standard errors.
_TOLERANCE_WITH_KINKS = 0.01


@explains_keywords
def indirect_inference(
    model: Model,
    y: DataLike,
    *,
    auxiliary: Model,
    seed: int,
    paths: int = PATHS,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    midas_x: DataLike | None = None,
    missing: str = "raise",
    start: ParamsLike | None = None,
    fixed: ParamsLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> IndirectFit:
    """Estimate a model from its simulated paths alone, through the scores of an auxiliary model.

    The auxiliary model is fitted to ``y`` by its likelihood. The estimates are the parameters whose
    paths give it, on average, the same scores as the data do. Every trial point has the same random
    numbers, and the derivatives of the paths guide the search and give the standard errors.

    Parameters
    ----------
    model : Model
        Any model that can be simulated. Its own likelihood is not used.
    y : array_like
        The returns.
    auxiliary : Model
        A model that is easy to fit, with at least as many parameters as are free in ``model``. The
        better it describes the data, the more efficient the estimates are.
    seed : int
        It decides the paths. They differ from those of ``simulate`` with the same seed.
    paths : int, default 16
        How many paths to simulate, each as long as ``y``. Under the model, the simulation
        multiplies the variance of the estimates by 1 + 1 / paths.
    mean_x, variance_x : array_like, optional
        As in ``fit``. Both models get them.
    dt : array_like or float, optional
        The time gaps, for whichever of the two models is in continuous time.
    midas_x : array_like, optional
        The long-run driver, if ``model`` is a ``GARCHMIDAS``.
    missing, start, fixed, bounds, constraints, search, max_iterations
        As in ``fit``. They concern ``model``, and not the auxiliary one.
    tolerance : float, optional
        As in ``fit``. The default is 1e-6, or 0.01 if the auxiliary likelihood has kinks.

    Returns
    -------
    IndirectFit
        The estimates with their standard errors, and a test of the over-identifying restrictions.

    Raises
    ------
    InputError
        If an argument cannot be used, ``model`` cannot be simulated, or the auxiliary model has too
        few parameters or no estimate.

    Warns
    -----
    ConvergenceWarning
        If the result is not a certified minimum.

    See Also
    --------
    fit : With ``method="indirect"`` it corrects COGARCH's pseudo-likelihood in this way.

    Examples
    --------
    Estimate the GARCH diffusion through a plain GARCH:

    >>> import jaxvol as jv
    >>> model, auxiliary = jv.GARCHDiffusion(), jv.GARCH(mean="zero")
    >>> y = jv.simulate(model, [0.05, 0.05, 0.2], 5000, seed=0, dt=1).returns
    >>> result = jv.indirect_inference(model, y, auxiliary=auxiliary, seed=0, dt=1)
    >>> result.params.round(2).to_dict()
    {'theta': 0.05, 'omega': 0.05, 'alpha': 0.21}
    """
    options = FitOptions.among(locals())
    validation.require_model(model)
    checked_model("auxiliary", auxiliary)
    seed, paths = checks.seed(seed), checks.integer("paths", paths, 1)
    data = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt, "midas_x": midas_x}
    for each in (model, auxiliary):
        if each.uses_realized or (each.midas_periods and each is auxiliary):
            raise InputError(
                f"Indirect inference matches the scores of the returns alone, and {each!r} needs "
                "more than those. Use fit, which has its exact likelihood."
            )
    panel = read_panel(one_series("y", y, "Choose a column."), missing=missing, **data).single(0)
    panel = validation.panel_for(model, panel)
    with precision():
        estimator = _read_estimator(model, auxiliary, panel, options)
    steps = len(panel.y.index) + model.default_burn
    size = 64 * paths * steps * (1 + len(estimator.problem.names))
    checks.fits_in_memory("These paths and their derivatives", size, "Lower paths.")
    batch = Batch(replace(estimator, paths=paths, seed=seed), panel)
    state = FittedState(batch, *batch.solve(strict=True))
    failures.check_batch(state)
    result = _result(state, auxiliary)
    if not result.converged:
        warn(f"Indirect inference did not converge ({result.status}).", ConvergenceWarning)
    return result


def _read_estimator(
    model: Model, auxiliary: Model, panel: Panel, options: FitOptions
) -> ScoreMatching:
    """Check the two models and the options against the data, and set up the method."""
    regressors, has_dt = regressors_of(panel), panel.dt is not None
    # The gaps are refused only if neither model counts time by them.
    own_dt = has_dt and (model.uses_dt or not auxiliary.uses_dt)
    problem = validation.read_problem(model, regressors, own_dt, options.constraints)
    fitter = read_estimator(
        auxiliary, regressors, has_dt and auxiliary.uses_dt, FitOptions(method="likelihood")
    )
    Batch(fitter, panel).pad(range(1), 1, len(panel.y.index), strict=True)
    if options.tolerance is None and _has_kinks(fitter):
        options = replace(options, tolerance=_TOLERANCE_WITH_KINKS)
    settings = read_settings(problem, options)
    estimator = ScoreMatching(
        replace(problem, method="indirect"), settings, "robust", model, fitter
    )
    needed, scores = estimator.scores_needed, len(fitter.problem.names)
    if estimator.fixed.all():
        raise InputError("fixed holds every parameter, so there is nothing to estimate. Fix fewer.")
    if scores < needed:
        raise InputError(
            f"{auxiliary!r} has {scores} parameters, which cannot identify the {needed} "
            f"of {model!r}. Choose a larger auxiliary model, or hold some with fixed."
        )
    return estimator


def _has_kinks(auxiliary: Estimator) -> bool:
    """Whether an auxiliary likelihood has corners in its parameters or in the data."""
    model = auxiliary.problem.model
    return bool(model.kinks(auxiliary.problem.regressors) or getattr(model, "kinked", False))


def _result(state: FittedState, auxiliary: Model) -> IndirectFit:
    """Gather what a finished search shows, or raise if it has no estimate."""
    estimator, batch = state.estimator, state.batch
    assert isinstance(estimator, ScoreMatching)
    assert estimator.auxiliary is not None
    with precision():
        scores = estimator.match(batch.pad(range(1), 1, len(batch.panel.y.index)).series)
    if not scores.rank:
        raise InputError(f"{auxiliary!r} has no estimate with finite scores on y. Choose another.")
    if state.solution.lacks_estimate[0]:
        raise InputError(
            f"At no starting point do the paths of {state.model!r} give finite scores. Check that "
            "start, fixed and bounds allow a process that does not explode."
        )
    status = state.messages()[0].replace("the likelihood", "the match")
    names, y = estimator.auxiliary.problem.names, batch.panel.y
    return IndirectFit(
        estimator.given_model,
        title=f"{state.model!r}{f' fitted to {y.columns[0]}' * y.named} through {auxiliary!r}",
        params=pd.Series(state.theta, list(state.problem.names), name="params"),
        covariance=state.covariances[0],
        auxiliary_params=pd.Series(
            scores.auxiliary_solution.theta, list(names), name="auxiliary_params"
        ),
        converged=bool(state.solution.converged[0]),
        status=status,
        active_constraints=state.active_constraints,
        nobs=int(scores.batch.length[0]),
        paths=estimator.paths,
        statistic=-2 * float(state.solution.loglik[0]),
        df=scores.rank - count_free_parameters(state),
        notes=list(_notes(state, scores, status)),
    )


def _notes(state: FittedState, scores: MatchedScores, status: str) -> Iterator[str]:
    """Yield the notes under a summary's table."""
    yield state.estimator.note()
    if not state.solution.converged[0]:
        yield f"Status: {status}. Do not rely on the table."
    yield from summary_notes.on_constraints(state)
    if silent := list(compress(state.problem.names, state.unidentified[0])):
        yield f"Unidentified: {', '.join(silent)}, since the shocks have no effect on the variance."
    if (code := Status(int(scores.auxiliary_solution.status))) > Status.EVALUATED:
        yield f"The auxiliary fit did not converge ({MESSAGES[code]}), which costs efficiency."
