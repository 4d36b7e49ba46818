"""``MonteCarlo`` and ``MonteCarloGrid``, which sum up replications as bias, spread and coverage."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd
import scipy

from jaxvol.data import checks
from jaxvol.io.saved_keys import Record
from jaxvol.plots import figures
from jaxvol.results import saved_result
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.studies import grid_table
from jaxvol.studies.replications import Replications

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# One design of a grid: the label of its value for each of the grid's keys.
Labels = tuple[Hashable, ...]

_HEADINGS = {"rmse": "RMSE", "mean_std_err": "mean s.e.", "no_std_err": "no s.e."}
_SIMULATION_ERROR_NOTE = "A row marked ± is the simulation error of the row above it."
_NO_STD_ERR_NOTE = (
    "An estimate that is fixed, on a bound or unidentified has no standard error. Their share is "
    "shown. The mean standard error leaves them out, and they cover only if they equal the truth."
)


class MonteCarlo(Saved):
    """The replications of one design, as ``monte_carlo`` returns them.

    Attributes
    ----------
    estimates : pandas.DataFrame
        One row a replication. A failed one has its best point, or NaN if it has none.
    std_err : pandas.DataFrame
        Each replication's standard errors. They are NaN for a user's statistic.
    converged, status : pandas.Series
        Whether each replication is certified, and how it ended in words.
    truth : pandas.Series
        The true value of each column, or NaN where there is none.
    nobs : int
        The length of a sample.

    Examples
    --------
    >>> import jaxvol as jv
    >>> study = jv.monte_carlo(jv.GARCH(), [0.0, 0.1, 0.2, 0.7], nobs=500, reps=40, seed=0)
    >>> study.estimates.shape
    (40, 4)
    >>> study.statistics()[["truth", "mean", "spread"]].round(2)
               truth  mean  spread
    parameter
    mu           0.0  0.00    0.04
    omega        0.1  0.11    0.06
    alpha[1]     0.2  0.20    0.06
    beta[1]      0.7  0.69    0.11
    """

    def __init__(
        self,
        title: str,
        nobs: int,
        truth: Mapping[str, float],
        replications: Replications,
        caveats: Sequence[str] = (),
    ) -> None:
        self._title, self.nobs, self._caveats = title, nobs, list(caveats)
        self._tabulate(truth, replications)

    def _tabulate(self, truth: Mapping[str, float], replications: Replications) -> None:
        """Set the attributes that label the replications' arrays."""
        self._replications, self._has_errors = replications, replications.extras.size > 0
        values = replications.values
        errors = replications.extras if self._has_errors else np.full_like(values, np.nan)
        self.estimates = replications.frame(values, "replication")
        self.std_err = replications.frame(errors, "replication")
        self.converged, self.status = replications.outcomes("replication")
        self.truth = pd.Series(truth, dtype=float, name="truth").reindex(self.estimates.columns)

    def to_frame(self) -> pd.DataFrame:
        """Return everything about the replications in one table.

        Returns
        -------
        pandas.DataFrame
            One row a replication: the estimates, any standard errors in columns such as
            ``"std_err omega"``, ``converged`` and ``status``.
        """
        errors = [self.std_err.add_prefix("std_err ")] if self._has_errors else []
        return pd.concat([self.estimates, *errors, self.converged, self.status], axis=1)

    def statistics(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the figures of ``summary`` as numbers.

        All but ``failed`` are over the replications that converged. ``no_std_err`` is the share of
        those whose estimate is on a bound or unidentified, and so has no interval. In ``coverage``
        such an estimate covers only if it equals the truth. ``mean_std_err`` and
        ``coverage_with_std_err`` leave it out.

        Parameters
        ----------
        alpha : float, default 0.05
            The coverage is that of normal intervals of level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            One row a parameter, with the columns ``truth``, ``mean``, ``bias``, ``spread``,
            ``rmse``, ``mean_std_err``, ``coverage``, ``no_std_err``, ``failed`` and
            ``coverage_with_std_err``. Each but the first has its simulation error in a column with
            the suffix ``_error``.
        """
        estimates, errors = self.estimates[self.converged], self.std_err[self.converged]
        miss = estimates - self.truth
        half_width = scipy.special.ndtri(1 - checks.tail(alpha) / 2) * errors
        rounding = 1e-9 * estimates.abs().max()
        covers = (miss.abs() <= half_width.fillna(rounding)).astype(float)
        covers = covers.where(miss.notna() & errors.notna().any())
        failed = pd.DataFrame(dict.fromkeys(estimates.columns, ~self.converged), dtype=float)
        with_errors = {
            "mean": _mean(estimates),
            "bias": _mean(miss),
            "spread": _root_mean_square(estimates - estimates.mean(), ddof=1),
            "rmse": _root_mean_square(miss, ddof=0),
            "mean_std_err": _mean(errors),
            "coverage": _mean(covers),
            "no_std_err": _mean(errors.isna().astype(float)),
            "failed": _mean(failed),
            "coverage_with_std_err": _mean(covers.where(errors.notna())),
        }
        columns = {"truth": self.truth}
        for name, (value, error) in with_errors.items():
            columns |= {name: value, f"{name}_error": error}
        return pd.DataFrame(columns).rename_axis("parameter")

    def summary(self, alpha: float = 0.05) -> Report:
        """Tabulate the bias, spread, RMSE, mean standard error, coverage and share of failures.

        Parameters
        ----------
        alpha : float, default 0.05
            The coverage is that of normal intervals of level ``1 - alpha``.

        Returns
        -------
        Report
            One column a parameter, with each figure's simulation error in the row below it.
        """
        labels = {"bias": "bias", "spread": "spread", "rmse": "RMSE"}
        notes = ["The figures are over the replications that converged.", _SIMULATION_ERROR_NOTE]
        statistics = self.statistics(alpha)
        if self._has_errors:
            labels["mean_std_err"] = "mean std. error"
            labels["coverage"] = f"{100 - 100 * alpha:g}% coverage"
            if statistics["no_std_err"].any():
                labels["no_std_err"] = "no std. error"
                notes.append(_NO_STD_ERR_NOTE)
        if self.truth.isna().any():
            labels = {"mean": "mean"} | labels
        labels["failed"] = "failed"
        rows = {"truth": "truth"}
        for name, label in labels.items():
            rows |= {name: label, f"{name}_error": "  ±"}
        table = statistics[list(rows)].T.set_axis(list(rows.values()))
        facts = [
            ("Replications", f"{len(self.converged):,}"),
            ("Observations", f"{self.nobs:,}"),
            ("Failed", f"{(~self.converged).sum():,}"),
        ]
        notes += self._replications.remarks() + self._caveats
        return Report(self._title, facts, table, notes)

    def plot(self) -> "Figure":
        """Draw a histogram of each column over the converged replications, with its true value.

        Returns
        -------
        matplotlib.figure.Figure
            One panel a parameter or statistic.
        """
        title = f"{self._title}: {self.converged.sum():,} of {len(self.converged):,} replications"
        return figures.histograms(self.estimates[self.converged], self.truth, "Truth", title)

    def _record(self) -> Record:
        return {
            "title": self._title,
            "nobs": self.nobs,
            "truth": self.truth.to_dict(),
            "records": self._replications.to_record(),
            "caveats": self._caveats,
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        replications = Replications.from_record(record["records"])
        caveats = record.get("caveats", ())
        return cls(record["title"], record["nobs"], record["truth"], replications, caveats)


def _mean(values: pd.DataFrame) -> "tuple[pd.Series[float], pd.Series[float]]":
    """Return each column's mean and the simulation error of that, leaving out NaN."""
    return values.mean(), values.sem()


def _root_mean_square(
    values: pd.DataFrame, *, ddof: int
) -> "tuple[pd.Series[float], pd.Series[float]]":
    """Return each column's root mean square, with divisor n - ``ddof``, and its simulation error.

    The error is by the delta method on the mean of the squares, so it assumes no normality.
    """
    squares = values**2
    root = np.sqrt(squares.sum(min_count=1) / (squares.count() - ddof))
    return root, (squares.sem() / (2 * root)).where(root != 0, 0.0)


class MonteCarloGrid(Saved):
    """The studies of ``monte_carlo_grid``, one for each design.

    ``result[labels]`` is the ``MonteCarlo`` of one design. Iterating gives the designs' labels, and
    ``len`` counts them.

    Attributes
    ----------
    names : tuple of str
        The keys of the grid, in the order of the labels.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params, grid = [0.0, 0.1, 0.2, 0.7], {"beta[1]": {"low": 0.5, "high": 0.7}}
    >>> studies = jv.monte_carlo_grid(jv.GARCH(), params, grid=grid, nobs=500, reps=20, seed=0)
    >>> list(studies)
    [('low',), ('high',)]
    >>> studies["low"].truth.to_dict()
    {'mu': 0.0, 'omega': 0.1, 'alpha[1]': 0.2, 'beta[1]': 0.5}
    """

    def __init__(self, names: tuple[str, ...], studies: Mapping[Labels, MonteCarlo]) -> None:
        self.names, self._studies = names, studies

    def to_frame(self) -> pd.DataFrame:
        """Stack ``MonteCarlo.to_frame`` of every design.

        Returns
        -------
        pandas.DataFrame
            One row a replication, indexed by its design's labels and its number.
        """
        frames = {labels: study.to_frame() for labels, study in self._studies.items()}
        return pd.concat(frames, names=list(self.names))

    def statistics(self, alpha: float = 0.05) -> pd.DataFrame:
        """Stack ``MonteCarlo.statistics`` of every design.

        Parameters
        ----------
        alpha : float, default 0.05
            The coverage is that of normal intervals of level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The figures, indexed by the design's labels and the parameter.
        """
        frames = {labels: study.statistics(alpha) for labels, study in self._studies.items()}
        return pd.concat(frames, names=list(self.names))

    def summary(self, alpha: float = 0.05) -> Report:
        """Tabulate the main figures of every design.

        Parameters
        ----------
        alpha : float, default 0.05
            The coverage is that of normal intervals of level ``1 - alpha``.

        Returns
        -------
        Report
            One row for each design and parameter or statistic. Its ``as_latex()`` is a table for a
            paper, with a column for each key of the grid. That needs the package ``booktabs``, and
            past 36 rows ``longtable`` too.
        """
        statistics, studies = self.statistics(alpha), self._studies.values()
        columns = ["bias", "spread", "rmse", "mean_std_err", "coverage"]
        notes = [
            "The figures are over the replications that converged, and failed is the share of the "
            "others."
        ]
        fitted = [study for study in studies if study._has_errors]
        if statistics["truth"].hasnans or len(fitted) < len(studies):
            columns = ["mean", "mean_error", *columns]
            notes.append("mean_error is the simulation error of the mean.")
        columns = [name for name in columns if statistics[name].notna().any()]
        if any(study.std_err[study.converged].isna().any(axis=None) for study in fitted):
            columns.append("no_std_err")
            notes.append(_NO_STD_ERR_NOTE)
        notes += dict.fromkeys(caveat for study in studies for caveat in study._caveats)
        table, keys = statistics[[*columns, "failed"]], cast(pd.MultiIndex, statistics.index)
        table = table.set_axis([", ".join(map(str, labels)) for labels in table.index])
        title = f"Monte Carlo studies by {', '.join(self.names)}"
        return Report(title, [("Designs", str(len(self)))], table, notes, keys, _HEADINGS)

    def pivot(
        self,
        figure: str = "mean",
        *,
        across: str | None = None,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> Report:
        """Tabulate one figure, with its simulation error in brackets, as a paper would.

        Parameters
        ----------
        figure : str, default "mean"
            A column of ``statistics``, such as ``"bias"``, ``"rmse"`` or ``"coverage"``. The mean
            of a statistic that says whether a test rejects is the test's size or power.
        across : str, optional
            A key of the grid whose values go across the table, and not down it.
        alpha : float, default 0.05
            The coverage is that of normal intervals of level ``1 - alpha``.
        title : str, optional
            The caption.

        Returns
        -------
        Report
            One row a design, and one column a parameter or statistic, as text. With ``across``,
            the columns have that key as a second level. Its ``as_latex()`` needs the package
            ``booktabs``.

        Examples
        --------
        >>> import jaxvol as jv
        >>> design = {"grid": {"alpha[1]": [0, 0.3]}, "nobs": 250, "reps": 100, "seed": 0}
        >>> rejects = lambda y: {"ARCH-LM": jv.arch_lm(y, 1).pvalue < 0.05}
        >>> model = jv.ARCH(mean="zero")
        >>> jv.monte_carlo_grid(model, [1, 0], statistic=rejects, **design).pivot().table.shape
        (2, 1)
        """
        return grid_table.pivot(self.statistics(alpha), figure, across, title)

    def plot(self) -> "Figure":
        """Draw the spread of each parameter's converged estimates, design by design.

        Returns
        -------
        matplotlib.figure.Figure
            One panel a parameter or statistic.
        """
        groups = {}
        for labels, study in self._studies.items():
            name = ", ".join(map(str, labels))
            if failed := (~study.converged).sum():
                name += f" ({failed:,} failed)"
            groups[name] = study.estimates[study.converged], study.truth
        return figures.ranges(groups, ", ".join(self.names))

    def __len__(self) -> int:
        return len(self._studies)

    def __iter__(self) -> Iterator[Labels]:
        return iter(self._studies)

    def __getitem__(self, labels: Hashable) -> MonteCarlo:
        key = labels if isinstance(labels, tuple) else (labels,)
        if key not in self._studies:
            raise KeyError(f"No design is labelled {labels!r}. The labels are {list(self)}.")
        return self._studies[key]

    def _record(self) -> Record:
        studies = {labels: saved_result.nested(study) for labels, study in self._studies.items()}
        return {"names": self.names, "studies": studies}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        studies = {k: saved_result.restore_nested(v, model) for k, v in record["studies"].items()}
        return cls(record["names"], studies)
