"""The likelihood ratio test of one fit against a larger one."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxvol.array_types import Floats, as_operand
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.filter import constraint_values, evaluation
from jaxvol.models.aparch import APARCH
from jaxvol.models.base import Output
from jaxvol.models.distributions import GED, Normal, SkewT, StudentT
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.panel_fit import PanelFit
from jaxvol.results.panel_tests import each_series
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call

# A difference in log-likelihood below this is rounding error, or the solver's tolerance.
_NEGLIGIBLE = 1e-6
# Start-up rules differ a little between families, so nested models may differ by this much.
_START_UP = 0.5


def lr_test(restricted: Fit | PanelFit, full: Fit | PanelFit) -> HypothesisTest:
    """Test a fit against a larger one that nests it, by the ratio of their likelihoods.

        LR = 2 (full.loglikelihood − restricted.loglikelihood)

    is χ² with as many degrees of freedom as ``full`` has more free parameters. Unlike
    ``wald_test`` with robust errors, it needs the error distribution to be right. It also fails if
    the null hypothesis lies on a bound, or leaves a parameter unidentified. The test's ``notes``
    then say so, and its ``pvalue`` is still that of the χ².

    Parameters
    ----------
    restricted : Fit or PanelFit
        The fit under the null hypothesis: a smaller model, or the same with ``fixed`` values or
        ``Equality`` constraints.
    full : Fit or PanelFit
        The fit under the alternative, on the same observations with the same weights.

    Returns
    -------
    HypothesisTest
        The statistic, its degrees of freedom and its p-value. For two panels they are Series, with
        NaN and a note for a series that cannot be tested.

    Raises
    ------
    InputError
        If either fit is no maximum of a likelihood, their data differ, or ``full`` has no more free
        parameters or a lower likelihood.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> garch = jv.fit(jv.GARCH(), returns)
    >>> test = jv.lr_test(garch, jv.fit(jv.GARCH(p=2), returns))
    >>> round(test.statistic, 1), test.df
    (16.7, 1)
    >>> test.notes[0][:50]
    'The null hypothesis lies on a bound (alpha[2] >= 0'
    """
    if isinstance(restricted, PanelFit) and isinstance(full, PanelFit):
        if set(restricted) != set(full):
            raise InputError("restricted and full must be fits of the same series.")
        return each_series(full, lambda name: _test(restricted[name], full[name]))
    return _test(_one_fit("restricted", restricted), _one_fit("full", full))


def _one_fit(argument: str, fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(
            f"{argument} must be a Fit of one series, or both must be panels; "
            f"got {type(fit).__name__}."
        )
    return fit


def _test(restricted: Fit, full: Fit) -> HypothesisTest:
    """Test two fits of one series."""
    small, large = _maximum("restricted", restricted), _maximum("full", full)
    _require_same_data(small, large)
    df, gain = (
        full.num_params - restricted.num_params,
        full.loglikelihood - restricted.loglikelihood,
    )
    if df < 1:
        raise InputError(
            f"full has {full.num_params} free parameters and restricted has "
            f"{restricted.num_params}, but full must have more. The restricted fit goes first."
        )
    if gain < -_NEGLIGIBLE:
        raise InputError(
            f"full has a log-likelihood {-gain:.3g} below that of restricted. Either it does not "
            "nest that model, or its search missed the maximum. "
            'Fit again with search="full".'
        )
    statistic = 2 * gain if gain > _NEGLIGIBLE else 0.0
    notes = tuple(_notes(small, large, statistic, df))
    return HypothesisTest("Likelihood ratio test", "the restrictions hold", statistic, df, notes)


def _maximum(argument: str, fit: Fit) -> FittedState:
    """Return what lies behind a fit, if it is the certified maximum of a likelihood."""
    state = state_of(fit)
    if not fit.converged:
        raise InputError(f"{argument} did not converge, so it has no maximum to compare.")
    if not (isinstance(state.estimator, MaximumLikelihood) or state.estimator.fixed.all()):
        reason = "its mean by least squares" if fit.method == "likelihood" else f"by {fit.method!r}"
        raise InputError(f"{argument} is no maximum of the likelihood, since it fits {reason}.")
    return state


def _require_same_data(small: FittedState, large: FittedState) -> None:
    """Refuse two fits unless their likelihoods sum over the same observations and weights."""

    def counted(state: FittedState) -> Floats:
        rows, skip = state.batch.first_rows(), state.model.skip + state.lead
        weight = np.ones(len(rows.y)) if rows.weight is None else np.asarray(rows.weight)
        weight = weight * (rows.y != 0) if state.estimator.drops_zeros else weight
        return np.array([rows.y, weight])[:, skip:][:, weight[skip:] != 0]

    first, second = (x.batch.first_rows().realized for x in (small, large))
    if (first is None) != (second is None) or not np.array_equal(first, second):  # type: ignore[arg-type]
        raise InputError(
            "The two likelihoods are not of the same realized variances, so their ratio means "
            "nothing. To compare the models, use select."
        )
    one, other = counted(small), counted(large)
    if one.shape != other.shape:
        raise InputError(
            f"restricted has {one.shape[1]:,} observations in its likelihood and full has "
            f"{other.shape[1]:,}. Give both the same data, with a weight of zero on the first rows "
            "if either needs them as lags."
        )
    if not np.allclose(one, other, rtol=1e-12, atol=0):
        raise InputError("restricted and full differ in their data, its units or the weights.")


def _notes(small: FittedState, large: FittedState, statistic: float, df: int) -> Iterator[str]:
    """Yield whatever keeps the statistic from being χ²."""
    null = _null_point(small, large)
    if _is_nested(small, large, null):
        yield from _on_null(small, large, null, statistic, df)
    else:
        yield (
            "The restricted model is not the full one with terms left out. Check that it is "
            "nested, and that the null hypothesis lies on no bound, since the test needs both."
        )
    if small.binding_inequalities:
        yield (
            f"The restricted estimates lie on a bound ({'; '.join(small.binding_inequalities)}). "
            "If the truth does too, the statistic is not χ²."
        )
    if large.model.pseudo_likelihood:
        yield "These are pseudo-likelihoods, whose ratio is not χ²."


def _on_null(
    small: FittedState, large: FittedState, null: Floats, statistic: float, df: int
) -> Iterator[str]:
    """Say if the null hypothesis lies on a bound, or leaves a parameter unidentified."""
    bounds = [*_bounds_reached(small, large, null), *_constraints_reached(small, large, null)]
    unidentified = large.estimator.unidentified(null[None])[0]
    if bounds:
        note = f"The null hypothesis lies on a bound ({'; '.join(bounds)})"
        note += "." if unidentified.any() else ", so the p-value is conservative."
        if df == len(bounds) == 1 and not unidentified.any():
            half = scipy.special.chdtrc(1, statistic) / 2 if statistic else 1.0
            note += f" By the even mixture of zero and χ²(1) that applies, it is {half:.4g}."
        yield note
    if unidentified.any():
        names = ", ".join(np.array(large.problem.names)[unidentified])
        yield f"The null hypothesis leaves {names} unidentified, so the statistic is not χ²."


def _null_point(small: FittedState, large: FittedState) -> Floats:
    """Place the restricted estimates among the full model's parameters, in a vector of shape (k,).

    A term that the restricted model lacks is zero. The entry is NaN if that is outside its range.
    """
    values = {"delta": 2.0} if isinstance(large.model, APARCH) else {}
    values |= dict(zip(small.problem.names, small.theta.tolist(), strict=True))
    values |= _shapes(small, large)
    lacking = [0.0 if p.lower <= 0 <= p.upper else np.nan for p in large.problem.parameters]
    return np.array([values.get(n, x) for n, x in zip(large.problem.names, lacking, strict=True)])


def _shapes(small: FittedState, large: FittedState) -> dict[str, float]:
    """Return the shapes at which the full model's built-in distribution is the restricted one's."""
    own, other = type(small.model.error_law), type(large.model.error_law)
    if own is Normal:
        normal: dict[type, dict[str, float]]
        normal = {StudentT: {"nu": np.inf}, SkewT: {"eta": np.inf}, GED: {"nu": 2.0}}
        return normal.get(other, {})
    if (own, other) == (StudentT, SkewT):
        return {"eta": float(small.theta[small.problem.names.index("nu")])}
    return {}


def _bounds_reached(small: FittedState, large: FittedState, null: Floats) -> Iterator[str]:
    """Name the full fit's bounds on which the restrictions put a parameter."""
    pairs = zip(small.problem.names, small.estimator.fixed, small.solution.bounds[0], strict=True)
    # A parameter whose restricted estimate merely lands on a bound is no part of the hypothesis.
    estimated = {name for name, is_fixed, side in pairs if side and not is_fixed}
    settings = large.estimator.settings
    for i, name in enumerate(large.problem.names):
        if name in estimated or large.estimator.fixed[i]:
            continue
        near = 1e-9 * abs(large.theta[i])
        if null[i] <= settings.lower[i] + near:
            yield f"{name} >= {settings.lower[i]:g}"
        elif null[i] >= settings.upper[i] - near:
            yield f"{name} <= {settings.upper[i]:g}"


