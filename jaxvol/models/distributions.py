"""The distributions of the standardised errors. All have mean 0 and variance 1."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.models import normal_scores
from jaxvol.models.elementary import absolute_power, log
from jaxvol.models.inheritance import Formula, is_users_class, keeps_default
from jaxvol.models.parameter import Parameter, Params, Scalar
from jaxvol.models.quadrature import real_line
from jaxvol.models.specification import Specification


class Distribution(Specification, ABC):
    """The base class of distributions of the standardised error z, for a model's ``dist``.

    A subclass writes ``logpdf``, for a density with mean 0 and variance 1, and ``sample`` if it is
    to be simulated. Its moments come by quadrature, unless it overrides them with formulas.

    In every method, ``params`` maps the name of each shape parameter and of each of the
    ``constants`` to an array of shape ().

    Attributes
    ----------
    parameters : tuple of Parameter
        The shape parameters, which are estimated with the model's own. By default there are none.
    start : dict of str to float
        A starting value for each of them.
    kinked : bool
        Whether the log density has a corner or a cusp.
    has_lognormal_tails : bool
        Whether E exp(cz), which EGARCH's forecasts need, is infinite although all moments exist.

    Examples
    --------
    The logistic distribution, scaled to unit variance:

    >>> import jaxvol as jv
    >>> import math
    >>> import jax
    >>> class Logistic(jv.Distribution):
    ...     scale = math.sqrt(3) / math.pi
    ...
    ...     def logpdf(self, params, z):
    ...         return jax.scipy.stats.logistic.logpdf(z, scale=self.scale)
    ...
    ...     def sample(self, params, key, size):
    ...         return self.scale * jax.random.logistic(key, (size,))
    >>> round(float(sum(Logistic().partial_moments({}, 4.0))), 2)  # the kurtosis
    4.2
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(dist=Logistic()), returns)
    >>> fit.params.drop("mu").round(2).to_dict()
    {'omega': 0.03, 'alpha[1]': 0.1, 'beta[1]': 0.9}
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    start: ClassVar[Mapping[str, float]] = {}
    kinked: ClassVar[bool] = False
    has_lognormal_tails: ClassVar[bool] = False

    @classmethod
    def _formula_fallbacks(cls) -> dict[str, Formula]:
        density = "logpdf", "logpdf_of_square"
        by_quadrature = "partial_moments", "partial_log_squares", "negative_share", "mode"
        formulas = {name: Formula(density, getattr(Distribution, name)) for name in by_quadrature}
        if not keeps_default(cls, "sample"):
            formulas["sample"] = Formula(density, _sample_by_inversion)
        if not keeps_default(cls, "tail_index"):
            formulas["tail_index"] = Formula(density, _tail_index_of_density)
        return formulas

    @abstractmethod
    def logpdf(self, params: Params, z: Array) -> Array:
        """Compute the log density at each element of ``z``, which may have any shape."""

    def sample(self, params: Params, key: Array, size: int) -> Array:
        """Draw independent errors, of shape (size,), from the JAX key ``key``."""
        raise InputError(f"dist={self!r} cannot be simulated: define its sample method.")

    def constants(self, params: Params) -> dict[str, Array]:
        """Compute, once for all observations, any costly functions of the shape parameters.

        They join ``params`` under their keys, which must differ from the parameters' names.
        """
        return {}

    def mode(self, params: Params) -> Scalar:
        """Return the point, of shape (), at which quadrature cuts the density, besides at zero."""
        return 0.0

    def tail_index(self, params: Params) -> Array | None:
        """Return the order at which moments cease to exist, of shape (), or None if all exist."""
        return None

    def quadrature(self, params: Params) -> tuple[Array, Array]:
        """Compute nodes z and their log probabilities w, both of shape (nodes,).

        The expectation of g(z) is then approximately Σ exp(w) g(z).
        """
        nodes, weights = real_line(self.mode(params))
        return nodes, weights + jnp.maximum(self.logpdf(params, nodes), -1e30)

    def partial_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        """Compute E[|z|^power; z < 0] and E[|z|^power; z > 0], each of shape ()."""
        nodes, weights = self.quadrature(params)
        terms = jnp.exp(power * log(jnp.maximum(jnp.abs(nodes), 1e-37)) + weights)
        return jnp.where(nodes < 0, terms, 0.0).sum(), jnp.where(nodes > 0, terms, 0.0).sum()

    def partial_log_squares(self, params: Params) -> tuple[Array, Array]:
        """Compute E[ln z²; z < 0] and E[ln z²; z > 0], each of shape ()."""
        nodes, weights = self.quadrature(params)
        terms = 2 * log(jnp.maximum(jnp.abs(nodes), 1e-37)) * jnp.exp(weights)
        return jnp.where(nodes < 0, terms, 0.0).sum(), jnp.where(nodes > 0, terms, 0.0).sum()

    def negative_share(self, params: Params) -> Scalar:
        """Compute E[z²; z < 0], of shape (): the share of the variance due to negative errors."""
        negative, positive = self.partial_moments(params, 2.0)
        return negative / (negative + positive)


