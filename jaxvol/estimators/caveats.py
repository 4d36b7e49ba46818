"""Where a fit is certified, and yet its standard errors and intervals do not hold."""

import math
from typing import Any

import numpy as np

from jaxvol.errors import InferenceWarning, warn
from jaxvol.estimators import clustering
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.log.mean_step import mean_size
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.means import ARMA
from jaxvol.runtime.keys import is_built_in

# The mean of σ² times that of its inverse, which is about the factor by which weights would cut the
# variance of a least-squares mean; and a kurtosis below which it is never so large.
_UNEVEN, _KURTOSIS = 15.0, 6.0
# So many series at a time stay in the cache.
_COLUMNS = 16


def of_fit(state: FittedState, *, all_of_them: bool = False) -> list[str]:
    """The caveats of one series' fit that deserve a warning, or all that its summary prints."""
    if not state.solution.converged[0] or state.estimator.fixed.all():
        return []
    found = [_unit_ma_root(state), _unweighted_mean(state)]
    if all_of_them or _has_hidden_variance(state):
        found.append(_weak_clustering(state))
    return list(filter(None, found))


def warn_of(state: FittedState) -> None:
    """Warn once of the caveats of a batch's series."""
    suspects = _has_hidden_variance(state) | _has_unit_ma_root(state)
    suspects = state.solution.converged & (suspects | _has_heavy_tails(state))
    count, subject = len(state.solution.status), state.batch.panel.y.subject
    found = {
        j: caveats
        for j in np.flatnonzero(suspects).tolist()
        if (caveats := of_fit(state.single(j) if count > 1 else state))
    }
    if found:
        j, caveats = next(iter(found.items()))
        start = f"{len(found):,} of {count:,} series have a caveat. The first is {subject(j)}. "
        warn(start * (count > 1) + " ".join(caveats), InferenceWarning)


def has_arbitrary_decay(state: FittedState) -> bool:
    """Whether the shocks have no effect in one series' fit, so that any persistence fits."""
    if state.unidentified.any():
        return bool(state.estimator.confounded(state.unidentified[0]))
    if not state.binding_inequalities or state.batch.panel.variance_x:
        return False
    if is_built_in(state.model) or not clustering.at_stake(state.batch):
        return False
    # A user's model does not say when that is, so its filter is given other shocks.
    sample = state.batch.first_series()
    other = sample._replace(rows=sample.rows._replace(y=-2 * sample.rows.y))
    count = sample.length - state.model.skip
    own, moved = (state.filter(x, sample)[1].variance[:count] for x in (sample, other))
    return bool(np.allclose(own, moved, rtol=1e-9, atol=0))


def _has_hidden_variance(state: FittedState) -> bool:
    """Whether the data tell so little of the variance that weak evidence is the usual case."""
    return state.model.uses_dt and state.model.error_law is None


def _weak_clustering(state: FittedState) -> str:
    ratio = clustering.likelihood_ratio(state.batch, state.theta, float(state.solution.loglik[0]))
    if not ratio < clustering.WEAK:
        return ""
    name = clustering.at_stake(state.batch)[0]
    return (
        f"The data show {'little' if ratio >= clustering.NONE else 'no significant'} volatility "
        f"clustering: the likelihood ratio against a constant variance is {ratio:.2f}. So "
        f"{name} is weakly identified, and the usual intervals are far too short. Use the 95% "
        "profile-likelihood interval: the values that, held with fixed, lower the log-likelihood "
        "by less than 1.92."
    )


def _has_unit_ma_root(state: FittedState) -> Any:
    """For each series, whether a root of the MA polynomial is within 0.1% of the unit circle."""
    mean, names = getattr(state.model, "mean", None), state.problem.names
    if not (isinstance(mean, ARMA) and mean.ma):
        return False
    companion = np.tile(np.eye(mean.ma_order, k=-1), (len(state.solution.params), 1, 1))
    for lag in mean.ma:
        companion[:, 0, lag - 1] = -np.nan_to_num(
            state.solution.params[:, names.index(f"ma[{lag}]")]
        )
    return np.abs(np.linalg.eigvals(companion)).max(axis=1) > 0.999


def _has_heavy_tails(state: FittedState) -> Any:
    """For each series, whether it has an unweighted least-squares mean and a high kurtosis."""
    model, size = state.model, mean_size(state.problem)
    if not isinstance(model, LogModel) or model.weighted_mean or state.estimator.fixed[:size].all():
        return False
    values, kurtoses = state.batch.panel.y.values, []
    for first in range(0, values.shape[1], _COLUMNS):
        y = np.array(values[:, first : first + _COLUMNS].T, float, order="C")
        absent = ~np.isfinite(y)
        y[absent], count = 0.0, y.shape[1] - np.count_nonzero(absent, axis=1)
        with np.errstate(all="ignore"):
            y -= (y.sum(axis=1) / count)[:, None]
            y[absent] = 0.0
            y *= y
            kurtoses.append(count * np.einsum("it,it->i", y, y) / y.sum(axis=1) ** 2)
    return np.concatenate(kurtoses) > _KURTOSIS


def _unit_ma_root(state: FittedState) -> str:
    if not np.any(_has_unit_ma_root(state)):
        return ""
    return (
        "An MA root lies on the unit circle, so the residuals never forget their start, and the "
        "usual tests do not hold. The series may be differenced once too often, or the root may "
        "cancel an AR root and fit only noise. Try lower orders."
    )


def _unweighted_mean(state: FittedState) -> str:
    if not np.any(_has_heavy_tails(state)):
        return ""
    variance = state.filtered[1].variance[: len(state.batch.panel.positions(0)) - state.model.skip]
    if not math.inf > (ratio := variance.mean() * (1 / variance).mean()) > _UNEVEN:
        return ""
    return (
        f"The variance is so uneven (its mean is {ratio:,.0f} times its harmonic mean) that the "
        "least-squares mean is poor, and its error biases the variance equation. Give the model "
        "weighted_mean=True."
    )
