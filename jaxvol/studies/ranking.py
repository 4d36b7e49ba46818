"""The function ``compare``, which ranks and backtests several rolled models on the same dates."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike
from jaxvol.data import checks
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError
from jaxvol.results.forecast_parts import read_level
from jaxvol.results.hypothesis_tests import NO_TEST, HypothesisTest, shared_notes
from jaxvol.studies import backtests
from jaxvol.studies.confidence_set import model_confidence_set, read_size
from jaxvol.studies.ranking_results import Comparison
from jaxvol.studies.rolling_results import Rolling

_LOSSES = ("tick", "joint", "qlike", "squared")
_FEWEST_DATES = 10


def compare(
    rollings: Mapping[Any, Rolling] | Sequence[Rolling],
    level: float = 0.01,
    *,
    loss: str = "tick",
    size: float = 0.1,
    seed: int = 0,
    method: str = "auto",
    cumulative: bool = False,
    tail: str = "lower",
    proxy: DataLike | None = None,
) -> Comparison:
    """Rank several models by the loss of their rolling forecasts, and backtest each.

    All figures are of the dates for which every model has a forecast. A note counts the others.

    Parameters
    ----------
    rollings : dict or list of Rolling
        Two or more results of ``rolling`` on one series, with one horizon. Their windows may
        differ. In a list each is named by its model.
    level : float, default 0.01
        The probability of a loss beyond the value at risk.
    loss : {"tick", "joint", "qlike", "squared"}, default "tick"
        The kind of ``Rolling.loss`` that decides the ranks and the confidence set.
    size, seed
        As in ``model_confidence_set``. The defaults are 0.1 and 0.
    method, cumulative, tail
        As in ``Rolling.value_at_risk``.
    proxy : array-like, optional
        As in ``Rolling.loss``, for the losses of the variance.

    Returns
    -------
    Comparison
        It has ``table``, ``summary()`` and ``plot()``.

    Raises
    ------
    InputError
        If the studies are of different data or horizons, share too few dates, or have a loss that
        is not finite.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> models = {"GARCH": jv.GARCH(), "ARCH": jv.ARCH()}
    >>> rolled = {k: jv.rolling(m, returns, window=700, refit_every=100) for k, m in models.items()}
    >>> jv.compare(rolled, 0.05).table[["rank", "tick_loss", "breaches", "mcs"]].round(3)
           rank  tick_loss  breaches    mcs
    GARCH     1      0.187        21  1.0
    ARCH      2      0.222        21  0.0
    """
    level, size, seed = read_level(level), read_size(size), checks.seed(seed)
    checks.choice("loss", loss, _LOSSES)
    studies = _read_studies(rollings)
    horizon, models = next(iter(studies.values())).horizon, pd.Index(list(studies))
    options: dict[str, Any] = {"method": method, "cumulative": cumulative, "tail": tail}
    frames = {name: study.to_frame(level, **options) for name, study in studies.items()}
    shared, dates, notes = _shared_dates(frames)

    def losses_of(kind: str) -> pd.DataFrame:
        given: dict[str, Any] = {"level": level} | options
        if kind in ("qlike", "squared"):
            given = {"proxy": proxy, "cumulative": cumulative}
        columns = [study.loss(kind, **given).loc[dates] for study in studies.values()]
        return pd.DataFrame(np.column_stack(columns), dates, models)

    losses = {kind: losses_of(kind) for kind in _LOSSES}
    notes += _check_losses(losses, loss)
    losses[loss].attrs["horizon"] = horizon
    confidence_set = model_confidence_set(losses[loss], size=size, seed=seed)

    rows, remarks = [], {}
    for name, frame in frames.items():
        row, remarks[name] = _backtests(frame.loc[shared], dates, level, horizon, cumulative, tail)
        rows.append(row)
    means = {f"{kind}_loss": table.mean(skipna=False) for kind, table in losses.items()}
    table = pd.DataFrame(means).join(pd.DataFrame(rows, models)).assign(mcs=confidence_set.pvalues)
    table.insert(0, "rank", table[f"{loss}_loss"].rank(method="min").astype(int))
    limits = [frame["value_at_risk"].loc[dates] for frame in frames.values()]
    return Comparison(
        table.sort_values("rank", kind="stable"),
        confidence_set,
        next(iter(frames.values()))["actual"].loc[dates],
        pd.DataFrame(np.column_stack(limits), dates, models),
        losses[loss],
        loss=loss,
        level=level,
        horizon=horizon,
        cumulative=bool(cumulative),
        tail=tail,
        notes=(*notes, *shared_notes(remarks, len(models)), *confidence_set.notes),
    )


def _read_studies(rollings: object) -> dict[Hashable, Rolling]:
    """Return the studies by name, if there are several with one horizon."""
    if not isinstance(rollings, Mapping | list | tuple) or len(rollings) < 2:
        raise InputError("rollings must be a dict or a list of at least two results of rolling.")
    studies = dict(rollings if isinstance(rollings, Mapping) else enumerate(rollings))
    for key, study in studies.items():
        if not isinstance(study, Rolling):
            raise InputError(
                f"rollings[{key!r}] is a {type(study).__name__}, and must be the rolling forecasts "
                "of one series. Of several series, take one by its name, or a portfolio."
            )
    (first_key, first), *others = studies.items()
    for key, study in others:
        if study.horizon != first.horizon:
            raise InputError(
                f"rollings[{key!r}] has the horizon {study.horizon} and rollings[{first_key!r}] "
                f"has {first.horizon}. Take the same step of both, with their method step."
            )
    if isinstance(rollings, Mapping):
        return studies
    names = [repr(study.model) for study in studies.values()]
    return {
        f"{name} [{position}]" if names.count(name) > 1 else name: study
        for position, (name, study) in enumerate(zip(names, studies.values(), strict=True))
    }


def _shared_dates(frames: Mapping[Hashable, pd.DataFrame]) -> tuple[pd.Index, pd.Index, list[str]]:
    """Find the dates that all studies cover, and those among them for which all have a forecast.

    ``frames`` holds each study's ``to_frame``. The third result counts the dates left out.
    """
    for name, frame in frames.items():
        if frame.index.has_duplicates:
            repeated = label_text(frame.index[frame.index.duplicated()][0])
            raise InputError(f"{name!r} repeats the label {repeated}. Give each row its own.")
    indexes = [frame.index for frame in frames.values()]
    shared = reduce(lambda kept, other: kept[kept.isin(other)], indexes)
    (first_name, first), *others = ((k, frame["actual"].loc[shared]) for k, frame in frames.items())
    for name, actual in others:
        # Rounding is allowed for, since a portfolio's returns are sums.
        if len(differ := np.flatnonzero((actual - first).abs() > 1e-6 * first.abs().mean())):
            row = int(differ[0])
            raise InputError(
                f"{name!r} and {first_name!r} are of different data: at {label_text(shared[row])} "
                f"they have {actual.iloc[row]:g} and {first.iloc[row]:g}. Roll every model over "
                "the same series, in the same units."
            )
    known = [frame["value_at_risk"].loc[shared].notna() for frame in frames.values()]
    dates = shared[np.all(known, axis=0)]
    counts = {name: frame["value_at_risk"].count() for name, frame in frames.items()}
    fewest = min(counts, key=counts.__getitem__)
    if len(dates) < _FEWEST_DATES:
        raise InputError(
            f"The models all have a forecast for {len(dates)} dates, and a comparison needs "
            f"{_FEWEST_DATES}. Roll them over the same dates; {fewest!r} has {counts[fewest]:,}."
        )
    notes = []
    if lost := len(set().union(*indexes)) - len(dates):
        notes.append(
            f"{lost:,} dates are left out, for which a model has no forecast. {fewest} has the "
            f"fewest, {counts[fewest]:,}."
        )
    return shared, dates, notes


def _check_losses(losses: Mapping[str, pd.DataFrame], ranking: str) -> list[str]:
    """Refuse a ``ranking`` loss that is not finite, and return a note for any other such loss."""
    notes = []
    for kind, table in losses.items():
        finite = np.isfinite(table.to_numpy())
        for column in np.flatnonzero(~finite.all(axis=0)).tolist():
            date = label_text(table.index[int(finite[:, column].argmin())])
            cause = "shortfall is not positive" if kind == "joint" else "forecast is infinite"
            note = f"{table.columns[column]} has no finite {kind} loss at {date}: its {cause}."
            if kind == ranking:
                raise InputError(f"{note} Rank by another loss, or drop that model.")
            notes.append(note)
    return notes


def _backtests(
    frame: pd.DataFrame, dates: pd.Index, level: float, horizon: int, cumulative: bool, tail: str
) -> tuple[dict[str, float], list[str]]:
    """Return one model's breaches and p-values on ``dates``, and the notes that qualify them.

    ``frame`` is its ``to_frame``, and has the days between those dates too, for the tests' lags.
    """
    actual, shortfall = frame["actual"], frame["expected_shortfall"]
    limit = frame["value_at_risk"].where(frame.index.isin(dates))
    tests: dict[tuple[str, ...], Callable[..., HypothesisTest]] = {
        ("kupiec", "christoffersen", "conditional_coverage"): backtests.backtest,
        ("dynamic_quantile",): backtests.dynamic_quantile,
        ("shortfall",): partial(backtests.backtest_shortfall, expected_shortfall=shortfall),
    }
    row = {"breaches": frame["breaches"].loc[dates].sum(), "expected": level * len(dates)}
    notes = []
    for columns, test in tests.items():
        try:
            found = test(
                actual, limit, level=level, horizon=horizon, cumulative=cumulative, tail=tail
            )
        except InputError as error:
            row |= dict.fromkeys(columns, np.nan)
            notes.append(f"{NO_TEST} {error}")
            continue
        row |= dict(zip(columns, np.atleast_1d(found.pvalue), strict=True))
        # The comparison has counted the dates left out, which a test's first note does again.
        notes += found.notes[limit.hasnans :]
    sources = frame["source"].loc[dates].value_counts()
    kinds = {
        "carried": "the last certified estimates",
        "uncertified": "a fit that did not converge",
    }
    notes += [f"{sources[k]:,} forecasts are from {kinds[k]}." for k in kinds if k in sources]
    return row, list(dict.fromkeys(notes))
