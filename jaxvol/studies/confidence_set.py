"""The function ``model_confidence_set`` and its result."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.tables import as_table
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Keys, Record
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.stats import block_bootstrap, elimination
from jaxvol.studies.forecast_rows import horizon_of, read_horizon

_SETTINGS = Keys("size", "statistic", "scheme", "block_length", "draws", "nobs", "notes")
_FEWEST_ROWS = 10
# With half as many rows a step, tests of size 0.1 reject 18% of the time, by backtest_size.py.
_ROWS_A_STEP = 100


@dataclass(frozen=True, repr=False, eq=False)
class ModelConfidenceSet(Saved):
    """The models that cannot be told from the best, as ``model_confidence_set`` finds them.

    Attributes
    ----------
    included, excluded : list
        The names of the models in the set and of the others, each in the order given.
    pvalues : pandas.Series
        Each model's p-value. It is in the set of any ``size`` up to that.
    mean_losses : pandas.Series
        Each model's mean loss on the rows that all have.
    size : float
        The probability that the set misses a best model.
    statistic, scheme : str
        The test statistic and the bootstrap.
    block_length : float
        The length of the bootstrap's blocks, or for the stationary scheme their mean length.
    draws, nobs : int
        The numbers of bootstrap draws and of rows.
    notes : tuple of str
        What qualifies the result, such as the rows that it left out.

    Examples
    --------
    >>> import jaxvol as jv
    >>> squares = jv.to_returns(jv.datasets.dax(), percent=True) ** 2
    >>> losses = {n: (squares - squares.rolling(n).mean().shift(1)) ** 2 for n in (2, 20, 250)}
    >>> found = jv.model_confidence_set(losses, seed=0)
    >>> found.included, found.excluded, found.nobs
    ([20], [2, 250], 947)
    """

    pvalues: "pd.Series[float]"
    mean_losses: "pd.Series[float]"
    size: float
    statistic: str
    scheme: str
    block_length: float
    draws: int
    nobs: int
    notes: tuple[str, ...]

    @property
    def included(self) -> list[Hashable]:
        """The names of the models in the set."""
        return list(self.pvalues.index[self.pvalues >= self.size])

    @property
    def excluded(self) -> list[Hashable]:
        """The names of the models that the tests removed."""
        return list(self.pvalues.index[self.pvalues < self.size])

    def summary(self) -> Report:
        """Tabulate each model's mean loss and p-value, the least loss first.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        facts = [
            ("Models", f"{len(self.pvalues):,}"),
            ("In the set", f"{len(self.included):,}"),
            ("Rows", f"{self.nobs:,}"),
            ("Statistic", self.statistic),
            ("Bootstrap", self.scheme),
            ("Block length", f"{round(self.block_length, 1):g}"),
            ("Draws", f"{self.draws:,}"),
        ]
        table = pd.DataFrame({"mean loss": self.mean_losses, "p-value": self.pvalues})
        table["in the set"] = np.where(self.pvalues >= self.size, "yes", "no")
        title = f"The {100 * (1 - self.size):g}% model confidence set"
        return Report(title, facts, table.sort_values("mean loss", kind="stable"), self.notes)

    def _record(self) -> Record:
        figures = {"pvalues": self.pvalues.to_numpy(), "mean_losses": self.mean_losses.to_numpy()}
        return {"models": self.pvalues.index} | figures | _SETTINGS.record(self)

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(
            pd.Series(np.asarray(record["pvalues"], float), record["models"], name="pvalue"),
            pd.Series(np.asarray(record["mean_losses"], float), record["models"], name="mean_loss"),
            **_SETTINGS.arguments(record),
        )


