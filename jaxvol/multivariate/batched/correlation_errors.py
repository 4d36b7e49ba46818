"""The two-step standard errors of many tables, by the formulas of ``correlation_influence``.

An influence function is the share in an estimate's error of a row at a weight of one. Weights count
as frequencies, so a covariance is the weighted sum of the products of these.
"""

from collections.abc import Sequence

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.multivariate.batched import dcc_lanes
from jaxvol.multivariate.batched.correlation_fits import Moments, SecondSteps, linear_recursion
from jaxvol.multivariate.batched.stacked_tables import Sensitivities
from jaxvol.stats.covariance import covariance


def second_influence(steps: SecondSteps, groups: Sequence[Sensitivities]) -> Floats:
    """Return the influence functions of ``steps.values``, of shape (tables, time, pairs + 2).

    ``groups`` are those of the first step, for the same tables. The column of a value that is
    fixed, on a bound or unidentified is NaN.
    """
    theta, weight = steps.solution.theta, np.asarray(steps.block.weight)
    pairs = np.triu_indices(len(steps.held), 1)
    free_rho = np.isnan(steps.held[pairs])
    free_theta = np.asarray(steps.settings.lower < steps.settings.upper)

    of_target = own_influence(steps.moments, theta, steps.counted, weight) * free_rho
    of_theta = np.full((*weight.shape, 2), np.nan)
    if free_theta.any():
        scores, curvature = steps.run(dcc_lanes.curvature, theta, np.arange(len(theta)))
        scores = (scores * steps.counted[:, None]).mT
        through_target = (curvature.target + curvature.target.mT)[..., *pairs]
        total = scores.copy()
        for group in groups:
            for place, i in enumerate(group.columns):
                total += group.influence @ (curvature.z[..., i] @ group.slopes[:, :, place]).mT
        held = (np.asarray(steps.solution.bounds) != 0) | ~free_theta
        # With a = 0, b has no effect.
        held[:, 1] |= theta[:, 0] == 0
        normals = np.asarray(steps.solution.binding)[..., None] * np.ones(2)
        information = (scores * weight[..., None]).mT @ scores
        inverse = covariance("hessian", -curvature.theta, information, normals, held)
        of_theta = (total + of_target @ through_target.mT) @ np.nan_to_num(inverse)
        if steps.dynamics.corrected:
            everyone = list(range(len(steps.held)))
            of_target += of_theta @ _target_changes(steps, everyone, _shocks_in_theta(steps))
        of_theta.mT[np.isnan(np.diagonal(inverse, axis1=1, axis2=2))] = np.nan
    for group in groups:
        changes = _target_changes(steps, group.columns, _shocks_in_z(steps, group))
        of_target += (changes.mT @ group.influence.mT).mT
    of_target[..., ~free_rho] = np.nan
    return np.concatenate([of_target, of_theta], axis=2)


def own_influence(moments: Moments, theta: Floats, counted: Bools, weight: Floats) -> Floats:
    """Return the influence functions of S at known parameters, of shape (tables, time, pairs).

    The shocks' products are serially correlated, so their sum is written in their innovations, each
    weighted by all that it adds to the rows after it. ``theta`` has shape (tables, 2).
    """
    i, j = np.triu_indices(moments.scale.shape[1], 1)
    x, (a, b) = moments.centred.mT / moments.scale[..., None], theta.T[..., None]
    halves = x**2 / 2
    terms = x[:, i] * x[:, j] - moments.correlations[:, i, j, None] * (halves[:, i] + halves[:, j])
    expected = linear_recursion(0.0, b[..., None], (a[..., None] * terms).mT, counted).mT
    powers = np.cumprod(np.where(np.arange(counted.shape[1]) > 0, a + b, 1.0), axis=1)
    later = counted.sum(axis=1, keepdims=True) - counted.cumsum(axis=1)
    lasting = 1 + a * np.take_along_axis(powers.cumsum(axis=1) - powers, later, axis=1)
    shares = counted * lasting / weight.sum(axis=1, keepdims=True)
    return np.asarray((terms - expected) * shares[:, None]).mT


def _target_changes(steps: SecondSteps, columns: list[int], of_shocks: Floats) -> Floats:
    """Return the derivatives of S along k directions, of shape (tables, k, pairs).

    ``of_shocks``, of shape (tables, time, columns, k), has those of some series' shocks.
    """
    centred, scale, correlations = steps.moments
    weight, (count, series) = np.asarray(steps.block.weight), scale.shape
    weighted = (centred.mT * (weight / weight.sum(axis=1, keepdims=True))[:, None]).mT
    halves = np.zeros((count, of_shocks.shape[-1], series, series))
    for place, i in enumerate(columns):
        products = of_shocks[:, :, place].mT @ weighted / (scale[:, [i]] * scale)[:, None]
        halves[:, :, i] = products - correlations[:, None, i] * products[..., [i]]
    pairs = np.triu_indices(series, 1)
    return np.asarray((halves + halves.mT)[..., *pairs] * np.isnan(steps.held[pairs]))


def _shocks_in_z(steps: SecondSteps, group: Sensitivities) -> Floats:
    """Return the derivatives of the shocks in a group's parameters, in the shape of its slopes."""
    if not steps.dynamics.corrected:
        return group.slopes
    z, q = (np.asarray(x)[:, :, group.columns, None] for x in (steps.block.z, steps.diagonal))
    a = steps.solution.theta[:, 0, None, None, None]
    indirect = _through_diagonal(steps, z, q, 2 * a * z * q * group.slopes)
    return np.asarray(np.sqrt(q) * group.slopes + indirect)


def _shocks_in_theta(steps: SecondSteps) -> Floats:
    """Return the derivatives of Aielli's shocks in a and b, of shape (tables, time, n, 2)."""
    z, q = (np.asarray(x)[..., None] for x in (steps.block.z, steps.diagonal))
    return _through_diagonal(steps, z, q, np.concatenate([z**2 * q - 1, q - 1], axis=-1))


def _through_diagonal(steps: SecondSteps, z: Floats, q: Floats, direct: Floats) -> Floats:
    """Return the change in z √q that follows from a ``direct`` change in each row's next q."""
    a, b = steps.solution.theta.T[..., None, None, None]
    of_q = linear_recursion(0.0, a * z**2 + b, direct, np.asarray(steps.block.real))
    return np.asarray(z * of_q / (2 * np.sqrt(q)))
