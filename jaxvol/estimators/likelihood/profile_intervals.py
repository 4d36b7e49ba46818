"""The ends of profile-likelihood intervals.

An end is where the likelihood ratio against the maximum reaches the quantile of χ²(1). The root of
that ratio is nearly linear in the distance from the estimate, so a few rounds of interpolation find
it. Each round solves one point for every open end, as one batch. An end that seems found is tried
once more from all the model's starts, since a point that misses its maximum would cut it short.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.likelihood.profile_points import Profile
from jaxvol.runtime.devices import precision
from jaxvol.solver.status import LAST_CERTIFIED, Status

# How near its quantile the root of the ratio must be, and how narrow a bracket counts as a point.
_TOLERANCE = 1e-5
_NARROW = 1e-5
# Without a bracket, each round goes at most so many times further.
_GROWTH = 5.0
# An interval has no end if its coordinate reaches this many times the larger of 1 and the estimate.
_FAR = 100.0
# A model can break down at the very end of a range. A point this share of the way short then
# stands for it.
_BESIDE_EDGE = 1e-3
_MOST_ROUNDS = 60


class Intervals(NamedTuple):
    """Profile intervals, with what qualifies them.

    Attributes
    ----------
    ends
        The lower and the upper end of each parameter, of shape (k, 2), and NaN if not wanted.
    doubtful
        The positions of the parameters with an end that rests on an uncertified point.
    gain
        By how much the highest point lies above the fit's own log-likelihood.
    """

    ends: Floats
    doubtful: list[int]
    gain: float


class _Point(NamedTuple):
    """A solved point.

    Attributes
    ----------
    distance, excess
        How far it lies from the estimate, and the root of its ratio less the quantile. That is
        infinite where no parameters are feasible or have a finite likelihood.
    x
        Its coordinates, of shape (k,).
    is_sure, is_thorough
        Whether it is certified or infeasible, and whether it was searched for from all starts.
    """

    distance: float
    excess: float
    x: Floats
    is_sure: bool = True
    is_thorough: bool = True


@dataclass
class _End:
    """The search for one end of one parameter's interval.

    Attributes
    ----------
    position, sign
        The parameter, and the direction in which its coordinate moves.
    tangent
        How all the coordinates move with the distance, near the estimate, of shape (k,).
    first, edge, reach
        The distances of the first trial, of the end of the range, and of the furthest trial.
    points
        The estimate itself, and the points that have been solved, in the order of solving.
    """

    position: int
    sign: int
    tangent: Floats
    first: float
    edge: float
    reach: float
    points: list[_Point] = field(default_factory=list)

    @property
    def inner(self) -> _Point:
        """The furthest point that lies in the interval."""
        return max((p for p in self.points if p.excess <= 0), key=lambda p: p.distance)

    @property
    def outer(self) -> _Point | None:
        """The nearest point beyond ``inner``, if there is one."""
        beyond = [p for p in self.points if p.distance > self.inner.distance]
        return min(beyond, key=lambda p: p.distance, default=None)

    def found(self) -> _Point | None:
        """Return the point at which the interval ends, or None if none is known yet."""
        inner, outer = self.inner, self.outer
        if inner.distance >= self.reach or inner.excess > -_TOLERANCE:
            return inner
        if outer is None:
            return None
        is_narrow = outer.distance - inner.distance <= _NARROW * max(outer.distance, self.first)
        return outer if outer.excess < _TOLERANCE or is_narrow else None

    def trial(self) -> tuple[float, bool] | None:
        """Return the next distance and whether to search thoroughly there, or None if done."""
        if (end := self.found()) is not None:
            # A higher maximum could take no point out of the interval.
            is_whole_range = end.distance >= self.reach and end.excess <= 0
            return None if end.is_thorough or is_whole_range else (end.distance, True)
        inner, outer = self.inner, self.outer
        if outer is not None and not outer.is_thorough and not outer.is_sure:
            return outer.distance, True
        guess = self._secant()
        if outer is None:
            furthest = _GROWTH * inner.distance
            guess = guess if inner.distance < guess < furthest else furthest
            return min(guess or self.first, self.reach), False
        is_slow = len(self.points) > 8 and len(self.points) % 2
        if is_slow or not inner.distance < guess < outer.distance:
            guess = (inner.distance + outer.distance) / 2
        return guess, False

    def starts(self, distance: float) -> Floats:
        """Return starting coordinates for a point at this distance, of shape (4, k)."""
        centre = self.points[0].x
        solved = [p for p in self.points[1:] if math.isfinite(p.excess)]
        near = min(solved, key=lambda p: abs(p.distance - distance), default=self.points[0])
        along = centre + distance * self.tangent
        beyond = centre + (near.x - centre) * distance / near.distance if near.distance else along
        starts = np.array([beyond, along, near.x, centre])
        starts[:, self.position] = centre[self.position] + self.sign * distance
        return starts

    def add(self, point: _Point) -> None:
        """Record a point. One that proves higher than before discredits the others beyond it."""
        if point.distance == self.edge == self.reach and point.excess > 0:
            self.reach = (1 - _BESIDE_EDGE) * self.edge
            return
        earlier = [p for p in self.points[1:] if p.distance == point.distance]
        is_higher = any(point.excess < p.excess - _TOLERANCE for p in earlier)
        self.points[1:] = [
            p
            for p in self.points[1:]
            if p.distance != point.distance and (p.is_thorough or p.excess <= 0 or not is_higher)
        ]
        self.points.append(point)

    def _secant(self) -> float:
        """Return where the line through the last two finite points meets the quantile, or NaN."""
        finite = [p for p in self.points if math.isfinite(p.excess)]
        if len(finite) < 2 or finite[-1].excess == finite[-2].excess:
            return math.nan
        a, b = finite[-2:]
        return b.distance - b.excess * (b.distance - a.distance) / (b.excess - a.excess)


def intervals(state: FittedState, wanted: Positions, alpha: float) -> Intervals:
    """Find the 1 − ``alpha`` intervals of the free parameters that ``wanted`` numbers."""
    quantile, top = -NormalDist().inv_cdf(alpha / 2), float(state.solution.loglik[0])
    of_params = state.covariances[0]
    with precision(), np.errstate(all="ignore"):
        profile = Profile(state)
        covariance = profile.covariance(of_params)
        ends = [_begin(profile, covariance, quantile, i, sign) for i in wanted for sign in (-1, 1)]
        highest = top
        for _ in range(_MOST_ROUNDS):
            trials = [(end, *trial) for end in ends if (trial := end.trial())]
            if not trials:
                break
            # The thorough searches wait for one another, and so make one batch too.
            thorough = all(is_thorough for _, _, is_thorough in trials)
            batch = [(end, distance) for end, distance, kind in trials if kind == thorough]
            starts = np.stack([end.starts(distance) for end, distance in batch], axis=1)
            held = np.array([end.position for end, _ in batch])
            found = profile.solve(
                held, np.clip(starts, profile.lower, profile.upper), thorough=thorough
            )
            loglik = np.where(found.lacks_estimate, -np.inf, found.loglik)
            highest = max([highest, *loglik[found.converged]])
            excess = np.sqrt(2 * np.maximum(top - loglik, 0.0)) - quantile
            is_sure = (found.status <= LAST_CERTIFIED) | (found.status == Status.INFEASIBLE)
            is_sure, x = is_sure | (excess <= 0), profile.coordinates(found.theta)
            for i, (end, distance) in enumerate(batch):
                end.add(_Point(distance, float(excess[i]), x[i], bool(is_sure[i]), thorough))
        return _gathered(state, profile, ends, highest - top)


def _begin(profile: Profile, covariance: Floats, quantile: float, position: int, sign: int) -> _End:
    """Set up the search for one end. Its first trial is that of the normal approximation."""
    centre, variance = profile.centre[position], covariance[position, position]
    edge = abs((profile.upper if sign > 0 else profile.lower)[position] - centre)
    first = quantile * math.sqrt(variance) if variance > 0 else 0.1 * max(abs(centre), 0.1)
    tangent = sign * np.nan_to_num(covariance[position] / variance)
    reach = min(edge, _FAR * max(abs(centre), 1.0))
    estimate = _Point(0.0, -quantile, profile.centre)
    return _End(position, sign, tangent, min(first, reach), edge, reach, [estimate])


def _gathered(state: FittedState, profile: Profile, ends: list[_End], gain: float) -> Intervals:
    """Convert the ends that were found to the user's units."""
    found, doubtful = np.full((len(state.theta), 2), np.nan), []
    for end in ends:
        i, point = end.position, end.found()
        is_upper = (end.sign > 0) != state.problem.parameters[i].reciprocal
        x = profile.centre.copy()
        last = point if point is not None and math.isfinite(point.excess) else end.inner
        x[i] += end.sign * last.distance
        value = profile.params(x)[i]
        if point is not None and point.distance >= end.reach:
            value = (profile.settings.upper if is_upper else profile.settings.lower)[i]
        elif point is None or not point.is_sure:
            doubtful.append(i)
        found[i, int(is_upper)] = value
    return Intervals(found, sorted(set(doubtful)), gain)
