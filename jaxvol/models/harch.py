"""The heterogeneous ARCH model, whose variance follows mean squares over several windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.errors import InputError
from jaxvol.models.base import Parameter, Params, Scalar
from jaxvol.models.lagged import OMEGA_MARGIN
from jaxvol.models.means import lag_list
from jaxvol.models.squares_filter import SquaresFilter

_LONGEST_WINDOW = 1000


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class HARCH(SquaresFilter):
    """Heterogeneous ARCH, in the form that ``arch`` has: a mean of squares for each window.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        σ²[t] = omega + Σ alpha[k] (e²[t-1] + ... + e²[t-k]) / k

    over the windows k in ``lags``. No parameter is negative, and the persistence is Σ alpha. The
    original model of Müller and others squares sums of returns instead.

    Parameters
    ----------
    lags : int or sequence of int, default (1, 5, 22)
        The windows' lengths, each at most 1,000. A number takes every length up to it.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : str or Distribution, default "normal"
        The distribution of z, as in ``GARCH``.
    presample : {"backcast", "sample", "unconditional"} or float, default "backcast"
        Every e² before the sample: a weighted mean of the first e², the mean of all e², the
        long-run variance, or this number, which is then the first variance too.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.

    References
    ----------
    Müller, U. A. and others (1997). Volatilities of different time resolutions: analyzing the
    dynamics of market components.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.fit(jv.HARCH(), returns).params.round(2).to_dict()
    {'mu': -0.01, 'omega': 0.34, 'alpha[1]': 0.0, 'alpha[5]': 0.25, 'alpha[22]': 0.66}
    """

    lags: int | Sequence[int] = (1, 5, 22)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("lags", lag_list("lags", self.lags, _LONGEST_WINDOW))
        if not self.lags:
            raise InputError("HARCH has no window, so its variance never moves. Set lags=1.")

    @property
    def _windows(self) -> dict[str, int]:
        """The length of each window, under the name of its coefficient."""
        return {f"alpha[{length}]": length for length in cast("tuple[int, ...]", self.lags)}

    @property
    def _reach(self) -> int:
        return max(self._windows.values())

    def variance_parameters(self) -> list[Parameter]:
        omega = Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN)
        return [omega, *(Parameter(name, 0.0) for name in self._windows)]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        # On real series every start leads to one maximum, so a second would only cost time.
        shares = np.arange(1.0, len(self._windows) + 1) ** 1.5
        return [
            {"omega": 0.25, **dict(zip(self._windows, 0.75 * shares / shares.sum(), strict=True))}
        ]

    def persistence(self, params: Params) -> Scalar:
        return sum(params[name] for name in self._windows)

    def _coefficients(self, params: Params) -> tuple[Array, Array]:
        lag = np.arange(self._reach)
        terms = (jnp.where(lag < k, params[name] / k, 0.0) for name, k in self._windows.items())
        return params["omega"], cast(Array, sum(terms))

    def _sums(self, params: Params, squares: Array) -> Array:
        """Weight the windows' sums, each of which is that of its two halves."""

        @cache
        def over(length: int) -> Array:
            if length == 1:
                return squares
            half, count = length // 2, len(squares) - length + 1
            return over(half)[:count] + over(length - half)[half:]

        terms = (params[name] / k * over(k)[self._reach - k :] for name, k in self._windows.items())
        return cast(Array, sum(terms))