def model_confidence_set(
    losses: DataLike,
    *,
    size: float = 0.1,
    seed: int,
    statistic: str = "range",
    scheme: str = "stationary",
    block_length: float | None = None,
    draws: int = 5000,
    horizon: int | None = None,
) -> ModelConfidenceSet:
    """Find the set of models that holds those of least expected loss, with probability 1 − size.

    The worst model is removed for as long as a bootstrap test rejects that all those left have the
    same expected loss. Rows that any model lacks are left out, and counted in a note. Models with
    identical losses count as one, and share its p-value.

    Parameters
    ----------
    losses : DataFrame, dict of Series or array-like
        The loss of each forecast, such as ``Rolling.loss`` gives, with one column a model.
    size : float, default 0.1
        The size of the tests.
    seed : int
        The seed of the bootstrap.
    statistic : {"range", "max"}, default "range"
        The largest t ratio of a pair of models, or of one model against the average of all.
    scheme : {"stationary", "circular", "moving"}, default "stationary"
        The block bootstrap.
    block_length : float, optional
        The blocks' length, or for the stationary scheme their mean length. The default is Politis
        and White's for the differences between the losses, and at least 3 (``horizon`` − 1).
    draws : int, default 5000
        The number of bootstrap draws.
    horizon : int, optional
        The number of steps of forecasts that were made every day, and so overlap. The default is
        the horizon with which ``Rolling.loss`` marks its result, or else 1.

    Returns
    -------
    ModelConfidenceSet
        It has ``included``, ``excluded`` and ``pvalues``.

    Raises
    ------
    InputError
        If there are fewer than two models, a loss is infinite, or the models share too few rows.

    References
    ----------
    Hansen, P. R., Lunde, A. and Nason, J. M. (2011). The model confidence set.

    Examples
    --------
    The squared errors of four moving averages, as forecasts of the squared return:

    >>> import jaxvol as jv
    >>> squares = jv.to_returns(jv.datasets.dax(), percent=True) ** 2
    >>> spans = 2, 10, 20, 250
    >>> losses = {n: (squares - squares.rolling(n).mean().shift(1)) ** 2 for n in spans}
    >>> jv.model_confidence_set(losses, seed=0).included
    [10, 20]
    """
    size, seed, draws = read_size(size), checks.seed(seed), checks.integer("draws", draws, 100)
    checks.choice("statistic", statistic, elimination.STATISTICS)
    checks.choice("scheme", scheme, block_bootstrap.SCHEMES)
    values, models, notes = _read_losses(losses)
    if horizon is None:
        horizon = horizon_of(losses.values() if isinstance(losses, Mapping) else [losses])
    horizon = read_horizon(horizon, len(values))
    held = 8 * len(models) * (5 * draws + 2 * len(models))
    checks.fits_in_memory("The bootstrap of these losses", held, "Lower draws.")

    _, firsts, twins = np.unique(values, axis=1, return_index=True, return_inverse=True)
    distinct, twins = values[:, firsts], twins.ravel()  # NumPy 2.0.0 gives it two dimensions.
    length = _block_length(block_length, distinct, scheme, horizon)
    deviations = block_bootstrap.deviations(distinct, scheme, length, draws, seed)
    pvalues = elimination.confidence_pvalues(distinct.mean(axis=0), deviations, statistic)

    for twin in np.flatnonzero(np.bincount(twins) > 1):
        names = " and ".join(map(str, models[twins == twin]))
        notes.append(f"{names} have identical losses, and count as one model.")
    if length < horizon:
        notes.append(
            f"Blocks shorter than the {horizon} steps that overlap make the set too small."
        )
    elif horizon > 1 and len(values) < _ROWS_A_STEP * horizon:
        notes.append(
            "With so few forecasts that do not overlap, the confidence set loses a best model more "
            "often than its size says."
        )
    return ModelConfidenceSet(
        pd.Series(pvalues[twins], models, name="pvalue"),
        pd.Series(values.mean(axis=0), models, name="mean_loss"),
        size=size,
        statistic=statistic,
        scheme=scheme,
        block_length=length,
        draws=draws,
        nobs=len(values),
        notes=tuple(notes),
    )


def read_size(size: object) -> float:
    """Return ``size``, if it is the size of a test."""
    if not 0 < (value := checks.number("size", size)) <= 0.5:
        raise InputError(
            "size is the probability that the set misses a best model, above 0 and at most 0.5, "
            f"such as 0.1 for a 90% set; got {size}."
        )
    return value


def _read_losses(losses: DataLike) -> tuple[Floats, pd.Index, list[str]]:
    """Return the complete rows (nobs, k), the models' names, and a note of any other rows."""
    if isinstance(losses, list | tuple) and any(isinstance(x, pd.Series) for x in losses):
        raise InputError("losses is a list of Series. Pass a dict of them, by the models' names.")
    table = as_table("losses", losses).require_readable()
    if len(table.columns) < 2:
        raise InputError("losses must have a column for each of at least two models.")
    values = table.values.astype(float)
    if len(infinite := np.argwhere(np.isinf(values))):
        row, column = infinite[0]
        raise InputError(
            f"{table.subject(column)} is infinite at {table.place(row)}. Drop that row or model."
        )
    missing = np.isnan(values)
    values, shortest = values[~missing.any(axis=1)], int(missing.sum(axis=0).argmax())
    if len(values) < _FEWEST_ROWS:
        remedy = "Time must run down the rows."
        if missing.any():
            remedy = f"Drop a model with gaps, such as {table.subject(shortest)}."
        raise InputError(
            f"losses has {len(values)} rows on which every model has a loss, and needs at least "
            f"{_FEWEST_ROWS}. {remedy}"
        )
    notes = []
    if lost := len(missing) - len(values):
        notes.append(
            f"{lost:,} rows are left out, on which a loss is missing. "
            f"{table.subject(shortest)} lacks {missing[:, shortest].sum():,} of them."
        )
    return values, table.columns, notes


def _block_length(given: float | None, losses: Floats, scheme: str, horizon: int) -> float:
    """Check the user's block length, or choose one for ``losses`` (nobs, k)."""
    longest = len(losses) // 2
    if given is None:
        differences = losses - losses.mean(axis=1, keepdims=True)
        optimal = block_bootstrap.optimal_length(differences, scheme)
        return float(min(max(optimal, 3 * (horizon - 1)), longest))
    if scheme != "stationary":
        return float(checks.integer("block_length", given, 1, longest))
    if not 1 <= (length := checks.number("block_length", given)) <= longest:
        raise InputError(f"block_length must be from 1 to {longest}, half the rows; got {given}.")
    return length
