"""The Wald test of restrictions on the parameters of a fit."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Bools, Floats
from jaxvol.data import named_values
from jaxvol.errors import InputError
from jaxvol.filter.constraints import ConstraintsLike, Equality, read_constraints
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.panel_fit import PanelFit, panel_state
from jaxvol.results.panel_tests import each_series
from jaxvol.runtime.devices import precision

_ON_A_BOUND = (
    "The estimate lies on a bound, at the value that a restriction names, and so is no evidence "
    "against it. With the null hypothesis on a bound, the p-value is conservative."
)
_NOT_NORMAL = (
    "The estimates lie on a bound ({}), which their standard errors take as known. They are then "
    "not normal, so do not rely on the p-value."
)


class HasCovariance(Protocol):
    """A result whose estimates can be tested, such as a ``Fit``, ``MultiFit`` or ``Cloning``."""

    @property
    def model(self) -> Model | MultivariateModel: ...
    @property
    def converged(self) -> bool: ...
    @property
    def params(self) -> "pd.Series[float]": ...
    @property
    def param_cov(self) -> pd.DataFrame: ...


def wald_test(fit: HasCovariance | PanelFit, restrictions: ConstraintsLike) -> HypothesisTest:
    """Test restrictions on a fit's parameters jointly, by its covariance and the delta method.

    With r the restrictions' values at the estimates, R their derivatives and V ``fit.param_cov``,

        W = r' (R V R')⁻¹ r

    is χ² with one degree of freedom for each restriction. One that holds exactly, because the
    estimate lies on a bound, adds nothing to W. Such a test rejects less often than its level says.

    Parameters
    ----------
    fit : Fit, MultiFit, Cloning or PanelFit
        A converged result with ``params`` and ``param_cov``, or the fits of a panel.
    restrictions : str, callable, Equality, list or dict
        One restriction or several. Each is the name of a parameter that is zero under the null
        hypothesis, or a function of the named parameters that is, bare or in an ``Equality``. To
        impose the same, pass those ``Equality`` objects to ``fit`` as ``constraints``.

    Returns
    -------
    HypothesisTest
        The statistic, its degrees of freedom and its p-value. For a panel they are Series, with NaN
        and a note for a series that cannot be tested.

    Raises
    ------
    InputError
        If the fit did not converge, the restrictions are not independent, or one involves a
        parameter that has no standard error.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> round(jv.wald_test(fit, "mu").pvalue, 2)
    0.96

    Test jointly that the mean is zero and that beta is 0.9:

    >>> test = jv.wald_test(fit, ["mu", lambda p: p["beta[1]"] - 0.9])
    >>> round(test.statistic, 2), test.df
    (0.06, 2)

    Test every series of a panel:

    >>> fits = jv.fit_many(jv.GARCH(), {"early": returns[:600], "late": returns[600:]})
    >>> (jv.wald_test(fits, "alpha[1]").pvalue < 0.01).to_dict()
    {'early': True, 'late': True}
    """
    if isinstance(fit, PanelFit):
        return _test_panel(fit, restrictions)
    if not hasattr(type(fit), "param_cov"):
        raise InputError(f"fit must be the result of jaxvol.fit; got {type(fit).__name__}.")
    _require_converged(fit)
    (values,), (slopes,) = _linearize(fit.model, fit.params.to_frame().T, restrictions)
    return _test(fit, values, slopes)


def _test_panel(fits: PanelFit, restrictions: ConstraintsLike) -> HypothesisTest:
    """Test each series, with the restrictions' derivatives and the covariances found in batches."""
    linearized = zip(*_linearize(fits.model, fits.params, restrictions), strict=True)
    by_name = dict(zip(fits, linearized, strict=True))
    _ = panel_state(fits).covariances

    def test(name: Hashable) -> HypothesisTest:
        _require_converged(fit := fits[name])
        return _test(fit, *by_name[name])

    return each_series(fits, test)


def _require_converged(fit: HasCovariance) -> None:
    if not fit.converged:
        raise InputError("fit did not converge, so it has no estimates to test.")


