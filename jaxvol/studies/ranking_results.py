"""``Comparison``, the table that ranks several rolled models, and its plot."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol.data.tables import label_text
from jaxvol.io.saved_keys import Keys, Record
from jaxvol.plots import risk_plots
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved, nested, restore_nested
from jaxvol.studies.confidence_set import ModelConfidenceSet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTINGS = Keys("loss", "level", "horizon", "cumulative", "tail", "notes")
# The p-values of the summary, under the abbreviations that papers use.
_PVALUES = {
    "kupiec": "UC",
    "conditional_coverage": "CC",
    "dynamic_quantile": "DQ",
    "shortfall": "ES",
    "mcs": "MCS",
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Saved):
    """Several models' rolling forecasts of one series, as ``compare`` ranks and tests them.

    Attributes
    ----------
    table : pandas.DataFrame
        One row a model, the best first. It has ``rank``; the means ``tick_loss``, ``joint_loss``,
        ``qlike_loss`` and ``squared_loss``; ``breaches`` and ``expected``; the backtests' p-values
        ``kupiec``, ``christoffersen``, ``conditional_coverage`` (their joint test),
        ``dynamic_quantile`` and ``shortfall``; and ``mcs``, the p-value of the confidence set.
    confidence_set : ModelConfidenceSet
        The models that cannot be told from the best by the ranking's loss.
    actual : pandas.Series
        The observations, or their sums, on the dates for which every model has a forecast.
    value_at_risk, losses : pandas.DataFrame
        Each model's value at risk and the ranking's loss on those dates, one column a model.
    loss, level, cumulative, tail
        The arguments of ``compare``.
    horizon : int
        How many steps ahead the forecasts are.
    notes : tuple of str
        What qualifies the table, such as the dates that it left out.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> models = {"GARCH": jv.GARCH(), "ARCH": jv.ARCH()}
    >>> rolled = {k: jv.rolling(m, returns, window=700, refit_every=100) for k, m in models.items()}
    >>> ranking = jv.compare(rolled, 0.05)
    >>> ranking.table["rank"].to_dict(), ranking.confidence_set.included
    ({'GARCH': 1, 'ARCH': 2}, ['GARCH'])
    """

    table: pd.DataFrame
    confidence_set: ModelConfidenceSet
    actual: "pd.Series[float]"
    value_at_risk: pd.DataFrame
    losses: pd.DataFrame
    loss: str
    level: float
    horizon: int
    cumulative: bool
    tail: str
    notes: tuple[str, ...]

    def summary(self) -> Report:
        """Tabulate each model's rank, mean loss, breaches and p-values.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``. The LaTeX needs
            the package ``booktabs``.
        """
        dates, found = self.actual.index, self.confidence_set
        facts = [
            ("Dates", f"{len(dates):,}"),
            ("Expected hits", f"{self.level * len(dates):,.1f}"),
            ("From", label_text(dates[0])),
            ("To", label_text(dates[-1])),
        ]
        headings = {f"{self.loss}_loss": "Loss", "breaches": "Hits"} | _PVALUES
        table = self.table[list(headings)].rename(columns=headings)
        keys = pd.MultiIndex.from_arrays(
            [self.table["rank"], list(map(str, table.index))], names=["Rank", "Model"]
        )
        members = ", ".join(str(name) for name in table.index if name in found.included)
        notes = [
            "Hits are breaches of the VaR. The p-values are those of Kupiec's test (UC), its joint "
            "test with Christoffersen's (CC), the dynamic quantile test (DQ), the backtest of the "
            "expected shortfall (ES) and the model confidence set (MCS).",
            f"The {100 * (1 - found.size):g}% confidence set holds {members}.",
            *self.notes,
        ]
        return _ShortReport(f"{self._title}, ranked by {self.loss} loss", facts, table, notes, keys)

    def plot(self) -> "Figure":
        """Draw the observations with each model's value at risk and breaches, the best first.

        Returns
        -------
        matplotlib.figure.Figure
            One panel a model, all on the same scales.
        """
        label = f"Sum of {self.horizon} returns" if self._of_sums else "Return"
        limits = self.value_at_risk[self.table.index]
        return risk_plots.breaches_by_model(
            self.actual, limits, self.level, self._title, tail=self.tail, ylabel=label
        )

    @property
    def _of_sums(self) -> bool:
        return self.cumulative and self.horizon > 1

    @property
    def _title(self) -> str:
        title = f"Forecasts of the {100 * self.level:g}% VaR"
        if self.tail == "upper":
            title += " of a short position"
        if self._of_sums:
            return f"{title} over {self.horizon} steps"
        return f"{title} at step {self.horizon}" if self.horizon > 1 else title

    def _record(self) -> Record:
        return _SETTINGS.record(self) | {
            "ranked": self.table.index,
            "table": {name: column.to_numpy() for name, column in self.table.items()},
            "confidence_set": nested(self.confidence_set),
            "dates": self.actual.index,
            "models": self.losses.columns,
            "actual": self.actual.to_numpy(),
            "value_at_risk": self.value_at_risk.to_numpy(),
            "losses": self.losses.to_numpy(),
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        dates, models = record["dates"], record["models"]
        losses = pd.DataFrame(record["losses"], dates, models)
        losses.attrs["horizon"] = record["horizon"]
        return cls(
            pd.DataFrame(record["table"], record["ranked"]),
            restore_nested(record["confidence_set"], None),
            pd.Series(np.asarray(record["actual"], float), dates, name="actual"),
            pd.DataFrame(record["value_at_risk"], dates, models),
            losses,
            **_SETTINGS.arguments(record),
        )


class _ShortReport(Report):
    """A report whose p-values have three decimals, and whose losses four digits or more."""

    def as_text(self) -> str:
        return Report.as_text(self._rounded())

    def as_html(self) -> str:
        return Report.as_html(self._rounded())

    def as_latex(self) -> str:
        # All figures of a table for a paper have the same decimals, so small losses are scaled up.
        largest = self.table["Loss"].abs().max()
        power = max(-int(np.floor(np.log10(largest))), 0) if largest else 0
        table = self.table.assign(Loss=self.table["Loss"] * 10.0**power)
        heading = f"Loss × {10**power:,}" if power else "Loss"
        return Report.as_latex(replace(self, table=table, headings={"Loss": heading}))

    def _rounded(self) -> Report:
        texts = {
            name: ["-" if np.isnan(p) else f"{p:.3f}" for p in self.table[name]]
            for name in _PVALUES.values()
        }
        return replace(self, table=self.table.assign(**texts))