class _Symmetric(Distribution):
    """A symmetric distribution whose absolute moments have a closed form."""

    @abstractmethod
    def log_moment(self, params: Params, power: Scalar) -> Array:
        """Compute ln E|z|^power, of shape ()."""

    def partial_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        half = 0.5 * jnp.exp(self.log_moment(params, power))
        return half, half

    def partial_log_squares(self, params: Params) -> tuple[Array, Array]:
        # The slope of ln E|z|^power at zero is E ln |z|, which is half of E ln z².
        half: Array = jax.jvp(lambda power: self.log_moment(params, power), (0.0,), (1.0,))[1]
        return half, half

    def negative_share(self, params: Params) -> Scalar:
        return 0.5


class OfSquare(_Symmetric):
    """A distribution whose density is smooth in z², which spares the filter a square root."""

    @abstractmethod
    def logpdf_of_square(self, params: Params, square: Array) -> Array:
        """Compute the log density of z from each element of ``square``, which is z²."""

    def logpdf(self, params: Params, z: Array) -> Array:
        return self.logpdf_of_square(params, z**2)


class Normal(OfSquare):
    """The standard normal distribution: ``dist="normal"``."""

    def logpdf_of_square(self, params: Params, square: Array) -> Array:
        return -0.5 * (square + math.log(2 * math.pi))

    def sample(self, params: Params, key: Array, size: int) -> Array:
        return jax.random.normal(key, (size,))

    def log_moment(self, params: Params, power: Scalar) -> Array:
        return power / 2 * math.log(2) + gammaln((power + 1) / 2) - 0.5 * math.log(math.pi)


class StudentT(OfSquare):
    """Student's t with ``nu`` degrees of freedom, scaled to unit variance: ``dist="t"``."""

    parameters = (Parameter("nu", 2.05, 500.0, reciprocal=True),)
    start: ClassVar[Mapping[str, float]] = {"nu": 7.0}

    def constants(self, params: Params) -> dict[str, Array]:
        return {"t.peak": _t_log_peak(params["nu"]), "t.spread": 1 / (params["nu"] - 2)}

    def logpdf_of_square(self, params: Params, square: Array) -> Array:
        return params["t.peak"] - 0.5 * (params["nu"] + 1) * log(1 + square * params["t.spread"])

    def sample(self, params: Params, key: Array, size: int) -> Array:
        return _t_sample(params["nu"], key, size)

    def tail_index(self, params: Params) -> Array:
        return params["nu"]

    def log_moment(self, params: Params, power: Scalar) -> Array:
        nu = params["nu"]
        # Past the limit of existence the moment stays huge but finite, for the solver's sake.
        slack = jnp.maximum(nu - power, 1e-8)
        gammas = gammaln((power + 1) / 2) + gammaln(slack / 2) - gammaln(nu / 2)
        return power / 2 * jnp.log(nu - 2) + gammas - 0.5 * math.log(math.pi)


