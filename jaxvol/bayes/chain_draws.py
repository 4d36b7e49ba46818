"""The draws of a posterior or of data cloning, in the form from which they are forecast."""

from dataclasses import replace

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import ConvergenceWarning, warn
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.results.draw_forecasts import ParameterDraws
from jaxvol.results.single_fit import Fit

# Neighbouring draws of a chain are alike, so more would cost much and add little.
_MOST_DRAWS = 1000


def fit_at(batch: Batch, theta: Floats) -> Fit:
    """Return the model evaluated on its one series at ``theta``, of shape (k,)."""
    fixed = replace(batch, estimator=batch.estimator.with_settings(lower=theta, upper=theta))
    return Fit(FittedState(fixed, *fixed.solve(strict=True)))


def thinned(theta: Floats, spread: float, source: str, doubt: str) -> ParameterDraws:
    """Take evenly spaced draws of the chains, and warn of any ``doubt`` about them."""
    notes = []
    if len(theta) > _MOST_DRAWS:
        notes.append(f"The draws are evenly spaced among the chains' {len(theta):,}.")
        theta = theta[np.linspace(0, len(theta) - 1, _MOST_DRAWS).astype(int)]
    if doubt:
        notes.append(f"This forecast is from draws that did not converge. {doubt}")
        warn(notes[-1], ConvergenceWarning)
    return ParameterDraws(theta, spread, source, notes=tuple(notes))


def with_sandwich(
    theta: Floats, clones: int, information: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """Move cloned draws about their mean, so that their covariance has the sandwich's shape.

    With S the covariance of ``theta``, of shape (draws, k), times ``clones``, and J the scores'
    ``information``, the sandwich is S J S. The deviations are multiplied by the root of S J, and
    then shrunk if any draw would leave the range from ``lower`` to ``upper``. Return the new draws,
    and their spread as a multiple of the sandwich's.
    """
    centre, moves = theta.mean(axis=0), np.ptp(theta, axis=0) > 0
    units = theta[:, moves].std(axis=0)
    standardized = (theta - centre)[:, moves] / units
    values, vectors = np.linalg.eigh(clones * np.atleast_2d(np.cov(standardized, rowvar=False)))
    # An equality among the parameters leaves a direction in which no draw moves.
    kept = values > 1e-12 * values.max()
    factor = vectors[:, kept] * np.sqrt(values[kept])
    meat = factor.T @ (information[np.ix_(moves, moves)] * np.outer(units, units)) @ factor
    values, vectors = np.linalg.eigh(meat)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    deviations = np.zeros_like(theta)
    deviations[:, moves] = standardized @ np.linalg.pinv(factor).T @ root @ factor.T * units
    room = np.where(deviations < 0, lower - centre, upper - centre)[:, moves]
    shrink = 1 / max(1.0, 1.01 * float((deviations[:, moves] / room).max()))
    return np.where(moves, centre + shrink * deviations, theta), shrink / np.sqrt(clones)
