"""The stationary moments of the GARCH diffusion, and the parameters that given moments imply.

The methods ``moments``, ``autocovariances`` and ``from_moments`` of ``GARCHDiffusion`` rest on
these formulas, and their docstrings define M2, M4, Ek and γ(k).
"""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.array_types import ParamsLike
from jaxvol.data import checks
from jaxvol.errors import InputError, shown
from jaxvol.models.base import Scalar


class Coefficients(NamedTuple):
    """The known parameters of dσ² = (omega − theta σ²) dt + alpha σ² dW."""

    theta: float
    omega: float
    alpha: float


def checked_coefficients(params: ParamsLike, names: Sequence[str]) -> Coefficients:
    """Validate a user's ``params``, which give all of ``names`` by name or in that order."""
    given: dict[str, object] = {}
    if hasattr(params, "keys"):
        given = dict(params)  # type: ignore[arg-type]
    elif np.shape(params) == (len(names),):
        given = dict(zip(names, params, strict=True))  # type: ignore[arg-type]
    if set(given) != set(names):
        raise InputError(
            f"params must give {', '.join(names)}, by name or in that order; got {shown(params)}."
        )
    values = {
        name: checks.number(f"params[{name!r}]", given[name], positive=name == "omega")
        for name in names
    }
    for name in ("theta", "alpha"):
        if values[name] < 0:
            raise InputError(f"params[{name!r}] must not be negative; got {values[name]:g}.")
    return Coefficients(values["theta"], values["omega"], values["alpha"])


def mean_and_autocovariances(
    coefficients: Coefficients, dt: float, lags: int, substeps: int
) -> tuple[float, list[float]]:
    """Compute the mean, and γ(0) to γ(lags), of σ² averaged over the ``substeps`` of a gap ``dt``.

    The mean is infinite if theta = 0, and the autocovariances are unless alpha² < 2 theta.
    """
    theta, omega, alpha = coefficients
    lags = checks.integer("lags", lags, 0, 10**6)
    step = checks.number("dt", dt, positive=True) / substeps
    mean = omega / theta if theta else math.inf
    if alpha**2 >= 2 * theta:
        return mean, [math.inf] * (lags + 1)
    # One less the mean square of the random factor by which a step multiplies σ².
    slack = -math.expm1((alpha**2 - 2 * theta) * step)
    variance = mean**2 * (-math.expm1(-(alpha**2) * step)) * (1 - slack) / slack

    def correlation(lag: int) -> float:
        """Average the autocorrelation of σ² over all pairs of steps in two gaps ``lag`` apart."""
        return sum(
            (substeps - abs(i)) / substeps**2 * math.exp(-theta * step * abs(lag * substeps + i))
            for i in range(1 - substeps, substeps)
        )

    first = variance * correlation(1)
    later = (first * math.exp(-theta * dt * lag) for lag in range(lags))
    return mean, [variance * correlation(0), *later]


def return_moments(mean: float, autocovariances: Sequence[float]) -> dict[str, float]:
    """Convert the mean and γ(0), γ(1), ... of σ² to M2, M4, E1, ... and the kurtosis of y."""
    labels = ["M4", *(f"E{lag}" for lag in range(1, len(autocovariances)))]
    products = {label: mean**2 + x for label, x in zip(labels, autocovariances, strict=True)}
    kurtosis = 3 * products["M4"] / mean**2 if math.isfinite(autocovariances[0]) else math.inf
    return {"M2": mean, **products, "kurtosis": kurtosis}


def matching_parameters(moments: Mapping[str, Scalar], dt: Scalar) -> dict[str, Scalar]:
    """Solve for the theta, omega and alpha that give this M2, M4 and E1 at gaps of ``dt``.

    Where there is no solution, JAX arrays give NaN and plain numbers raise ``InputError``.
    """
    m2, m4, e1 = moments["M2"], moments["M4"], moments["E1"]
    gamma0, gamma1 = m4 - m2**2, e1 - m2**2
    defined = (gamma0 > gamma1) & (gamma1 > 0)
    maths: ModuleType = jnp
    if any(isinstance(value, jax.Array) for value in (m2, m4, e1, dt)):
        gamma1 = gamma1 * jnp.where(defined, 1.0, jnp.nan)
    elif defined and math.isfinite(gamma0):
        dt, maths = checks.number("dt", dt, positive=True), math
    else:
        raise InputError(
            f"moments must have a finite gamma(0) > gamma(1) > 0; got {gamma0:g} and {gamma1:g}."
        )
    rate = maths.log(gamma0 / gamma1)
    square = maths.log1p(maths.expm1(2 * rate) * gamma0 / m4)
    return {"theta": rate / dt, "omega": m2 * rate / dt, "alpha": maths.sqrt(square / dt)}