class SkewT(Distribution):
    """Hansen's skewed t, with ``eta`` degrees of freedom and skew ``lambda``: ``dist="skewt"``.

    With a = 4λc(η − 2)/(η − 1), b² = 1 + 3λ² − a² and c the peak of the unit-variance t, the
    density is b times that t's at (bz + a)/(1 ∓ λ), with the minus sign left of the mode −a/b.

    References
    ----------
    Hansen, B. E. (1994). Autoregressive conditional density estimation.
    """

    parameters = (
        Parameter("eta", 2.05, 500.0, reciprocal=True),
        Parameter("lambda", -1.0, 1.0, margin=1e-6),
    )
    start: ClassVar[Mapping[str, float]] = {"eta": 7.0, "lambda": 0.0}

    def constants(self, params: Params) -> dict[str, Array]:
        eta, skew = params["eta"], params["lambda"]
        peak = _t_log_peak(eta)
        a = 4 * skew * jnp.exp(peak) * (eta - 2) / (eta - 1)
        b = jnp.sqrt(1 + 3 * skew**2 - a**2)
        return {
            "skewt.a": a,
            "skewt.b": b,
            "skewt.peak": peak + jnp.log(b),
            "skewt.left": 1 / ((eta - 2) * (1 - skew) ** 2),
            "skewt.right": 1 / ((eta - 2) * (1 + skew) ** 2),
        }

    def logpdf(self, params: Params, z: Array) -> Array:
        u = params["skewt.b"] * z + params["skewt.a"]
        spread = jnp.where(u < 0, params["skewt.left"], params["skewt.right"])
        return params["skewt.peak"] - 0.5 * (params["eta"] + 1) * log(1 + u**2 * spread)

    def sample(self, params: Params, key: Array, size: int) -> Array:
        for_size, for_side = jax.random.split(key)
        skew = params["lambda"]
        left = jax.random.uniform(for_side, (size,)) < (1 - skew) / 2
        u = jnp.abs(_t_sample(params["eta"], for_size, size)) * jnp.where(left, skew - 1, skew + 1)
        return (u - params["skewt.a"]) / params["skewt.b"]

    def mode(self, params: Params) -> Scalar:
        return -params["skewt.a"] / params["skewt.b"]

    def tail_index(self, params: Params) -> Array:
        return params["eta"]


class FernandezSteel(SkewT):
    """The skewed t in the parameters of Fernández and Steel: ``nu``, and ``xi`` above zero.

    It is ``SkewT`` with eta = nu and lambda = (xi² − 1) / (xi² + 1).
    """

    parameters = (*StudentT.parameters, Parameter("xi", 0.01, 100.0))
    start: ClassVar[Mapping[str, float]] = {"nu": 7.0, "xi": 1.0}

    def constants(self, params: Params) -> dict[str, Array]:
        square = params["xi"] ** 2
        hansens = {"eta": params["nu"], "lambda": (square - 1) / (square + 1)}
        return hansens | super().constants(hansens)


class JohnsonSU(Distribution):
    """Johnson's SU, with the ``skew`` and ``shape`` of the R package rugarch: ``dist="jsu"``.

    z is sinh((N + skew) / shape) for a standard normal N, shifted and scaled. A negative skew
    lengthens the left tail, and a larger shape brings both nearer to the normal's.

    References
    ----------
    Johnson, N. L. (1949). Systems of frequency curves generated by methods of translation.
    """

    parameters = (
        Parameter("skew", -20.0, 20.0, loose=1.0),
        Parameter("shape", 0.2, 50.0, reciprocal=True),
    )
    start: ClassVar[Mapping[str, float]] = {"skew": 0.0, "shape": 2.0}
    has_lognormal_tails = True

    def constants(self, params: Params) -> dict[str, Array]:
        tilt, spread = params["skew"] / params["shape"], params["shape"] ** -2
        scale = jnp.sqrt(jnp.expm1(spread) * (jnp.exp(spread) * jnp.cosh(2 * tilt) + 1) / 2)
        return {
            "jsu.mean": jnp.exp(spread / 2) * jnp.sinh(tilt),
            "jsu.scale": scale,
            "jsu.peak": jnp.log(params["shape"] * scale / math.sqrt(2 * math.pi)),
        }

    def logpdf(self, params: Params, z: Array) -> Array:
        u = params["jsu.scale"] * z + params["jsu.mean"]
        side, root = jnp.where(u < 0, -1.0, 1.0), jnp.sqrt(1 + u**2)
        normal = params["shape"] * side * log(side * u + root) - params["skew"]
        return params["jsu.peak"] - log(root) - normal**2 / 2

    def sample(self, params: Params, key: Array, size: int) -> Array:
        u = jnp.sinh((jax.random.normal(key, (size,)) + params["skew"]) / params["shape"])
        return (u - params["jsu.mean"]) / params["jsu.scale"]

    def mode(self, params: Params) -> Scalar:
        # The mass gathers here as the shape falls.
        return -params["jsu.mean"] / params["jsu.scale"]


