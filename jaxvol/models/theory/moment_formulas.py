"""Unconditional moments of the shocks, and the conditions under which they exist.

These formulas run on the host, at known parameters.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from jaxvol.array_types import Floats
from jaxvol.errors import InputError
from jaxvol.models.distributions import Distribution, tail_index_of
from jaxvol.models.parameter import Params

# E|z|^a is interpolated for powers this near zero, far from its poles at −1 and beyond 2.
_SMALL_POWER = 0.25
_DEGREE = 16
_MOST_LAGS = 2**19
# A Python loop over so many lags takes a twentieth of the time of importing scipy.signal.
_FEW_LAGS = 2**14
_ROUNDING = 1e-14


class Condition(NamedTuple):
    """A condition for a moment to exist: ``value`` must lie strictly between the two limits.

    ``quantity`` says in words what the value is.
    """

    quantity: str
    value: float
    lower: float
    upper: float

    @property
    def holds(self) -> bool:
        """Whether it is met by more than the rounding error of an estimate that is on a limit."""
        return self.lower + _ROUNDING < self.value < self.upper - _ROUNDING


class MomentFormulas(ABC):
    """The moments of one series' shocks e under their stationary distribution."""

    @abstractmethod
    def conditions(self, order: float) -> list[Condition]:
        """List the conditions under which E|e|^order is finite."""

    @abstractmethod
    def _absolute(self, order: float) -> float:
        """Compute E|e|^order, given that it is finite."""

    @abstractmethod
    def product(self, lag: int) -> float:
        """Compute E e²[t] e²[t-lag] for a positive lag, given that the fourth moment is finite."""

    def absolute(self, order: float) -> float:
        """Compute E|e|^order, which is infinite if one of its conditions fails."""
        finite = all(condition.holds for condition in self.conditions(order))
        return self._absolute(order) if finite else math.inf


class _OneError(MomentFormulas):
    """The formulas of a model that is driven by one error z a step.

    ``dist`` is the distribution of z, and ``params`` has its shape parameters and its constants.
    """

    def __init__(self, dist: Distribution, params: Params) -> None:
        self._dist, self._params = dist, params
        self._tail_index = float(tail_index_of(dist, params))

    def _partial_moments(self, power: float) -> Floats:
        """Compute E[|z|^power; z < 0] and E[|z|^power; z > 0], in an array of shape (2,)."""
        return np.array(self._dist.partial_moments(self._params, float(power)), float)


