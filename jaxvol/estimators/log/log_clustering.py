"""The evidence of volatility clustering in a log model that is fitted without a density.

Such a fit minimises a sum of squares in ln e², so the likelihood ratio of ``clustering`` is taken
in those terms too:

    ratio = n ln(S0 / S1)

S1 is the sum of squares of ln e² − ln σ² about its mean. S0 is that of the residuals of ln e² on a
constant and the variance's regressors. Rows with a shock of zero are left out, and n is the sum of
the others' weights.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.runtime.programs import call


def least_squares_ratio(problem: Problem, series: Series, theta: Floats, weight: Floats) -> float:
    """Return the ratio for one padded series at its estimates ``theta``, of shape (k,).

    ``weight`` has one entry for each row of the likelihood.
    """
    _, output = call(evaluation.filter_series, problem.likelihood, series, series, theta, static=1)
    seen = np.flatnonzero((output.resid[: len(weight)] != 0) & (weight > 0))
    logs, root_weight = np.log(output.resid[seen] ** 2), np.sqrt(weight[seen])
    regressors = [column[problem.model.skip + seen] for column in series.rows.variance_x.values()]
    without_lags = _sum_of_squares(logs, regressors, root_weight)
    fitted = _sum_of_squares(logs - np.log(output.variance[seen]), [], root_weight)
    return max(float(weight[seen].sum()) * math.log(without_lags / fitted), 0.0)


def _sum_of_squares(target: Floats, columns: Sequence[ArrayLike], root_weight: Floats) -> float:
    """Return the weighted sum of squared residuals of ``target`` on a constant and ``columns``."""
    design = np.column_stack([root_weight, *(root_weight * np.asarray(x) for x in columns)])
    weighted = root_weight * target
    return float(((weighted - design @ np.linalg.lstsq(design, weighted)[0]) ** 2).sum())