class GED(_Symmetric):
    """The generalised error distribution with shape ``nu``, where 2 is normal: ``dist="ged"``."""

    parameters = (Parameter("nu", 1.01, 500.0, reciprocal=True),)
    start: ClassVar[Mapping[str, float]] = {"nu": 1.5}
    kinked = True

    def constants(self, params: Params) -> dict[str, Array]:
        nu = params["nu"]
        log_rate = 0.5 * (gammaln(3 / nu) - gammaln(1 / nu))
        peak = jnp.log(nu / 2) + log_rate - gammaln(1 / nu)
        return {"ged.rate": jnp.exp(log_rate), "ged.peak": peak}

    def logpdf(self, params: Params, z: Array) -> Array:
        return params["ged.peak"] - absolute_power(z * params["ged.rate"], params["nu"])

    def sample(self, params: Params, key: Array, size: int) -> Array:
        # A uniform scale mixture, which does not underflow for large shapes as Gamma(1/nu) does.
        for_width, for_place = jax.random.split(key)
        nu = params["nu"]
        width = jax.random.gamma(for_width, 1 + 1 / nu, (size,)) ** (1 / nu)
        return width * jax.random.uniform(for_place, (size,), minval=-1.0) / params["ged.rate"]

    def log_moment(self, params: Params, power: Scalar) -> Array:
        nu = params["nu"]
        return gammaln((power + 1) / nu) - gammaln(1 / nu) - power * jnp.log(params["ged.rate"])


class Empirical(Distribution):
    """The distribution of a fit's standardised residuals, for a method that assumes no density.

    ``residuals`` has shape (nobs,), and is rescaled to a mean square of 1.
    """

    def __init__(self, residuals: Floats | Array) -> None:
        # As bytes, the values can be hashed and compared like any other specification's.
        self.data: bytes = np.asarray(residuals / np.sqrt(np.mean(residuals**2)), float).tobytes()

    def __repr__(self) -> str:
        return f"<{len(np.frombuffer(self.data)):,} standardised residuals>"

    def logpdf(self, params: Params, z: Array) -> Array:
        raise InputError("The distribution of the residuals has no density. Choose another dist.")

    def sample(self, params: Params, key: Array, size: int) -> Array:
        return jax.random.choice(key, np.frombuffer(self.data), (size,))

    def quadrature(self, params: Params) -> tuple[Array, Array]:
        z = jnp.asarray(np.frombuffer(self.data))
        return z, jnp.full(len(z), -math.log(len(z)))

    def partial_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        z = np.frombuffer(self.data)
        terms = np.abs(z) ** power / len(z)
        return float(terms[z < 0].sum()), float(terms[z > 0].sum())


# The released name of the base class.
Description = Specification

BY_NAME: dict[str, Distribution] = {
    "normal": Normal(),
    "t": StudentT(),
    "skewt": SkewT(),
    "ged": GED(),
    "jsu": JohnsonSU(),
}


def tail_index_of(dist: Distribution, params: Params) -> Scalar:
    """Find the order at which moments cease to exist, of shape (), or infinity if all exist.

    If a user's distribution does not state it, it is read from the tails of the density.
    """
    if (index := dist.tail_index(params)) is not None:
        return index
    return _tail_index_of_density(dist, params) if is_users_class(type(dist)) else math.inf


def _tail_index_of_density(dist: Distribution, params: Params) -> Array:
    """Find the k for which the heavier tail falls like |z|^(−k−1); infinity if it falls faster."""
    far = float(np.finfo(jnp.result_type(float)).max) ** 0.1
    near, further = (dist.logpdf(params, jnp.array([-x, x])) for x in (far, 2 * far))
    index = jnp.nan_to_num((near - further) / math.log(2) - 1, nan=jnp.inf).min()
    return jnp.where(index < 1000, index, jnp.inf)


def _sample_by_inversion(dist: Distribution, params: Params, key: Array, size: int) -> Array:
    """Draw errors of shape (size,) from the density alone, through a table of its quantiles."""
    quantiles = normal_scores.quantiles(lambda z: dist.logpdf(params, z))
    return normal_scores.from_scores(quantiles, jax.random.normal(key, (size,)))


def _t_log_peak(nu: Array) -> Array:
    """Compute the log density at zero of the unit-variance t with ``nu`` degrees of freedom."""
    return gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(math.pi * (nu - 2))


def _t_sample(nu: Array, key: Array, size: int) -> Array:
    """Draw errors of shape (size,) from the unit-variance t with ``nu`` degrees of freedom."""
    # One coordinate of a spherical bivariate t, whose radius inverts in closed form.
    radial, angle = jax.random.uniform(key, (size, 2)).T
    square = (nu - 2) * jnp.expm1(-2 / nu * log(1 - radial))
    # In float32 a draw of exactly zero does occur, and there the root's slope is infinite.
    radius = jnp.sqrt(jnp.where(radial > 0, square, jax.lax.stop_gradient(square)))
    return radius * jnp.cos(2 * math.pi * angle)