class LinearMoments(_OneError):
    """The moments of a GARCH or GJR model of order one.

    The equation is σ²[t] = omega + c σ²[t-1], with c = beta + (alpha + gamma 1(z < 0)) z².
    """

    def __init__(
        self,
        dist: Distribution,
        params: Params,
        omega: float,
        alpha: float,
        gamma: float,
        beta: float,
    ) -> None:
        super().__init__(dist, params)
        self._omega, self._slopes, self._beta = omega, np.array([alpha + gamma, alpha]), beta

    def conditions(self, order: float) -> list[Condition]:
        if order % 2:
            raise InputError(f"GARCH has a formula only for even orders; got {order:g}.")
        of_errors = Condition("highest power of |z|", order, -1, self._tail_index)
        half = int(order) // 2
        growth = self._growth(half) if of_errors.holds else math.inf
        return [of_errors, Condition(f"E(αz² + β)^{half}", growth, -math.inf, 1)]

    def _absolute(self, order: float) -> float:
        return (
            float(self._partial_moments(order).sum()) * self._variance_moments(int(order) // 2)[-1]
        )

    def product(self, lag: int) -> float:
        _, second, fourth = self._variance_moments(2)
        first = self._omega * second + self._growth(1, 2) * fourth - second**2
        return second**2 + first * self._growth(1) ** (lag - 1)

    def _growth(self, n: int, extra: int = 0) -> float:
        """Compute E c^n |z|^extra, by the binomial expansion of c^n."""
        return sum(
            math.comb(n, j)
            * self._beta ** (n - j)
            * float(self._slopes**j @ self._partial_moments(2 * j + extra))
            for j in range(n + 1)
        )

    def _variance_moments(self, most: int) -> list[float]:
        """Compute E σ^2n for each n from 0 to ``most``, each from those before it."""
        levels, growth = [1.0], [self._growth(n) for n in range(most + 1)]
        for n in range(1, most + 1):
            terms = (
                math.comb(n, k) * self._omega ** (n - k) * growth[k] * levels[k] for k in range(n)
            )
            levels.append(sum(terms) / (1 - growth[n]))
        return levels


class LogMoments(_OneError):
    """The moments of a model that is linear in logarithms.

    The equation is ln σ² = intercept + Σ alpha ln e² + Σ beta ln σ² + Σ signs 1(e < 0), where
    ``alpha``, ``beta`` and ``signs`` have the coefficients by lag, each of shape (order,).

    Solved backwards, ln e² is a constant plus Σ ψ[i] ln z²[t-i] + Σ χ[i] 1(z[t-i] < 0), with
    ψ[0] = 1. So every moment is a product over lags of moments of z.
    """

    def __init__(
        self,
        dist: Distribution,
        params: Params,
        intercept: float,
        alpha: Floats,
        beta: Floats,
        signs: Floats,
    ) -> None:
        super().__init__(dist, params)
        self._intercept, self._ar = intercept, np.r_[1.0, -(alpha + beta)]
        self._ma = np.array([np.r_[1.0, -beta], np.r_[0.0, signs]])
        self._radius = float(np.abs(np.roots(self._ar)).max(initial=0.0))

    def conditions(self, order: float) -> list[Condition]:
        stable = Condition("largest root of ln σ²", self._radius, -math.inf, 1)
        if not stable.holds:
            return [stable]
        powers = order * self._responses[0]
        return [
            stable,
            Condition("lowest power of |z|", min(powers.min(), 0.0), -1, math.inf),
            Condition("highest power of |z|", powers.max(), -math.inf, self._tail_index),
        ]

    def _absolute(self, order: float) -> float:
        return self._expectation(order, order * self._responses)

    def product(self, lag: int) -> float:
        later, earlier = (np.pad(self._responses, ((0, 0), ends)) for ends in ((0, lag), (lag, 0)))
        return self._expectation(4, 2 * (later + earlier))

    @cached_property
    def _responses(self) -> Floats:
        """The rows ψ and χ, of shape (2, lags), with as many lags as their squares need."""
        lags = min(int(-16 / math.log(max(self._radius, 0.5))), _MOST_LAGS) + 8 * len(self._ar)
        if lags <= _FEW_LAGS:
            return _impulse_responses(self._ma, self._ar, lags)
        from scipy.signal import lfilter

        impulse = np.eye(1, lags)[0]
        return np.array([lfilter(ma, self._ar, impulse) for ma in self._ma])

    @cached_property
    def _near_zero(self) -> list[Chebyshev]:
        """The two partial moments of z as polynomials in the power, for powers near zero."""
        powers = _SMALL_POWER * np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
        sides = np.array([self._partial_moments(power) for power in powers]).T
        ends = [-_SMALL_POWER, _SMALL_POWER]
        return [Chebyshev.fit(powers, side, _DEGREE, ends) for side in sides]

    def _expectation(self, order: float, responses: Floats) -> float:
        """Compute the mean of a product of absolute shocks whose powers add up to ``order``.

        ``responses``, of shape (2, lags), is the sum of each shock's ψ and χ times its power.
        """
        powers, tilts = responses[0], responses[1] / 2
        sides = np.array([side(powers) for side in self._near_zero])
        for i in np.flatnonzero(np.abs(powers) > _SMALL_POWER):
            sides[:, i] = self._partial_moments(powers[i])
        negative, positive = self._near_zero
        mass = negative(0.0) + positive(0.0)
        # The part that is linear in the responses is summed in closed form. What is left is
        # quadratic, and any lags beyond the last decay geometrically.
        slopes = np.array([(negative + positive).deriv()(0.0), negative(0.0) / 2]) / mass
        rest = np.log((sides[0] * np.exp(tilts) + sides[1]) / mass) - slopes @ responses
        linear = order * (self._intercept / 2 + slopes @ self._ma.sum(axis=1)) / self._ar.sum()
        beyond = rest[-1] * self._radius**2 / (1 - self._radius**2)
        with np.errstate(over="ignore"):
            return float(np.exp(linear + rest.sum() + beyond))


def _impulse_responses(ma: Floats, ar: Floats, lags: int) -> Floats:
    """Expand ma(L) / ar(L) in powers of L for each row of ``ma``, with shape (rows, lags).

    ``ma`` has shape (rows, order + 1), and ``ar`` has shape (order + 1,) and starts with 1.
    """
    order, weights = len(ar) - 1, -ar[:0:-1]
    responses = np.zeros((order + lags, len(ma)))
    responses[order : order + ma.shape[1]] = ma.T
    for lag in range(lags):
        responses[order + lag] += weights @ responses[lag : order + lag]
    return responses[order:].T
