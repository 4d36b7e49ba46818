"""Each row's share in the error of the second step's estimates: the two-step standard errors.

A row acts through its own score, through the targets S and N, and through the estimates of the
first step. A share is that of a row at a weight of one. Many series have too many correlations to
hold the shares of all, so those come a block of pairs at a time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.filter import constraint_values
from jaxvol.multivariate import dcc_recursion
from jaxvol.multivariate.correlation_fit import CorrelationFit
from jaxvol.multivariate.first_step import on_rows, padded
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.stats.covariance import covariance

_PAIRS_AT_ONCE = 512


class EarlierEstimates(NamedTuple):
    """A group of k estimates of the first step, which move the z of the series in ``columns``.

    ``influence`` has shape (input rows, k), and ``slopes`` has shape (input rows, columns, k).
    """

    columns: list[int]
    influence: Floats
    slopes: Floats


class TargetShares:
    """The shares of the counted rows in the errors of S and N, at known parameters.

    The shocks' products are serially correlated, like the squares of a GARCH. So their sum is
    written in their innovations, each weighted by all that it adds to the rows after it.
    """

    def __init__(self, fit: CorrelationFit) -> None:
        self.counted = np.flatnonzero(fit.sample.counted)
        weight = np.asarray(fit.sample.counted, float)[self.counted]
        self._total, self.shares = weight.sum(), weight / weight.sum()
        x = fit.run(dcc_recursion.shocks, fit.theta)[self.counted]
        centred = x - self.shares @ x
        self.scale = np.sqrt(self.shares @ centred**2)
        self.x = centred / self.scale
        self.rho = (self.x.T * self.shares) @ self.x
        self._negative = np.minimum(x, 0.0) if fit.dynamics.asymmetric else None

    def of_pairs(self, theta: Floats, i: Positions, j: Positions) -> tuple[Floats, Floats | None]:
        """Return the shares in these entries of S and of any N, each of shape (rows, pairs)."""
        (a, b), rho, negative = theta[:2], self.rho[i, j], self._negative
        first, second = self.x.take(i, axis=1), self.x.take(j, axis=1)
        term = first * second - rho / 2 * (first**2 + second**2)
        # What the row adds to the next correlation, and the slope of that in its own.
        push, slope = a * term, a
        if negative is not None:
            first, second = negative[:, i], negative[:, j]
            both = self.shares @ (first * second > 0)
            moments = first * second, first**2 + second**2
            product, squares = (values - self.shares @ values for values in moments)
            push, slope = push + theta[2] * (product - rho / 2 * squares), a + theta[2] * both
        expected = np.zeros_like(term)
        for row in range(1, len(term)):
            expected[row] = push[row - 1] + b * expected[row - 1]
        powers = (slope + b) ** np.arange(len(term))[:, None]
        later = (push - slope * expected) * (powers.cumsum(axis=0) - powers)[::-1] - expected
        if negative is None:
            return (term + later) / self._total, None
        return (term + later) / self._total, (product + both * later) / self._total


def influence_blocks(
    fit: CorrelationFit, groups: Sequence[EarlierEstimates], rows: Positions, total: int
) -> Iterator[Floats]:
    """Yield the shares in the error of ``fit.values``, some columns at a time, as (total, columns).

    ``rows`` has the place of each of the sample's rows among the ``total`` of the input. The column
    of a value that is fixed, on a bound or unidentified is NaN.
    """
    own, free_rho = TargetShares(fit), np.isnan(fit.held[fit.pairs])
    of_theta = _of_theta(fit, own, groups, rows, total)
    # For each series: the influence of each group that moves it, and the slopes of its row of S.
    moves: list[list[tuple[Floats, Floats]]] = [[] for _ in fit.held]
    for columns, influence, of_shocks in _shock_changes(fit, groups, rows, of_theta):
        for place, s in enumerate(columns):
            products = (of_shocks[own.counted, place].T * own.shares) @ own.x / own.scale[s]
            moves[s].append((influence.T, products - products[:, [s]] * own.rho[s]))
    for first in range(0, len(free_rho), _PAIRS_AT_ONCE):
        i, j, free = (x[first : first + _PAIRS_AT_ONCE] for x in (*fit.pairs, free_rho))
        block = np.zeros((len(i), total))
        block[:, rows[own.counted]] = own.of_pairs(fit.theta, i, j)[0].T
        for moved, others in ((i, j), (j, i)):
            for series in np.unique(moved).tolist():
                at = np.flatnonzero(moved == series)
                for influence, slopes in moves[series]:
                    block[at] += slopes[:, others[at]].T @ influence
        block[~free] = np.nan
        yield block.T
    yield of_theta


def _of_theta(
    fit: CorrelationFit,
    own: TargetShares,
    groups: Sequence[EarlierEstimates],
    rows: Positions,
    total: int,
) -> Floats:
    """Return the shares in the error of ``fit.theta``, of shape (total, k)."""
    free = np.asarray(fit.settings.lower < fit.settings.upper)
    if not free.any():
        return np.full((total, len(free)), np.nan)
    curvature = fit.run(dcc_recursion.curvature, fit.theta)
    scores = fit.run(dcc_recursion.scores, fit.theta)[0]
    gradient = on_rows(scores, rows, total)
    for columns, influence, slopes in groups:
        through_z = np.tensordot(
            slopes[rows], curvature.z[:, : len(rows), columns], ((0, 1), (1, 2))
        )
        gradient += influence @ through_z
    through_s = np.triu(curvature.target + curvature.target.mT, 1) * np.isnan(fit.held)
    through_n = 0 * through_s
    if curvature.negative is not None:
        through_n = np.triu(curvature.negative + np.triu(curvature.negative.mT, 1))
    # The composite likelihood reads few of the entries.
    entries = np.nonzero(through_s.any(axis=0) | through_n.any(axis=0))
    for first in range(0, len(entries[0]), _PAIRS_AT_ONCE):
        i, j = (x[first : first + _PAIRS_AT_ONCE] for x in entries)
        for shares, through in zip(
            own.of_pairs(fit.theta, i, j), (through_s, through_n), strict=True
        ):
            if shares is not None:
                gradient[rows[own.counted]] += shares @ through[:, i, j].T

    held = (np.asarray(fit.solution.bounds) != 0) | ~free
    held[1] |= fit.unidentified
    normals = constraint_values.constraints_at(fit.problem, fit.theta)[1]
    normals = normals * np.asarray(fit.solution.binding)[:, None]
    information = (scores.T * fit.sample.counted) @ scores
    matrices = -curvature.theta, information, normals, held
    [inverse] = covariance("hessian", *(x[None] for x in matrices))
    return np.where(np.isnan(np.diag(inverse)), np.nan, gradient @ np.nan_to_num(inverse))


def _shock_changes(
    fit: CorrelationFit, groups: Sequence[EarlierEstimates], rows: Positions, of_theta: Floats
) -> Iterator[EarlierEstimates]:
    """Yield each group with the slopes of the shocks, on the sample's rows, for those of z.

    Aielli's shocks also depend on ``theta``, which then comes last as one more group.
    """
    if not fit.dynamics.corrected:
        yield from (group._replace(slopes=group.slopes[rows]) for group in groups)
        return

    def changes(columns: list[int], in_theta: Floats, in_z: Floats) -> Floats:
        sample = dcc_recursion.DccSample(fit.sample.z[:, columns], *fit.sample[1:4])
        arguments = fit.dynamics, fit.theta, sample, in_theta, padded(in_z)
        return np.asarray(
            call(dcc_recursion.shock_changes, *arguments, static=1, effort=Effort.SOME)
        )

    size, everyone = len(fit.theta), list(range(len(fit.held)))
    for group in groups:
        in_theta = np.zeros((size, group.slopes.shape[-1]))
        yield group._replace(slopes=changes(group.columns, in_theta, group.slopes[rows]))
    slopes = changes(everyone, np.eye(size), np.zeros((len(rows), len(everyone), size)))
    yield EarlierEstimates(everyone, np.nan_to_num(of_theta), slopes)
