"""The models whose equation is linear in the variance: GARCH, ARCH, IGARCH and GJR.

``LinearVarianceModel`` implements the GJR equation, and each public class fixes some of its orders.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks, named_values
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.models import means
from jaxvol.models.base import Parameter, Params, Scalar, State, changes_equation
from jaxvol.models.distributions import tail_index_of
from jaxvol.models.lagged import OMEGA_MARGIN, LaggedModel
from jaxvol.models.means import Lags
from jaxvol.models.theory import expected_variances, fourth_moment
from jaxvol.models.theory.moment_formulas import LinearMoments, MomentFormulas

# Starting values of (alpha, beta).
# The usual region comes first, and then the corners where rival maxima lie.
GRID = ((0.09, 0.87), (0.04, 0.95), (0.2, 0.78), (0.05, 0.7), (0.3, 0.05), (0.002, 0.997))


def match_kurtosis(excess: Scalar, beta: float = 0.7, of_errors: float = 3.0) -> Array:
    """Return the alpha at which a GARCH(1,1) with this ``beta`` has this excess kurtosis.

    The excess is over ``of_errors``, the kurtosis k of z. This solves a quadratic in α:

        excess = k (k − 1) α² / (1 − β² − 2αβ − k α²)
    """
    a, b, c = (
        of_errors * (of_errors - 1) + of_errors * excess,
        excess * beta,
        excess * (1 - beta**2),
    )
    return (jnp.sqrt(b**2 + a * c) - b) / a


@dataclass(frozen=True, eq=False, repr=False)
class LinearVarianceModel(LaggedModel):
    """The equation of ``GJR``, which is that of ``GARCH`` when it has no gamma (``o = 0``)."""

    targeting: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("targeting", checks.flag("targeting", self.targeting))
        if self.targeting and self.mean_equation.in_mean:
            raise InputError(
                "targeting needs residuals that do not depend on the variance, and an in-mean "
                "term makes them do so. Leave one of the two out."
            )
        if self.targeting and (isinstance(self, IGARCH) or (self.max_persistence or 2) > 1):
            raise InputError(
                f"targeting needs a long-run variance, which {type(self).__name__} lacks at a "
                "persistence of 1 or more. Use GARCH or GJR, with max_persistence at most 1."
            )

    def variance_parameters(self) -> list[Parameter]:
        # A gamma with an alpha beside it may fall to minus that alpha: see ``constraints``.
        gammas = self.block("gamma")[: self.p] + self.block("gamma", 0.0)[self.p :]
        omega = Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN)
        return [omega, *self.block("alpha", 0.0), *gammas, *self.block("beta", 0.0)]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        """Return a grid of starts of unit long-run variance, and one that matches the kurtosis.

        A model without beta has only the grid. The shocks' effect is shared equally between alpha
        and gamma if it has both, and gamma is doubled since it acts on half of the shocks.
        """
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
        """Return e², followed by e² 1(e < 0) if the model has a gamma."""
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
        """Return Σ alpha + Σ beta + E[z² 1(z < 0)] Σ gamma."""
        share = self.distribution.negative_share(params) if self.o else 0.0
        symmetric = self.total(params, "alpha") + self.total(params, "beta")
        return symmetric + share * self.total(params, "gamma")

    def intercept(self, params: Params) -> Array:
        return params["omega"]

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        return self.long_run_level(params, regressor_means)

    def constraints(self, params: Params) -> dict[str, Array]:
        """Add alpha + gamma ≥ 0 at each lag, so that a negative shock cannot lower the variance."""
        pairs = zip(self.names("alpha"), self.names("gamma"), strict=False)
        sums = {f"{alpha} + {gamma} >= 0": params[alpha] + params[gamma] for alpha, gamma in pairs}
        return sums | super().constraints(params)

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.linear(self, params, state, rows)

    def linear_order(self) -> int:
        """Return p for a plain ARCH(p), or raise an ``InputError`` that names the obstacle."""
        if self.o or self.q or self.targeting or isinstance(self, IGARCH):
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
        """Return the moment formulas of a first-order model, and None for any higher order."""
        if max(self.lags) > 1:
            return None
        omega = float(params["omega"] + self.variance_x_term(params, regressor_means))
        slopes = (float(self.total(params, letter)) for letter in ("alpha", "gamma", "beta"))
        return LinearMoments(self.distribution, params, omega, *slopes)

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        return {"finite_kurtosis": self._finite_kurtosis}

    def _finite_kurtosis(self, params: Params) -> dict[str, Array]:
        """Return the labelled quantities that must not be negative for E e⁴ to be finite."""
        lagged = (self.padded(params, x, max(self.lags)) for x in ("alpha", "gamma", "beta"))
        return fourth_moment.conditions(
            self.distribution,
            params,
            fourth_moment.linear_radius(self.distribution, params, *lagged),
        )


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class GJR(LinearVarianceModel):
    """The threshold GARCH model of Glosten, Jagannathan and Runkle.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        σ²[t] = omega + Σ alpha[i] e²[t-i] + Σ gamma[k] 1(e[t-k] < 0) e²[t-k] + Σ beta[j] σ²[t-j]

    The parameters ``omega``, ``alpha[i]`` and ``beta[j]`` are not negative. Each ``gamma[k]`` may
    fall to minus ``alpha[k]``, or to zero at a lag that has no alpha. The persistence is
    Σ alpha + Σ beta + E[z² 1(z < 0)] Σ gamma, with the expectation taken under ``dist``.

    Parameters
    ----------
    p, o, q : int, default 1
        The numbers of lags of alpha, gamma and beta. ``p`` and ``o`` cannot both be zero.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        How the recursion starts: from a weighted mean of the first e², from the mean of all e²,
        from the long-run level, or with this number as the first variance. ``"rugarch"`` gives
        the mean of all e² to the first observations themselves.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.
    targeting : bool, default False
        Whether ``omega`` follows from the sample variance, as in ``GARCH``.

    References
    ----------
    Glosten, L. R., Jagannathan, R. and Runkle, D. E. (1993). On the relation between the expected
    value and the volatility of the nominal excess return on stocks.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.GJR()
    >>> model.parameter_names
    ('mu', 'omega', 'alpha[1]', 'gamma[1]', 'beta[1]')
    >>> jv.fit(model, returns).params.round(2).tolist()
    [-0.07, 0.03, 0.0, 0.15, 0.92]
    """

    p: int = 1
    o: int = 1
    q: int = 1


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class GARCH(LinearVarianceModel):
    """The generalised autoregressive conditional heteroskedasticity model.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        σ²[t] = omega + Σ alpha[i] e²[t-i] + Σ beta[j] σ²[t-j]

    The parameters ``omega``, ``alpha[i]`` and ``beta[j]`` are not negative. The persistence is
    Σ alpha + Σ beta.

    Parameters
    ----------
    p : int, default 1
        The number of lags of alpha, at least 1.
    q : int, default 1
        The number of lags of beta.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        How the recursion starts: from a weighted mean of the first e², from the mean of all e²,
        from the long-run level, or with this number as the first variance. ``"rugarch"`` gives
        the mean of all e² to the first observations themselves.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.
    targeting : bool, default False
        Whether ``omega`` is set so that the long-run variance equals the mean of e², and only the
        other parameters maximise the likelihood. The standard errors allow for the error in that
        mean, and need a finite kurtosis.

    References
    ----------
    Bollerslev, T. (1986). Generalized autoregressive conditional heteroskedasticity.

    Francq, C., Horváth, L. and Zakoïan, J.-M. (2011). Merits and drawbacks of variance targeting in
    GARCH models.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> fit.params.round(3).to_dict()
    {'mu': -0.002, 'omega': 0.033, 'alpha[1]': 0.094, 'beta[1]': 0.896}

    The mean and the distribution add their own parameters, before and after the variance's.

    >>> jv.GARCH(p=2, mean=jv.ARMA(ar=1), dist="t").parameter_names
    ('mu', 'ar[1]', 'omega', 'alpha[1]', 'alpha[2]', 'beta[1]', 'nu')
    """

    p: int = 1
    o: int = field(default=0, init=False)
    q: int = 1

    def from_moments(
        self,
        variance: float,
        kurtosis: float,
        *,
        beta: float | None = None,
        shape: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Solve for the parameters at which the shocks have this variance and kurtosis.

        Two moments determine two parameters, so beta is held. With k = E z⁴, alpha solves the first
        of these equations, and omega the second:

            kurtosis = k + k (k − 1) α² / (1 − β² − 2αβ − k α²),    variance = ω / (1 − α − β)

        At a sample's moments this is the moment-matched start, for ``start`` in ``fit``. The model
        must be GARCH(1,1) or ARCH(1).

        Parameters
        ----------
        variance : float
            E e², in the squared units of the data.
        kurtosis : float
            E e⁴ over the squared variance. It is 3 for the normal distribution, so add 3 to an
            excess kurtosis such as that of pandas or SciPy.
        beta : float, optional
            The value to hold, from 0 to below 1. It is 0.7 by default. ARCH takes none.
        shape : mapping of str to float, optional
            The parameters of ``dist``, such as ``{"nu": 8}``, if it has any.

        Returns
        -------
        dict of float
            ``omega``, ``alpha[1]``, any ``beta[1]`` and the ``shape``, by name.

        Raises
        ------
        InputError
            If the model is of a higher order or integrated, z has no fourth moment, or ``kurtosis``
            is below that of z, which no GARCH process can have.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> model = jv.GARCH()
        >>> start = model.from_moments(returns.var(), returns.kurt() + 3)
        >>> {name: round(value, 3) for name, value in start.items()}
        {'omega': 0.387, 'alpha[1]': 0.191, 'beta[1]': 0.7}
        >>> jv.fit(model, returns, start=start).converged
        True
        """
        if self.p != 1 or self.q > 1 or isinstance(self, IGARCH) or changes_equation(self):
            raise InputError(
                f"from_moments solves the equations of GARCH(1,1) and ARCH(1), not of {self!r}."
            )
        variance = checks.number("variance", variance, positive=True)
        kurtosis = checks.number("kurtosis", kurtosis)
        if beta is not None and not self.q:
            raise InputError(f"beta has no effect on {self!r}, which has none. Leave it out.")
        beta = 0.7 * self.q if beta is None else checks.number("beta", beta)
        if not 0 <= beta < 1:
            raise InputError(f"beta must be at least 0 and below 1; got {beta:g}.")
        dist = self.distribution
        values = named_values.all_within("shape", shape, dist.parameters)
        with jax.enable_x64(True):
            known = {name: jnp.asarray(value) for name, value in values.items()}
            known |= dist.constants(known)
            if not tail_index_of(dist, known) > 4:
                raise InputError("z has no fourth moment at this shape, so no kurtosis is finite.")
            of_errors = float(sum(dist.partial_moments(known, 4.0)))
            if kurtosis < of_errors * (1 - 1e-12):
                raise InputError(
                    f"kurtosis is {kurtosis:.4g}, but the shocks' cannot be below the "
                    f"{of_errors:.4g} of their errors z. If it is an excess kurtosis, add 3."
                )
            alpha = float(match_kurtosis(max(kurtosis - of_errors, 0.0), beta, of_errors))
        slopes = {"alpha[1]": alpha} | dict.fromkeys(self.names("beta"), beta)
        return {"omega": variance * (1 - alpha - beta)} | slopes | values


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class ARCH(GARCH):
    """Engle's autoregressive conditional heteroskedasticity model: GARCH without lagged variances.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        σ²[t] = omega + Σ alpha[i] e²[t-i]

    The parameters ``omega`` and ``alpha[i]`` are not negative. The persistence is Σ alpha. Beside
    the likelihood, ``fit`` offers ``method="linear"`` for this model, and ``"preliminary"`` for
    that estimator's first stage.

    Parameters
    ----------
    p : int, default 1
        The number of lags of alpha, at least 1.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        How the recursion starts: from a weighted mean of the first e², from the mean of all e²,
        from the long-run level, or with this number as the first variance. ``"rugarch"`` gives
        the mean of all e² to the first observations themselves.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.
    targeting : bool, default False
        Whether ``omega`` follows from the sample variance, as in ``GARCH``.

    References
    ----------
    Engle, R. F. (1982). Autoregressive conditional heteroscedasticity with estimates of the
    variance of United Kingdom inflation.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.ARCH(p=2)
    >>> model.parameter_names
    ('mu', 'omega', 'alpha[1]', 'alpha[2]')
    >>> jv.fit(model, returns).params.round(2).tolist()
    [-0.01, 1.7, 0.19, 0.38]
    """

    q: int = field(default=0, init=False)


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class IGARCH(GARCH):
    """The integrated GARCH model, whose alphas and betas sum to one.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        σ²[t] = omega + Σ alpha[i] e²[t-i] + Σ beta[j] σ²[t-j],    Σ alpha + Σ beta = 1

    The parameters ``omega``, ``alpha[i]`` and ``beta[j]`` are not negative. All of them are
    reported, and the restriction enters the standard errors and the information criteria.

    Parameters
    ----------
    p : int, default 1
        The number of lags of alpha, at least 1.
    q : int, default 1
        The number of lags of beta.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z.
    presample : {"backcast", "sample"} or float, default "backcast"
        How the recursion starts: from a weighted mean of the first e², from the mean of all e², or
        with this number as the first variance. There is no long-run variance to start from.
    max_persistence : float, default 1.0
        Only the default is possible.
    targeting : bool, default False
        Only the default is possible, since there is no long-run variance to target.

    References
    ----------
    Engle, R. F. and Bollerslev, T. (1986). Modelling the persistence of conditional variances.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.IGARCH()
    >>> model.parameter_names
    ('mu', 'omega', 'alpha[1]', 'beta[1]')
    >>> jv.fit(model, returns).params.round(3).tolist()
    [-0.002, 0.02, 0.102, 0.898]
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
        """Return starts whose alphas and betas already sum to one."""
        alphas = (0.08, 0.03, 0.25, 0.003, 0.7) if self.q else (1.0,)
        return self.spread([{"omega": a * a, "alpha": a, "beta": 1 - a} for a in alphas])

    def constraints(self, params: Params) -> dict[str, Array]:
        """Return only the mean's constraints, since the persistence is held by ``equalities``."""
        return self.mean_equation.constraints(params)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # A single beta is one less the alphas.
        return super().unidentified(params) if self.q > 1 else ()

    def equalities(self, params: Params) -> dict[str, Array]:
        return {"persistence = 1": jnp.asarray(self.persistence(params) - 1)}

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        return {}