def _constraints_reached(small: FittedState, large: FittedState, null: Floats) -> Iterator[str]:
    """Name the full fit's inequalities that the restrictions make exact, as IGARCH's does."""
    point = np.clip(null, large.estimator.settings.lower, large.estimator.settings.upper)
    with precision(), np.errstate(all="ignore"):
        values, gradients = constraint_values.constraints_at(large.problem, point)
        slacks = constraint_values.relative_slack(as_operand(point), values, gradients)
        kinds = large.problem.constraint_kinds()
    for (label, equality), slack in zip(kinds, slacks, strict=True):
        if not equality and abs(slack) < 1e-9 and label not in small.binding_inequalities:
            yield label


def _is_nested(small: FittedState, large: FittedState, null: Floats) -> bool:
    """Whether the full model at ``null`` has the restricted one's errors, means and variances."""
    if small.model.error_law != large.model.error_law and not _shapes(small, large):
        return False
    point = np.clip(null, large.estimator.settings.lower, large.estimator.settings.upper)
    series, problem = large.batch.first_series(), large.problem.likelihood
    _, output = call(evaluation.filter_series, problem, series, series, point, static=1)
    own, other = (len(x.batch.panel.positions(0)) - x.model.skip for x in (small, large))
    shared = min(own - small.lead, other - large.lead)

    def densities(output: Output, stop: int) -> Floats:
        """Return the normal log density of the last rows, which both filters have."""
        resid, variance = (np.asarray(x)[stop - shared : stop] for x in output[1:])
        return np.asarray(-0.5 * (np.log(variance) + resid**2 / variance))

    with np.errstate(all="ignore"):
        gap = (densities(output, other) - densities(small.filtered[1], own)).sum()
    return bool(abs(gap) < _START_UP)
