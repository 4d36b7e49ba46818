"""Where a fit is certified, and yet its standard errors and intervals do not hold.

There are three caveats: an MA root on the unit circle, weak volatility clustering, and whatever the
model says of the estimates or the estimator of its own method. Cheap screens over a whole batch
choose the series that are worth a closer look.
"""

import numpy as np

from jaxvol.array_types import Bools
from jaxvol.errors import InferenceWarning, warn
from jaxvol.estimators import clustering
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.models.base import Model
from jaxvol.models.means import ARMA
from jaxvol.runtime.keys import is_built_in


def of_fit(state: FittedState, *, all_of_them: bool = False) -> list[str]:
    """Return the caveats of one series' fit that deserve a warning.

    With ``all_of_them`` they are those that its summary prints, which for any model include weak
    clustering.
    """
    if not state.solution.converged[0] or state.estimator.fixed.all():
        return []
    found = [_unit_ma_root(state), *_of_model(state, 0), _of_method(state)]
    if all_of_them or _has_hidden_variance(state):
        found.append(_weak_clustering(state))
    return [text for text in found if text]


def warn_of(state: FittedState) -> None:
    """Give one ``InferenceWarning`` for a batch, if any of its series has a caveat."""
    panel, count = state.batch.panel, len(state.solution.status)
    suspects = _has_hidden_variance(state) | _has_unit_ma_root(state)
    suspects = suspects | state.estimator.may_have_caveat(panel.y.values)
    if type(state.model).doubts is not Model.doubts:
        suspects = suspects | np.array([bool(_of_model(state, j)) for j in range(count)])
    found = {}
    for j in np.flatnonzero(state.solution.converged & suspects).tolist():
        if caveats := of_fit(state.single(j) if count > 1 else state):
            found[j] = caveats
    if not found:
        return
    first = min(found)
    text = " ".join(found[first])
    if count > 1:
        subject = panel.y.subject(first)
        text = f"{len(found):,} of {count:,} series have a caveat. The first is {subject}. {text}"
    warn(text, InferenceWarning)


def has_arbitrary_decay(state: FittedState) -> bool:
    """Return whether the shocks have no effect in one series' fit, so that any persistence fits."""
    if state.unidentified.any():
        return bool(state.estimator.confounded(state.unidentified[0]))
    if not state.binding_inequalities or state.batch.panel.variance_x:
        return False
    if is_built_in(state.model) or not clustering.unidentified_without_clustering(state.batch):
        return False
    # A user's model does not say when that is, so its filter is given other shocks.
    sample = state.batch.first_series()
    other = sample._replace(rows=sample.rows._replace(y=-2 * sample.rows.y))
    count = sample.length - state.model.skip
    own, moved = (state.filter(x, sample)[1].variance[:count] for x in (sample, other))
    return bool(np.allclose(own, moved, rtol=1e-9, atol=0))


def _has_hidden_variance(state: FittedState) -> bool:
    """Return whether the variance is latent, as a diffusion's is, where weak evidence is usual."""
    return state.model.uses_dt and state.model.error_law is None


def _weak_clustering(state: FittedState) -> str:
    """Return the caveat of weak clustering in one series' fit, or an empty string."""
    ratio = clustering.likelihood_ratio(state.batch, state.theta, float(state.solution.loglik[0]))
    if not ratio < clustering.WEAK:
        return ""
    name = clustering.unidentified_without_clustering(state.batch)[0]
    amount = "little" if ratio >= clustering.NOT_SIGNIFICANT else "no significant"
    return (
        f"The data show {amount} volatility "
        f"clustering: the likelihood ratio against a constant variance is {ratio:.2f}. So "
        f"{name} is weakly identified, and the usual intervals are far too short. Use the "
        'profile-likelihood intervals of a fit by likelihood: conf_int(kind="profile").'
    )


def _has_unit_ma_root(state: FittedState) -> Bools | bool:
    """Mark the series with an MA root within 0.1% of the unit circle, or inside it.

    The result has shape (n,), or is False if the mean has no MA terms.
    """
    mean, names = getattr(state.model, "mean", None), state.problem.names
    if not (isinstance(mean, ARMA) and mean.ma):
        return False
    theta = state.solution.theta
    companion = np.tile(np.eye(mean.ma_order, k=-1), (len(theta), 1, 1))
    for lag in mean.ma:
        companion[:, 0, lag - 1] = -np.nan_to_num(theta[:, names.index(f"ma[{lag}]")])
    return np.asarray(np.abs(np.linalg.eigvals(companion)).max(axis=1) > 0.999)


def _unit_ma_root(state: FittedState) -> str:
    """Return the caveat of an MA root on the unit circle in one series' fit, or an empty string."""
    if not np.any(_has_unit_ma_root(state)):
        return ""
    return (
        "An MA root lies on the unit circle, so the residuals never forget their start, and the "
        "usual tests do not hold. The series may be differenced once too often, or the root may "
        "cancel an AR root and fit only noise. Try lower orders."
    )


def _of_model(state: FittedState, column: int) -> tuple[str, ...]:
    """Return the model's own doubts of one series' estimates."""
    params = state.problem.as_numbers(state.solution.theta[column].tolist())
    nobs = int(state.facts.nobs[column])
    return state.model.doubts(params, nobs) if state.solution.converged[column] else ()


def _of_method(state: FittedState) -> str:
    """Return the estimator's own caveat on one series' fit, or an empty string."""
    panel = state.batch.panel
    if not np.any(state.estimator.may_have_caveat(panel.y.values)):
        return ""
    _, output = state.filtered
    fitted_rows = len(panel.positions(0)) - state.model.skip
    return state.estimator.caveat(np.asarray(output.variance[:fitted_rows]))
