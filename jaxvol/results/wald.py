"""``wald_test``."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxvol.array_types import Floats
from jaxvol.data import named_values
from jaxvol.errors import InputError
from jaxvol.filter.constraints import Equality, read_constraints
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.runtime.devices import precision

_ON_A_BOUND = (
    "The estimate lies on a bound, at the value that a restriction names, and so is no evidence "
    "against it. With the null hypothesis on a bound, the p-value is conservative."
)


def wald_test(fit: Any, restrictions: Any) -> HypothesisTest:
    """Test restrictions on a fit's parameters jointly, by its covariance and the delta method.

    A restriction that holds exactly, because the estimate lies on a bound, adds nothing to the
    statistic. Such a test rejects less often than its level says.

    Args:
        fit: A converged result with ``params`` and ``param_cov``.
        restrictions: One or a list. Each is the name of a parameter that is zero under the null
            hypothesis, or a function of the named parameters that is, bare or in an ``Equality``.
            To impose the same, pass those ``Equality`` objects to ``fit`` as ``constraints``.
    """
    if not hasattr(type(fit), "param_cov"):
        raise InputError(f"fit must be the result of jaxvol.fit; got {type(fit).__name__}.")
    if not fit.converged:
        raise InputError("fit did not converge, so it has no estimates to test.")
    names, theta = list(fit.params.index), fit.params.to_numpy()
    with precision():
        constraints = read_constraints(fit.model, names, _labelled(restrictions, names))

        def values(theta: Array) -> tuple[Array, Array]:
            params = dict(zip(names, theta, strict=True))
            found = jnp.stack([x for item in constraints for x in item.function(params).values()])
            return found, found

        slopes, excess = map(np.asarray, jax.jacfwd(values, has_aux=True)(theta))
    count, holds = len(excess), _held_by_a_bound(fit, slopes, excess)
    slopes, excess = slopes[~holds], excess[~holds]
    covariance = fit.param_cov.to_numpy()
    for j in np.flatnonzero(slopes.any(axis=0) & np.isnan(covariance.diagonal()))[:1]:
        raise InputError(
            f"restrictions involve {names[j]}, which has no standard error: it is fixed, on a "
            "bound or unidentified."
        )
    covariance = np.nan_to_num(covariance)
    size = np.abs(slopes) @ np.sqrt(covariance.diagonal())
    slopes, excess = (x / np.where(size > 0, size, 1.0) for x in (slopes.T, excess))
    spread = slopes.T @ covariance @ slopes
    if not (np.linalg.eigvalsh(spread) > 1e-12).all():
        raise InputError(
            "restrictions must be independent: one repeats the others, involves no parameter, or "
            "is already imposed on the fit."
        )
    statistic = float(excess @ np.linalg.solve(spread, excess))
    notes = (_ON_A_BOUND,) * bool(holds.any())
    return HypothesisTest("Wald test", "the restrictions hold", statistic, count, notes)


def _held_by_a_bound(fit: Any, slopes: Floats, excess: Floats) -> NDArray[np.bool_]:
    """Which restrictions the estimates meet exactly, though the user did not impose them."""
    if not getattr(fit, "_binding_inequalities", ()):
        return np.zeros(len(excess), bool)
    exact = np.abs(excess) <= 1e-9 * (np.abs(slopes) @ np.abs(fit.params.to_numpy()))
    return np.asarray(exact & slopes[:, ~fit.params.index.isin(fit._fixed)].any(axis=1))


def _labelled(given: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        items = list(given.values())
    else:
        items = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
    if not items:
        raise InputError("restrictions is empty. Give a parameter's name, or a function.")

    def read(item: Any) -> Callable[..., Any] | Equality:
        if not isinstance(item, str):
            return item if isinstance(item, Equality) else Equality(item)
        named_values.by_name("restrictions", {item: 0}, names)
        return lambda params: params[item]

    return {f"restrictions[{i}]": read(item) for i, item in enumerate(items)}
