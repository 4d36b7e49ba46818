"""The fractionally integrated GARCH model, in which a shock's effect dies out hyperbolically."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.models.base import Parameter, Params, Scalar
from jaxvol.models.elementary import stored
from jaxvol.models.lagged import NO_EFFECT, OMEGA_MARGIN
from jaxvol.models.squares_filter import SquaresFilter

_LONGEST_TRUNCATION = 10_000
# Starting values of (phi, d, beta): the usual region, and those where rival maxima lie.
_GRID = ((0.22, 0.42, 0.52), (0.05, 0.25, 0.18), (0.0, 0.99, 0.95))


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class FIGARCH(SquaresFilter):
    """Baillie, Bollerslev and Mikkelsen's fractionally integrated GARCH, as ``arch`` has it.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean. With the lag operator L,

        σ²[t] = omega / (1 − beta) + (1 − (1 − phi L) (1 − L)^d / (1 − beta L)) e²[t]

    The lags stop at ``truncation``, with no correction for the rest. The limits 0 ≤ d ≤ 1,
    0 ≤ phi ≤ (1 − d) / 2 and 0 ≤ beta ≤ d + phi keep every lag's weight from being negative.

    The persistence is the sum of those weights. With all the lags it would be 1 for any d > 0, so
    it and the long-run variance depend on ``truncation``. The measure of memory is d.

    Parameters
    ----------
    p, q : {0, 1}, default 1
        Whether ``phi`` is present, and whether ``beta`` is.
    truncation : int, default 1000
        The number of lags, at most 10,000.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : str or Distribution, default "normal"
        The distribution of z, as in ``GARCH``.
    presample : {"backcast", "sample", "unconditional"} or float, default "backcast"
        Every e² before the sample: a weighted mean of the first e², the mean of all e², the
        long-run variance, or this number, which is then the first variance too.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence. The limits above already keep it at 1 or below.

    References
    ----------
    Baillie, R. T., Bollerslev, T. and Mikkelsen, H. O. (1996). Fractionally integrated generalized
    autoregressive conditional heteroskedasticity.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.fit(jv.FIGARCH(), returns).params.round(2).to_dict()
    {'mu': 0.0, 'omega': 0.03, 'phi': 0.0, 'd': 0.72, 'beta': 0.72}
    """

    p: int = 1
    q: int = 1
    truncation: int = 1000

    # A Fourier transform of one series spends most of its time on setting up.
    series_at_once: ClassVar[int] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least, most in ("p", 0, 1), ("q", 0, 1), ("truncation", 2, _LONGEST_TRUNCATION):
            self._set(name, checks.integer(name, getattr(self, name), least, most))

    @property
    def _reach(self) -> int:
        return self.truncation

    def variance_parameters(self) -> list[Parameter]:
        # phi and beta nearly cancel, so both have wide errors even where there is one maximum.
        return [
            Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN),
            *[Parameter("phi", 0.0, loose=0.3)] * self.p,
            Parameter("d", 0.0, 1.0, loose=0.2),
            *[Parameter("beta", 0.0, loose=0.3)] * self.q,
        ]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        starts: list[dict[str, Scalar]] = []
        for phi, d, beta in _GRID:
            phi, beta = phi * self.p, (beta - phi * (1 - self.p)) * self.q
            # The weights that the truncation leaves out, which omega must make up for.
            rest = (1 - phi) * self.truncation**-d / math.gamma(1 - d)
            starts.append({"omega": max(rest, 0.01), "phi": phi, "d": d, "beta": beta})
        return starts

    def constraints(self, params: Params) -> dict[str, Array]:
        phi, d, limits = params.get("phi", 0.0), params["d"], {}
        if self.p:
            limits["phi <= (1 - d) / 2"] = (1 - d) / 2 - phi
        if self.q:
            limits["beta <= d + phi" if self.p else "beta <= d"] = d + phi - params["beta"]
        # A limit of 1 would bind together with d <= 1, and so say nothing more.
        if self.max_persistence == 1:
            return limits | self.mean_equation.constraints(params)
        return limits | super().constraints(params)

    def _coefficients(self, params: Params) -> tuple[Array, Array]:
        d = params["d"]
        phi, beta = (params.get(name, jnp.zeros_like(d)) for name in ("phi", "beta"))
        # 1 − (1 − L)^d has the weight d at lag 1, and at lag j (j − 1 − d) / j times the last.
        lag = np.arange(1, self.truncation + 1, dtype=d.dtype)
        delta = jnp.where(lag > 1, 1 - (1 + d) * (1 / lag), d)
        # A loop over the lags would take longer than the rest of a likelihood. Each of these steps
        # doubles the number of lags that an entry has taken in.
        reaches = [2**k for k in range((self.truncation - 1).bit_length())]
        for reach in reaches:
            delta = stored(delta * jnp.pad(delta[:-reach], (reach, 0), constant_values=1))
        # Those weights, less 1 at lag 0, are divided by 1 − beta L and multiplied by 1 − phi L.
        divided, power = delta - beta * (lag == 1), beta
        for reach in reaches:
            divided, power = (
                stored(divided + power * jnp.pad(divided[:-reach], (reach, 0))),
                power**2,
            )
        return params["omega"] / (1 - beta), divided - phi * jnp.append(-1.0, divided[:-1])

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # With phi = beta the two lag polynomials cancel, whatever their common value.
        cancel = self.p and self.q and abs(params["phi"] - params["beta"]) < NO_EFFECT
        return ("beta",) if cancel and params["d"] < NO_EFFECT else ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        return ("omega", "phi") if "beta" in unidentified else ()

    @property
    def caveats(self) -> tuple[str, ...]:
        return (
            f"The persistence, half-life and long-run variance are those of {self.truncation:,} "
            "lags. With all lags the variance has no long-run mean, so judge the memory by d.",
        )
