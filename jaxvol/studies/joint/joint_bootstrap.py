"""``bootstrap`` for a multivariate fit: check the arguments, and run a job of ``joint_draws``."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from jaxvol.array_types import DataLike, Floats, as_operand
from jaxvol.data import checks
from jaxvol.data.series import Row
from jaxvol.errors import BoundaryWarning, ConvergenceWarning, InputError, warn
from jaxvol.estimators.estimator import Estimator
from jaxvol.models.multivariate import DCC
from jaxvol.multivariate import refitting
from jaxvol.multivariate.joint_estimator import JointEstimator
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.runtime.schedule import Route
from jaxvol.runtime.snapshot import snapshot
from jaxvol.solver.settings import SEARCHES
from jaxvol.studies import bootstrap_arguments, runner
from jaxvol.studies.design import describe_function
from jaxvol.studies.draws import SAMPLERS, Sampler
from jaxvol.studies.joint.joint_bootstrap_results import MultiBootstrap
from jaxvol.studies.joint.joint_draws import JointDraws, ResidualTables, RowWeights, WeightedTables
from jaxvol.studies.runner import Resources


def bootstrap_together(
    fit: MultiFit,
    scheme: str | Sampler | DataLike,
    draws: int | None,
    seed: int | None,
    search: str,
    resources: Resources,
) -> MultiBootstrap:
    """Bootstrap both steps of a multivariate fit. The arguments are those of ``bootstrap``."""
    state = refitting.fitted_state(fit)
    estimator = _read_estimator(fit, state, search)
    used, rows = refitting.fitted_rows(state)
    source: str | Sampler | Floats
    if isinstance(scheme, str) or callable(scheme):
        source, table = scheme, None
    else:
        source = table = bootstrap_arguments.read_weight_table(scheme, state.panel.y, used)
    draws = bootstrap_arguments.read_draws(draws, table, len(fit.params))
    seed = 0 if table is not None and seed is None else checks.seed(seed)
    name = "own weights"
    if isinstance(source, str):
        name = checks.choice("scheme", source, [*SAMPLERS, "residual"])
    estimates = np.array(fit.params, float)
    estimator = estimator.routed(draws, len(used), name != "residual", estimates, seed)

    job: JointDraws
    if name == "residual":
        job, spread = ResidualTables(estimator, rows, seed, refitting.resampled_tables(state)), 1.0
    else:
        weights = _read_weights(source, len(used), seed)
        spread = bootstrap_arguments.checked_spread(
            weights, draws, own_weights=not isinstance(source, str)
        )
        serial = refitting.serial_influence(state)[used]
        job = WeightedTables(estimator, rows, seed, weights, serial)
    if bounds := refitting.binding_inequalities(state):
        warn(
            f"The estimate lies on a bound ({'; '.join(bounds)}), where the bootstrap "
            "is unreliable. Consider a model without that term.",
            BoundaryWarning,
        )
    for method in {each.problem.method for each in estimator.first.estimators}:
        bootstrap_arguments.warn_of_method(method, has_frequencies=False)

    replications = runner.run(job, draws, "Draws", resources)
    if failures := replications.failures():
        warn(f"Of {draws:,} draws, {'; '.join(failures)}", ConvergenceWarning)
    covariances = _LazyCovariances(fit, job, draws)
    return MultiBootstrap(fit, name, spread, replications, covariances, bounds=bounds)


class _LazyCovariances:
    """Runs the draws again, locally and when first called, to find their covariance matrices.

    A call returns that of the estimate and then each draw's, of shape (1 + draws, k, k).
    """

    def __init__(self, fit: MultiFit, job: JointDraws, draws: int) -> None:
        self._fit, self._job, self._draws = fit, replace(job, studentized=True), draws

    @cached_property
    def _matrices(self) -> Floats:
        size = 24 * self._draws * len(self._fit.params) ** 2
        checks.fits_in_memory("Studentising these draws", size, "Use percentile intervals.")
        replications = runner.run(self._job, self._draws, "Studentising", Resources())
        return np.concatenate([[self._fit.param_cov], replications.extras])

    def __call__(self) -> Floats:
        return self._matrices


def _read_estimator(fit: MultiFit, state: TwoStepState, search: str) -> JointEstimator:
    """Refuse a fit that cannot be estimated again, and return the estimator of its draws."""
    if not fit.converged:
        raise InputError(f"fit has no estimate to bootstrap: it did not converge ({fit.status}).")
    if not fit.num_params:
        raise InputError("fit has no free parameter to bootstrap. Fix fewer.")
    margins = refitting.separate_fits(state)
    for margin in margins:
        if margin.num_params:
            bootstrap_arguments.require_refittable(margin)
    estimator = refitting.estimator_of(state, checks.choice("search", search, SEARCHES))
    closed_form = margins and all(each.closed_form for each in estimator.first.estimators)
    if search != "none" and closed_form and not isinstance(fit.model, DCC):
        raise InputError(
            f"search has no effect on the {margins[0].method} estimator. Leave it out."
        )
    return estimator


def _read_weights(scheme: str | Sampler | Floats, nobs: int, seed: int) -> RowWeights:
    """Return the weights of a scheme's name, a user's sampler or a checked table."""
    source: Sampler | Floats
    if isinstance(scheme, str):
        source, description = SAMPLERS[scheme], scheme
    elif callable(scheme):
        source, description = snapshot(scheme), describe_function(scheme)
        bootstrap_arguments.check_sampler(source, nobs)
    else:
        source, description = scheme, ""
    rows = Row(as_operand(np.zeros(nobs)), None, {}, {}, None)
    return RowWeights(cast(Estimator, None), rows, seed, source, description, route=Route.SMALL)
