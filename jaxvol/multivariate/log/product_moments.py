"""The moments of one series in a multivariate log model, as products over the lags.

Solved backwards, series m has ln e²[t] = c + Σ ψ[i]′ ln z²[t-i] from i = 0, where ψ[0] picks its
own error. The vectors z are independent over time, so

    E|e|^s = exp(s c / 2) Π E[ |z₁|^(s ψ[i]₁) ⋯ |zₙ|^(s ψ[i]ₙ) ]

That is Proposition 2 of Sucarrat, Grønneberg and Escribano (2013), with the factor i = 0 that it
leaves out. Each factor is the product of the errors' own moments, times a ratio for their
dependence. Only that ratio is a mean over a sample of z.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.models.theory.moment_formulas import Condition, MomentFormulas

# The limits on a power series' degree and on its terms, and the error allowed to it at one lag.
_HIGHEST_DEGREE, _MOST_TERMS, _TOLERANCE = 20, 1500, 1e-9
# The most numbers in a block of lags or of terms, by rows of the sample.
_BLOCK = 2**20


class LogSample:
    """Rows of errors z, of shape (rows, n) and without zeros, and the means of their powers.

    A persistent model has thousands of lags with small powers a. For those, the mean of Π |z|^a is
    a power series in a, whose coefficients are the sample moments of ln |z|. The term of degree d
    is about (Σ |a|)^d, since ln |z| has an exponential lower tail.
    """

    def __init__(self, z: Floats) -> None:
        logs, count = np.log(np.abs(z)), z.shape[1]
        self.mean = logs.mean(axis=0)
        self._logs = logs - self.mean
        degrees = range(2, _HIGHEST_DEGREE + 1)
        degree = 1 + sum(math.comb(count + d, d) <= _MOST_TERMS for d in degrees)
        self._largest_power = _TOLERANCE ** (1 / (degree + 1))
        self._steps = list(_monomials(count, degree))
        self._coefficients = [np.zeros(len(step.parent)) for step in self._steps]
        for block in np.array_split(self._logs, 1 + len(z) * len(self._steps[-1].parent) // _BLOCK):
            terms = np.ones((1, len(block)))
            for step, total in zip(self._steps, self._coefficients, strict=True):
                terms = terms[step.parent] * block.T[step.variable]
                total += terms.sum(axis=1) / (len(z) * step.factorial)

    def log_moments(self, powers: Floats) -> Floats:
        """Compute ln mean Π |z|^power for each row of ``powers``, of shape (lags, n)."""
        small = np.abs(powers).sum(axis=1) <= self._largest_power
        found, large = np.zeros(len(powers)), np.flatnonzero(~small)
        found[small] = np.log1p(self._series(powers[small]))
        for lags in np.array_split(large, 1 + len(large) * len(self._logs) // _BLOCK):
            exponents = powers[lags] @ self._logs.T
            highest = exponents.max(axis=1, keepdims=True)
            exponents -= highest
            found[lags] = highest[:, 0] + np.log(np.exp(exponents, out=exponents).mean(axis=1))
        return np.asarray(found + powers @ self.mean)

    def _series(self, powers: Floats) -> Floats:
        """Sum the power series without its leading 1, for each row of ``powers``."""
        size, total = np.abs(powers).sum(axis=1), np.zeros(len(powers))
        lags, terms = np.arange(len(powers)), np.ones((1, len(powers)))
        for degree, (step, means) in enumerate(
            zip(self._steps, self._coefficients, strict=True), 1
        ):
            # Most lags need only the first few degrees.
            needed = size[lags] ** degree > _TOLERANCE / (1 + len(powers))
            lags = lags[needed]
            terms = terms[:, needed][step.parent] * powers[lags].T[step.variable]
            total[lags] += means @ terms
        return total


class _Monomials(NamedTuple):
    """All the monomials of one degree, with one entry each in three vectors.

    Each is the monomial at position ``parent`` of the degree before, times the numbered
    ``variable``. ``factorial`` is the product of the factorials of its exponents.
    """

    parent: Positions
    variable: Positions
    factorial: Floats


def _monomials(count: int, highest: int) -> Iterator[_Monomials]:
    """Yield the monomials in ``count`` variables of each degree from 1 to ``highest``."""
    exponents, last = np.zeros((1, count), int), np.zeros(1, int)
    factorials = np.cumprod(np.r_[1.0, 1 : highest + 1])
    for _ in range(highest):
        # Variables are taken in rising order, so that no monomial comes twice.
        parent, last = np.nonzero(last[:, None] <= np.arange(count))
        exponents = exponents[parent] + np.eye(count, dtype=int)[last]
        yield _Monomials(parent, last, factorials[exponents].prod(axis=1))


class Margin(NamedTuple):
    """One series' error distribution.

    Attributes
    ----------
    log_moments
        Gives ln E|z|^c for each c of a vector.
    elnz2, tail_index
        E ln z², and the power at which the moments cease to exist.
    """

    log_moments: Callable[[Floats], Floats]
    elnz2: float
    tail_index: float


class JointErrors:
    """The distribution of n errors with these ``margins``, and the dependence of a sample ``z``."""

    def __init__(self, margins: Sequence[Margin], z: Floats) -> None:
        self.elnz2 = np.array([margin.elnz2 for margin in margins])
        self.tail_indices = np.array([margin.tail_index for margin in margins])
        self._margins, self._together = margins, LogSample(z)
        self._apart = [LogSample(column[:, None]) for column in z.T]

    def log_product(self, powers: Floats) -> float:
        """Sum ln E Π |z|^power over the rows of ``powers``, of shape (lags, n)."""
        joint = powers[np.count_nonzero(powers, axis=1) > 1]
        total = self._together.log_moments(joint).sum()
        for k in np.flatnonzero(powers.any(axis=0)).tolist():
            total += self._margins[k].log_moments(powers[:, k]).sum()
            total -= self._apart[k].log_moments(joint[:, [k]]).sum()
        return float(total)


class ProductMoments(MomentFormulas):
    """The moments of one series' shocks.

    Parameters
    ----------
    errors
        The joint distribution of z.
    responses
        ψ[0], ψ[1] and so on until they have died away, of shape (lags, n).
    mean
        E ln e².
    radius
        The spectral radius of the equations. The two before are not read unless it is below 1.
    """

    def __init__(self, errors: JointErrors, responses: Floats, mean: float, radius: float) -> None:
        self._errors, self._responses, self._radius = errors, responses, radius
        # This is c, and makes up for the mean effect of any lags beyond the last.
        self._constant = mean - float(responses.sum(axis=0) @ errors.elnz2)

    def conditions(self, order: float) -> list[Condition]:
        stable = Condition("largest root of ln σ²", self._radius, -math.inf, 1)
        if not stable.holds:
            return [stable]
        powers = order * self._responses
        shares = np.maximum(powers, 0) / self._errors.tail_indices
        return [
            stable,
            Condition("lowest power of |z|", min(powers.min(), 0.0), -1, math.inf),
            Condition("highest power over its tail index", shares.max(), -math.inf, 1),
            # By Hölder's inequality this suffices, whatever the dependence.
            Condition("highest sum of those at one lag", shares.sum(axis=1).max(), -math.inf, 1),
        ]

    def absolute(self, order: float) -> float:
        """Compute E|e|^order: infinite if it does not exist, and NaN if that is not known."""
        holds = [condition.holds for condition in self.conditions(order)]
        return math.nan if holds == [True, True, True, False] else super().absolute(order)

    def _absolute(self, order: float) -> float:
        return self._expectation(order, order * self._responses)

    def product(self, lag: int) -> float:
        later, earlier = (np.pad(self._responses, (ends, (0, 0))) for ends in ((0, lag), (lag, 0)))
        return self._expectation(4, 2 * (later + earlier))

    def _expectation(self, order: float, powers: Floats) -> float:
        """Compute the mean of a product of absolute shocks whose powers add up to ``order``.

        ``powers``, of shape (lags, n), is the sum of each shock's ψ times its power.
        """
        with np.errstate(over="ignore"):
            return float(np.exp(order * self._constant / 2 + self._errors.log_product(powers)))
