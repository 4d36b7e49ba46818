"""The equations that are linear in the variance: GARCH, ARCH, IGARCH and GJR."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.models import means
from jaxvol.models.base import Parameter, Params, Scalar, State
from jaxvol.models.lagged import OMEGA_MARGIN, LaggedModel
from jaxvol.models.means import Lags
from jaxvol.models.theory import expected_variances, fourth_moment
from jaxvol.models.theory.moment_formulas import LinearMoments, MomentFormulas

# (alpha, beta): the usual region first, then the corners where rival maxima lie.
GRID = ((0.09, 0.87), (0.04, 0.95), (0.2, 0.78), (0.05, 0.7), (0.3, 0.05), (0.002, 0.997))


def match_kurtosis(excess: Scalar, beta: float = 0.7) -> Array:
    """The alpha at which a normal GARCH(1,1) has this excess kurtosis.

    It solves excess = 6α² / (1 − β² − 2αβ − 3α²), a quadratic in α.
    """
    a, b, c = 6 + 3 * excess, excess * beta, excess * (1 - beta**2)
    return (jnp.sqrt(b**2 + a * c) - b) / a


@dataclass(frozen=True, eq=False, repr=False)
class LinearVarianceModel(LaggedModel):
    def variance_parameters(self) -> list[Parameter]:
        # A gamma with an alpha beside it may fall to minus that alpha: see ``constraints``.
        gammas = self.block("gamma")[: self.p] + self.block("gamma", 0.0)[self.p :]
        omega = Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN)
        return [omega, *self.block("alpha", 0.0), *gammas, *self.block("beta", 0.0)]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        pairs: list[tuple[Scalar, float]] = [(0.1, 0.0), (0.35, 0.0), (0.8, 0.0)]
        if self.q:
            pairs = [*GRID, (match_kurtosis(jnp.maximum(kurtosis - 3, 0.01)), 0.7)]
        gamma_share = 0.0
        if self.o:
            gamma_share = 0.5 if self.p else 1.0
        return self.spread(
            [
                {
                    "omega": 1 - shock - beta,
                    "alpha": shock * (1 - gamma_share),
                    "gamma": 2 * shock * gamma_share,
                    "beta": beta,
                }
                for shock, beta in pairs
            ]
        )

    def news(self, params: Params, shock: Array, level: Array) -> tuple[Array, ...]:
        square = shock**2
        return (square, jnp.where(shock < 0, square, 0.0)) if self.o else (square,)

    def step(self, params: Params, news: Sequence[tuple[Array, ...]], levels: Lags) -> Array:
        return (
            params["omega"]
            + self.weighted(params, "alpha", [item[0] for item in news])
            + self.weighted(params, "gamma", [item[-1] for item in news])
            + self.weighted(params, "beta", levels)
        )

    def persistence(self, params: Params) -> Scalar:
        share = self.distribution.negative_share(params) if self.o else 0.0
        symmetric = self.total(params, "alpha") + self.total(params, "beta")
        return symmetric + share * self.total(params, "gamma")

    def intercept(self, params: Params) -> Array:
        return params["omega"]

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        return self.long_run_level(params, regressor_means)

    def constraints(self, params: Params) -> dict[str, Array]:
        pairs = zip(self.names("alpha"), self.names("gamma"), strict=False)
        sums = {f"{alpha} + {gamma} >= 0": params[alpha] + params[gamma] for alpha, gamma in pairs}
        return sums | super().constraints(params)

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.linear(self, params, state, rows)

    def linear_order(self) -> int:
        if self.o or self.q or isinstance(self, IGARCH):
            return super().linear_order()
        if self.mean_equation not in means.BY_NAME.values():
            need = "a zero or constant mean"
        elif self.distribution.parameters:
            need = "no shape to estimate in dist"
        elif self.max_persistence not in (1, None):
            need = "no max_persistence, which it cannot impose"
        else:
            return self.p
        raise InputError(f"The linear estimator needs {need}; got {self!r}.")

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        if max(self.lags) > 1:
            return None
        omega = float(params["omega"] + self.variance_x_term(params, regressor_means))
        slopes = (float(self.total(params, letter)) for letter in ("alpha", "gamma", "beta"))
        return LinearMoments(self.distribution, params, omega, *slopes)

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        return {"finite_kurtosis": self._finite_kurtosis}

    def _finite_kurtosis(self, params: Params) -> dict[str, Array]:
        lagged = (self.padded(params, x, max(self.lags)) for x in ("alpha", "gamma", "beta"))
        return fourth_moment.conditions(
            self.distribution,
            params,
            fourth_moment.linear_radius(self.distribution, params, *lagged),
        )


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class GJR(LinearVarianceModel):
    """The threshold model of Glosten, Jagannathan and Runkle.

        σ²[t] = omega + Σ (alpha[i] + gamma[i] 1(e[t-i] < 0)) e²[t-i] + Σ beta[j] σ²[t-j]

    ``p``, ``o`` and ``q`` count the lags of alpha, gamma and beta. Gamma may fall to minus
    alpha. For the keywords, see ``VarianceModel``.
    """

    p: int = 1
    o: int = 1
    q: int = 1


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class GARCH(LinearVarianceModel):
    """The generalised autoregressive conditional heteroskedasticity model.

        σ²[t] = omega + Σ alpha[i] e²[t-i] + Σ beta[j] σ²[t-j]

    ``p`` counts the lags of alpha and ``q`` those of beta. For the keywords, see
    ``VarianceModel``.
    """

    p: int = 1
    o: int = field(default=0, init=False)
    q: int = 1


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class ARCH(GARCH):
    """GARCH without lagged variances.

        σ²[t] = omega + Σ alpha[i] e²[t-i]

    For the keywords, see ``VarianceModel``.
    """

    q: int = field(default=0, init=False)


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class IGARCH(GARCH):
    """GARCH whose alphas and betas sum to one.

    All of them are reported, and the restriction enters the standard errors and the
    information criteria. For the keywords, see ``VarianceModel``.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.presample == "unconditional":
            raise InputError(
                'IGARCH has no long-run variance for presample="unconditional" to start from. '
                'Use "backcast", "sample" or a number.'
            )
        if self.max_persistence != 1:
            raise InputError("IGARCH holds the persistence at 1. Use GARCH with max_persistence.")

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        alphas = (0.08, 0.03, 0.25, 0.003, 0.7) if self.q else (1.0,)
        return self.spread([{"omega": a * a, "alpha": a, "beta": 1 - a} for a in alphas])

    def constraints(self, params: Params) -> dict[str, Array]:
        return self.mean_equation.constraints(params)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # A single beta is one less the alphas.
        return super().unidentified(params) if self.q > 1 else ()

    def equalities(self, params: Params) -> dict[str, Array]:
        return {"persistence = 1": jnp.asarray(self.persistence(params) - 1)}

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        return {}
