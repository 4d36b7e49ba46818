"""``PanelForecast``: the forecast of each series of a panel from its own last observation."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, Positions
from jaxvol.data.calendars import next_dates
from jaxvol.data.panel import Panel
from jaxvol.data.tables import column_number, label_text
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.filter.forecast_origins import Origins
from jaxvol.results.derived import saved_as_call
from jaxvol.results.forecast import Forecast
from jaxvol.results.forecast_frames import ForecastFrames
from jaxvol.results.forecast_moments import outlook
from jaxvol.results.forecast_parts import read_level
from jaxvol.results.report import MOST_SERIES, Report, spread_over_series


class PanelForecast(ForecastFrames):
    """The forecast of each series of a panel, as ``PanelFit.forecast`` returns it.

    Each frame has one row a step, from 1, and one column a series. A series with no estimates has
    NaN. ``result[name]`` is the ``Forecast`` of one series, and iterating gives the names.

    Attributes
    ----------
    mean, variance, volatility : DataFrame
        The expected observation, and the expected variance of its shock with its root.
    return_variance, cumulative_mean, cumulative_variance : DataFrame
        As on ``Forecast``.
    origins : Series
        The label of each series' last observation, from which its steps count.
    method : str
        How the variances were found: ``"exact"``, ``"simulation"`` or ``"historical"``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fits = jv.fit_many(jv.GARCH(), {"early": returns[:600], "late": returns[600:]})
    >>> ahead = fits.forecast(2)
    >>> ahead.value_at_risk(0.01).round(2)
          early  late
    step
    1      3.61  2.05
    2      3.57  2.04
    >>> ahead.origins.dt.year.to_dict()
    {'early': 2002, 'late': 2004}
    """

    def __init__(
        self,
        title: str,
        panel: Panel,
        columns: Positions,
        ends: Positions,
        origins: Origins,
        options: tuple[str, int, int],
        notes: list[str],
    ) -> None:
        """Forecast the series in ``columns``, whose last rows in the panel are ``ends``.

        ``options`` are the ``method``, ``reps`` and ``seed``, and ``notes`` qualify the estimates.
        """
        names = panel.y.columns
        super().__init__(names, columns, origins, *options)
        self._title, self._panel, self._options, self._notes = title, panel, options, list(notes)
        last = pd.Series(panel.y.index[ends].to_flat_index(), names[columns], name="origins")
        self.origins = last.reindex(names)
        if len(broken := self._broken):
            self._notes.append(
                f"The variance turns negative or overflows in {len(broken):,} series, first "
                f"{broken[0]}. Those forecasts are NaN."
            )
            warn(self._notes[-1], DataWarning)

    def summary(self, level: float = 0.01, *, tail: str = "lower") -> Report:
        """Tabulate each series' volatility and risk, at the first step and over the whole horizon.

        Parameters
        ----------
        level, tail
            As in ``value_at_risk``.

        Returns
        -------
        Report
            One row a series, or for many series the spread of each figure over them.
        """
        steps = len(self._steps)
        risks = {"VaR": self.value_at_risk, "ES": self.expected_shortfall}
        columns = {"volatility": self.volatility.iloc[0]}
        summed = {name: risk(level, cumulative=True, tail=tail) for name, risk in risks.items()}
        columns |= {name: frame.iloc[0] for name, frame in summed.items()}
        if steps > 1:
            columns |= {f"{name} of {steps}": frame.iloc[-1] for name, frame in summed.items()}
        table = pd.DataFrame(columns)
        if len(table) > MOST_SERIES:
            table = spread_over_series(table)
        else:
            table.insert(0, "from", ["-" if pd.isna(x) else label_text(x) for x in self.origins])
        position = "long" if tail == "lower" else "short"
        note = (
            f"VaR and ES are a {position} position's losses, at the {100 * read_level(level):g}% "
        )
        note += "level, at the first step" + (f" and over all {steps}." if steps > 1 else ".")
        facts = [("Series", f"{len(self):,}"), ("Method", self.method)]
        return Report(f"Forecasts of {self._title}", facts, table, [note, *self._notes])

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    @saved_as_call
    def __getitem__(self, name: Hashable) -> Forecast:
        column = column_number(self._labels, name)
        if column not in self._places:
            raise InputError(f"{name!r} has no estimates to forecast from. See its status.")
        origin = self._origins.single(int(np.searchsorted(self._places, column)))
        y, rows = self._panel.y, self._panel.positions(column)
        past = pd.Series(y.values[rows, column], y.index[rows], float)
        dates = next_dates(y, rows[-1], len(self._steps))
        return Forecast(f"{self._title} for {name}", outlook(origin, *self._options), past, dates)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return super()._frame(values).T
