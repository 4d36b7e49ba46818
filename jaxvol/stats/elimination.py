"""The sequence of tests behind a model confidence set.

Throughout, ``means`` (k,) holds the models' mean losses, and ``deviations`` (draws, k) the
bootstrap means less their expectation. No array has a row for each draw and each pair of models.

The rules are those of Hansen, Lunde and Nason (2011), "The model confidence set".
"""

import numpy as np

from jaxvol.array_types import Floats, Positions

STATISTICS = ("range", "max")


def confidence_pvalues(means: Floats, deviations: Floats, statistic: str) -> Floats:
    """Return each model's p-value, (k,): the largest of all tests up to the one that removes it."""
    # A difference this small beside the losses is rounding.
    noise = 1e-12 * np.maximum(np.abs(means), deviations.std(axis=0))
    rule = _by_range if statistic == "range" else _by_max
    order, tests = rule(means, deviations, noise)
    pvalues = np.ones(len(means))
    pvalues[order[:-1]] = np.maximum.accumulate(tests)
    return pvalues


def _by_range(means: Floats, deviations: Floats, noise: Floats) -> tuple[Positions, Floats]:
    """Test by the largest t ratio of any pair, and remove the worse of that pair.

    Return the models in the order of their removal, (k,), and the p-values of the k − 1 tests.
    """

    def against(model: int, others: Positions) -> tuple[Floats, Floats]:
        draws = deviations[:, [model]] - deviations[:, others]
        floor = np.maximum(noise[model], noise[others])
        return _studentize(means[model] - means[others], draws, floor)

    count = len(means)
    left = np.arange(count)
    ratios = np.array([against(model, left)[0] for model in range(count)])
    removed, statistics = [], []
    for _ in range(count - 1):
        row_maxima = ratios[left].max(axis=1)
        removed.append(worst := left[row_maxima.argmax()])
        statistics.append(row_maxima.max())
        left, ratios[:, worst] = left[left != worst], -np.inf
    order = np.array([*removed, *left])
    # The order does not depend on the draws' maxima, so those are built up from the last test back.
    largest, tests = np.zeros(len(deviations)), np.empty(count - 1)
    for step in reversed(range(count - 1)):
        draws = against(order[step], order[step + 1 :])[1]
        largest = np.maximum(largest, np.abs(draws).max(axis=1))
        tests[step] = np.mean(largest >= statistics[step])
    return order, tests


def _by_max(means: Floats, deviations: Floats, noise: Floats) -> tuple[Positions, Floats]:
    """Test by the largest t ratio of a model against the average, and remove that model.

    The results are those of ``_by_range``.
    """
    left, removed, tests = np.arange(len(means)), [], []
    while len(left) > 1:
        draws = deviations[:, left] - deviations[:, left].mean(axis=1, keepdims=True)
        ratios, draws = _studentize(means[left] - means[left].mean(), draws, noise[left].max())
        tests.append(np.mean(draws.max(axis=1) >= ratios.max()))
        removed.append(left[ratios.argmax()])
        left = left[left != removed[-1]]
    return np.array([*removed, *left]), np.array(tests)


def _studentize(differences: Floats, draws: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Divide mean ``differences`` (m,) and their ``draws`` (draws, m) by the standard errors.

    A difference that does not vary beyond ``noise`` is certain: its ratio is infinite, or else 0.
    """
    errors = np.sqrt(np.mean(draws**2, axis=0))
    varies = errors > noise
    errors = np.where(varies, errors, np.inf)
    certain = np.where(np.abs(differences) > noise, np.copysign(np.inf, differences), 0.0)
    return np.where(varies, differences / errors, certain), draws / errors
