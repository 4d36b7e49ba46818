"""Run a multivariate log model at known parameters along a sample and the rows that follow it.

The start-up, and what stands for the square of a zero, come from the sample alone. So a later row
changes nothing before it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row
from jaxvol.models.log.log_model import NORMAL_ELNZ2
from jaxvol.models.log.multi_loggarch import MultiLogARCH, MultiLogGARCH, MultiLogModel
from jaxvol.multivariate.first_step import padded
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# As in LogARCH, a zero's square is replaced by this quantile of the other squares.
_ZERO_QUANTILE = 0.1
# The limit on the turns between the filter and E ln z², which moves only its start and its zeros.
_MOST_ROUNDS = 50


class LogHistory(NamedTuple):
    """A log model's filter along some rows. Each array has shape (rows, n).

    A row that only serves as a lag has NaN for what it lacks.

    Attributes
    ----------
    y, mean, resid
        The observations, their conditional means, and the shocks e.
    logs, levels
        ln e², with a zero replaced as the fit replaces it, and ln σ².
    terms
        In a ``MultiLogARCH``, each series' lagged terms by their block, such as ``alpha[1]``.
    """

    y: Floats
    mean: Floats
    resid: Floats
    logs: Floats
    levels: Floats
    terms: dict[str, Floats]

    def before(self, row: int) -> "LogHistory":
        """Return the history of the rows before this one."""
        y, mean, resid, logs, levels = (x[:row] for x in self[:-1])
        return LogHistory(y, mean, resid, logs, levels, {k: x[:row] for k, x in self.terms.items()})


def filter_logs(
    layout: Layout, params: Mapping[str, float], rows: Row, fitted: int, elnz2: Floats | None = None
) -> LogHistory:
    """Filter ``rows``, of which the first ``fitted`` are the sample.

    ``params`` are by full name. ``rows.y`` has shape (rows, n), and each regressor (rows,). A
    ``MultiLogGARCH`` needs E ln z², which is estimated from the sample unless ``elnz2`` gives it.
    """
    model = layout.margins
    assert isinstance(model, MultiLogModel)
    y, order = np.asarray(rows.y), model.mean_equation.ar_order
    own = {
        p.name: as_operand(np.array([params[layout.name(i, p.name)] for i in range(y.shape[1])]))
        for p in model.mean_equation.parameters(layout.regressors.mean)
    }
    lags = tuple(as_operand(_lagged(y, lag)) for lag in range(1, order + 1))
    x = {name: rows.mean_x[name][:, None] for name in layout.regressors.mean}
    mean = np.zeros(y.shape) + np.asarray(model.mean_equation.linear(own, lags, (), x))
    resid, coefficients = y - mean, layout.coefficients(params)
    regressors = {name: np.asarray(rows.variance_x[name]) for name in layout.regressors.variance}
    if isinstance(model, MultiLogARCH):
        found = _filter_arch(model, coefficients, resid, regressors, fitted)
        return LogHistory(y, mean, resid, *found)
    assert isinstance(model, MultiLogGARCH)
    logs, levels = np.full((2, *y.shape), np.nan)
    regressors = {name: column[order:] for name, column in regressors.items()}
    logs[order:], levels[order:] = _filter_varma(
        model, coefficients, resid[order:], regressors, fitted - order, elnz2
    )
    return LogHistory(y, mean, resid, logs, levels, {})


def _filter_arch(
    model: MultiLogARCH, coefficients: Floats, resid: Floats, x: dict[str, Floats], fitted: int
) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Return the ``logs``, ``levels`` and ``terms`` of a ``LogHistory``, with no recursion."""
    squares, count = resid**2, resid.shape[1]
    fillers = [np.quantile(own[own > 0], _ZERO_QUANTILE) for own in squares[:fitted].T]

    def filled_log(values: Floats) -> Floats:
        return np.log(np.where(values == 0, fillers, values))

    logs = filled_log(squares)
    terms = {f"alpha[{lag}]": _lagged(logs, lag) for lag in model.lags}
    terms |= {f"gamma[{lag}]": _lagged((resid < 0) * logs, lag) for lag in model.asymmetry}
    for length in model.moving_averages:
        average = np.full(squares.shape, np.nan)
        average[length:] = sliding_window_view(squares[:-1], length, axis=0).mean(axis=2)
        terms[f"eqwma[{length}]"] = filled_log(average)
    values = terms | {name: column[:, None] for name, column in x.items()}
    levels = np.tile(coefficients[:, 0], (len(resid), 1))
    for term, slopes in zip(model.terms(count, list(x))[1:], coefficients.T[1:], strict=True):
        value = values[term.block]
        levels += slopes * (value if term.source is None else value[:, [term.source]])
    levels[: model.univariate.skip] = np.nan
    return logs, levels, terms


def _filter_varma(
    model: MultiLogGARCH,
    coefficients: Floats,
    resid: Floats,
    x: dict[str, Floats],
    fitted: int,
    elnz2: Floats | None,
) -> tuple[Floats, Floats]:
    """Return the ``logs`` and ``levels`` of a ``LogHistory``, for rows that all have a residual."""
    seen = resid != 0
    logs = 2 * np.log(np.abs(np.where(seen, resid, 1.0)))
    longer = np.arange(len(padded(logs)))
    x = {name: column.take(longer, mode="clip") for name, column in x.items()}
    real = padded(np.ones(len(logs), bool))
    sample = varma_filter.VarmaSample(
        padded(logs), padded(seen), real, model.arrange(x, len(longer))
    )
    before = logs[:fitted].sum(axis=0) / seen[:fitted].sum(axis=0)
    plain = replace(model, mean="zero", dist="normal")

    def levels_at(elnz2: Floats) -> Floats:
        arguments = plain, coefficients.ravel(), elnz2, sample, before
        found = call(varma_filter.levels_after, *arguments, static=1, effort=Effort.SOME)
        return np.asarray(found)[: len(logs)]

    if elnz2 is None:
        elnz2 = np.full(resid.shape[1], NORMAL_ELNZ2)
        for _ in range(_MOST_ROUNDS):
            errors, counted = (logs - levels_at(elnz2))[:fitted], seen[:fitted]
            errors -= errors.mean(axis=0, where=counted)
            earlier, elnz2 = elnz2, -np.log(np.exp(errors).mean(axis=0, where=counted))
            if not np.abs(elnz2 - earlier).max() > 1e-10:
                break
    levels = levels_at(elnz2)
    return np.where(seen, logs, levels + elnz2), levels


def _lagged(values: Floats, lag: int) -> Floats:
    """Move the rows down by ``lag``, with NaN above them."""
    moved = np.full(values.shape, np.nan)
    moved[lag:] = values[:-lag]
    return moved
