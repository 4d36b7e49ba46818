"""Error distributions. All have mean 0 and variance 1."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxvol.errors import InputError
from jaxvol.models import normal_scores
from jaxvol.models.elementary import absolute_power, log
from jaxvol.models.inheritance import Formula, is_users_class, keeps_default
from jaxvol.models.parameter import Parameter, Params, Scalar
from jaxvol.models.quadrature import real_line
from jaxvol.models.specification import Specification


class Distribution(Specification, ABC):
    """The law of the standardised error z, with mean 0 and variance 1.

    A subclass needs ``logpdf``, and ``sample`` to simulate. Moments come by quadrature.

    Attributes:
        parameters: Its shape parameters.
        start: A starting value for each.
        kinked: Whether the log density has a corner or a cusp.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    start: ClassVar[Mapping[str, float]] = {}
    kinked: ClassVar[bool] = False

    @classmethod
    def _formulas(cls) -> dict[str, Formula]:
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
        """The log density, element by element. ``params`` includes ``constants``."""

    def sample(self, params: Params, key: Array, size: int) -> Array:
        """``size`` independent draws."""
        raise InputError(f"dist={self!r} cannot be simulated: define its sample method.")

    def constants(self, params: Params) -> dict[str, Array]:
        """Functions of the parameters alone, computed once for all observations."""
        return {}

    def mode(self, params: Params) -> Scalar:
        """Where quadrature should cut the density, besides at zero."""
        return 0.0

    def tail_index(self, params: Params) -> Array | None:
        """The order at which moments cease to exist, or None if all do."""
        return None

    def quadrature(self, params: Params) -> tuple[Array, Array]:
        """Nodes and log probabilities for expectations under this law."""
        nodes, weights = real_line(self.mode(params))
        return nodes, weights + jnp.maximum(self.logpdf(params, nodes), -1e30)

    def partial_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        """E[|z|^power; z < 0] and E[|z|^power; z > 0]."""
        nodes, weights = self.quadrature(params)
        terms = jnp.exp(power * log(jnp.maximum(jnp.abs(nodes), 1e-37)) + weights)
        return jnp.where(nodes < 0, terms, 0.0).sum(), jnp.where(nodes > 0, terms, 0.0).sum()

    def partial_log_squares(self, params: Params) -> tuple[Array, Array]:
        """E[ln z²; z < 0] and E[ln z²; z > 0]."""
        nodes, weights = self.quadrature(params)
        terms = 2 * log(jnp.maximum(jnp.abs(nodes), 1e-37)) * jnp.exp(weights)
        return jnp.where(nodes < 0, terms, 0.0).sum(), jnp.where(nodes > 0, terms, 0.0).sum()

    def negative_share(self, params: Params) -> Scalar:
        """E[z²; z < 0], the part of the variance that bad news brings."""
        negative, positive = self.partial_moments(params, 2.0)
        return negative / (negative + positive)


class _Symmetric(Distribution):
    """A symmetric law whose absolute moments have a closed form."""

    @abstractmethod
    def log_moment(self, params: Params, power: Scalar) -> Array:
        """ln E|z|^power."""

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
    """A law whose density is smooth in z², which a filter has without taking a root."""

    @abstractmethod
    def logpdf_of_square(self, params: Params, square: Array) -> Array:
        """The log density of z, given z²."""

    def logpdf(self, params: Params, z: Array) -> Array:
        return self.logpdf_of_square(params, z**2)


class Normal(OfSquare):
    """The standard normal law: ``dist="normal"``."""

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
        room = jnp.maximum(nu - power, 1e-8)
        gammas = gammaln((power + 1) / 2) + gammaln(room / 2) - gammaln(nu / 2)
        return power / 2 * jnp.log(nu - 2) + gammas - 0.5 * math.log(math.pi)


class SkewT(Distribution):
    """Hansen's skewed t, with ``eta`` degrees of freedom and skew ``lambda``: ``dist="skewt"``.

    With a = 4λc(η − 2)/(η − 1), b² = 1 + 3λ² − a² and c the peak of the unit-variance t, the
    density is b times that t's at (bz + a)/(1 ∓ λ), with the minus sign left of the mode −a/b.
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


class GED(_Symmetric):
    """The generalised error law with shape ``nu``, where 2 is normal: ``dist="ged"``."""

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
    """The law of a fit's standardised residuals, for a method that assumes none."""

    def __init__(self, residuals: Any) -> None:
        # As bytes, the values can be hashed and compared like any other description.
        self.data: bytes = np.asarray(residuals / np.sqrt(np.mean(residuals**2)), float).tobytes()

    def __repr__(self) -> str:
        return f"<{len(np.frombuffer(self.data)):,} standardised residuals>"

    def logpdf(self, params: Params, z: Array) -> Array:
        raise InputError("The law of the residuals has no density. Choose another dist.")

    def sample(self, params: Params, key: Array, size: int) -> Array:
        return jax.random.choice(key, np.frombuffer(self.data), (size,))

    def quadrature(self, params: Params) -> tuple[Array, Array]:
        z = jnp.asarray(np.frombuffer(self.data))
        return z, jnp.full(len(z), -math.log(len(z)))

    def partial_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        z = np.frombuffer(self.data)
        terms = np.abs(z) ** power / len(z)
        return float(terms[z < 0].sum()), float(terms[z > 0].sum())


BY_NAME: dict[str, Distribution] = {
    "normal": Normal(),
    "t": StudentT(),
    "skewt": SkewT(),
    "ged": GED(),
}


def tail_index_of(dist: Distribution, params: Params) -> Scalar:
    """The order at which moments cease to exist, or infinity, even if a user's law does not say."""
    if (index := dist.tail_index(params)) is not None:
        return index
    return _tail_index_of_density(dist, params) if is_users_class(type(dist)) else math.inf


def _tail_index_of_density(dist: Distribution, params: Params) -> Array:
    """The k for which the heavier tail falls like |z|^(−k−1); infinite if it falls faster."""
    far = float(np.finfo(jnp.result_type(float)).max) ** 0.1
    near, further = (dist.logpdf(params, jnp.array([-x, x])) for x in (far, 2 * far))
    index = jnp.nan_to_num((near - further) / math.log(2) - 1, nan=jnp.inf).min()
    return jnp.where(index < 1000, index, jnp.inf)


def _sample_by_inversion(dist: Distribution, params: Params, key: Array, size: int) -> Array:
    quantiles = normal_scores.quantiles(lambda z: dist.logpdf(params, z))
    return normal_scores.from_scores(quantiles, jax.random.normal(key, (size,)))


def _t_log_peak(nu: Array) -> Array:
    return gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(math.pi * (nu - 2))


def _t_sample(nu: Array, key: Array, size: int) -> Array:
    # One coordinate of a spherical bivariate t, whose radius inverts in closed form.
    radial, angle = jax.random.uniform(key, (size, 2)).T
    radius = jnp.sqrt((nu - 2) * jnp.expm1(-2 / nu * log(1 - radial)))
    return radius * jnp.cos(2 * math.pi * angle)
