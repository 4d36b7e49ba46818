"""Profile-likelihood intervals of a fit: who may have them, and what qualifies them."""

from collections.abc import Sequence

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import ConvergenceWarning, InferenceWarning, InputError, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.likelihood import profile_intervals
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.filter.constraints import has_linearized

# A point that lies higher than the fit by no more than this has not found another maximum.
_SAME_MAXIMUM = 1e-3


def profile_ends(state: FittedState, names: Sequence[str], alpha: float) -> Floats:
    """Return the ends of each parameter's interval, of shape (k, 2), and NaN unless it is named."""
    _require_maximum(state)
    everyone = np.array(state.problem.names)
    wanted = np.flatnonzero(np.isin(everyone, names) & ~state.estimator.fixed)
    ends, doubtful, gain = profile_intervals.intervals(state, wanted, alpha)
    if doubtful:
        warn(
            f"The profile interval of {', '.join(everyone[doubtful])} ends at a point whose "
            "maximum is not certified, and so may be too short.",
            ConvergenceWarning,
        )
    if gain > _SAME_MAXIMUM:
        warn(
            f"The profile has a log-likelihood {gain:.3g} above the fit's, which is therefore not "
            "the highest maximum. The intervals are measured from the fit's, and so are too long.",
            ConvergenceWarning,
        )
    if state.model.pseudo_likelihood:
        warn(
            f"{state.model!r} has only a pseudo-likelihood, whose ratio is not χ². So its profile "
            "intervals need not keep their level.",
            InferenceWarning,
        )
    return ends


def _require_maximum(state: FittedState) -> None:
    """Refuse a fit that is no maximum of the likelihood, or that cannot be repeated."""
    problem = state.problem
    if problem.method != "likelihood":
        raise InputError(
            f"A profile needs a maximum of the likelihood, and this fit is by {problem.method!r}. "
            'Fit with method="likelihood".'
        )
    if not isinstance(state.estimator, MaximumLikelihood):
        raise InputError(
            f"The mean of {state.model!r} is fitted by least squares, so the fit is no maximum of "
            "the likelihood. Fit a model with no mean to its resid, and take the profile of that."
        )
    if not state.solution.converged[0]:
        raise InputError(
            "The fit did not converge, so there is no maximum to measure a profile from."
        )
    if has_linearized(problem):
        raise InputError(
            "The fit was loaded from a file, which cannot hold the functions among its "
            "constraints. Fit again with them, and take the profile of that."
        )