def _test(fit: HasCovariance, values: Floats, slopes: Floats) -> HypothesisTest:
    """Test restrictions whose ``values`` at the estimates are (m,), and ``slopes`` (m, k)."""
    # A result that comes from a sampler has no active constraints to report.
    binding = getattr(fit, "_binding_inequalities", ())
    held = _held_exactly(fit, values, slopes) & bool(binding)
    covariance, names = fit.param_cov.to_numpy(), list(fit.params.index)
    statistic = _wald_statistic(values[~held], slopes[~held], covariance, names)
    notes = [_ON_A_BOUND] if held.any() else []
    if binding and not held.all():
        notes.append(_NOT_NORMAL.format("; ".join(binding)))
    null = "the restrictions hold"
    return HypothesisTest("Wald test", null, statistic, len(values), tuple(notes))


def _linearize(
    model: Model | MultivariateModel, points: pd.DataFrame, restrictions: ConstraintsLike
) -> tuple[Floats, Floats]:
    """Return the restrictions' values, (n, m), and derivatives, (n, m, k), at n ``points``."""
    names = list(points.columns)
    with precision():
        constraints = read_constraints(model, names, _labelled(restrictions, names))

        def evaluate(theta: Array) -> tuple[Array, Array]:
            params = dict(zip(names, theta, strict=True))
            values = jnp.stack([x for item in constraints for x in item.function(params).values()])
            return values, values

        slopes, values = jax.vmap(jax.jacfwd(evaluate, has_aux=True))(points.to_numpy())
        return np.asarray(values), np.asarray(slopes)


def _wald_statistic(values: Floats, slopes: Floats, covariance: Floats, names: list[str]) -> float:
    """Return r' (R V R')⁻¹ r, and refuse restrictions for which it does not exist.

    The ``values`` r have shape (m,) and the ``slopes`` R have shape (m, k). The ``covariance`` V of
    the parameters in ``names`` has shape (k, k), with NaN for one that has no standard error.
    """
    lacks_error = slopes.any(axis=0) & np.isnan(covariance.diagonal())
    if lacks_error.any():
        raise InputError(
            f"restrictions involve {names[lacks_error.argmax()]}, which has no standard error: it "
            "is fixed, on a bound or unidentified."
        )
    covariance = np.nan_to_num(covariance)
    # Scaling each restriction makes the check of their independence free of units.
    scale = np.abs(slopes) @ np.sqrt(covariance.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    values, gradients = values / scale, slopes.T / scale
    variance = gradients.T @ covariance @ gradients
    if not (np.linalg.eigvalsh(variance) > 1e-12).all():
        raise InputError(
            "restrictions must be independent: one repeats the others, involves no parameter, or "
            "is already imposed on the fit."
        )
    return float(values @ np.linalg.solve(variance, values))


def _held_exactly(fit: HasCovariance, values: Floats, slopes: Floats) -> Bools:
    """Mark the restrictions that the estimates meet exactly, though the user did not impose them.

    ``values`` and the result have shape (m,), and ``slopes`` has shape (m, k).
    """
    # A constraint such as alpha + gamma >= 0 leaves gamma a rounding error away from zero.
    is_pinned = np.isnan(fit.param_cov.to_numpy().diagonal())
    is_unit_free = fit.params.index.isin(getattr(fit, "_unit_free", ()))
    sizes = np.maximum(np.abs(fit.params.to_numpy()), is_pinned & is_unit_free)
    exact = np.abs(values) <= 1e-9 * (np.abs(slopes) @ sizes)
    free = ~fit.params.index.isin(getattr(fit, "_fixed", ()))
    return np.asarray(exact & slopes[:, free].any(axis=1))


def _labelled(given: ConstraintsLike, names: list[str]) -> dict[str, Equality]:
    """Return each restriction as an ``Equality``, under the label that messages give it."""
    if isinstance(given, Mapping):
        items = list(given.values())
    elif isinstance(given, Iterable) and not isinstance(given, str):
        items = list(given)
    else:
        items = [given]
    if not items:
        raise InputError("restrictions is empty. Give a parameter's name, or a function.")
    labelled = {}
    for i, item in enumerate(items):
        if isinstance(item, str):
            item = _is_zero(item, names)
        labelled[f"restrictions[{i}]"] = item if isinstance(item, Equality) else Equality(item)
    return labelled


def _is_zero(name: str, names: list[str]) -> Equality:
    """Return the restriction that a parameter is zero, and refuse a name not in ``names``."""
    named_values.by_name("restrictions", {name: 0}, names)
    return Equality(lambda params: params[name])
