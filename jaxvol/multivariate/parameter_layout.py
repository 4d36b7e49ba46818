"""The names of a multivariate model's parameters, and values given by name or by block.

A full name, such as ``DAX.omega`` or ``rho[DAX,CAC]``, stands for one parameter. A block, such as
``omega`` or ``rho``, stands for the like parameters of all series.
"""

import difflib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import combinations, islice
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data import named_values
from jaxvol.data.panel import Panel, coefficient_names
from jaxvol.data.series import Regressors
from jaxvol.data.tables import Table, require_distinct
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.models.base import Model, Parameter
from jaxvol.models.bekk import BEKK, BEKKFilter
from jaxvol.models.beta_t_egarch import BetaTEGARCH
from jaxvol.models.log.multi_loggarch import MultiLogModel
from jaxvol.models.multivariate import DCC, CorrelationModel, Dynamics, MultivariateModel
from jaxvol.models.parameter import entries_of
from jaxvol.runtime.devices import precision
from jaxvol.runtime.snapshot import snapshot

# The share of the longest series' rows that the others may lack without a warning.
_TOLERATED_LOSS = 0.1
_MOST_IN_BEKK = 256

Value = TypeVar("Value")


class ParameterEntry(NamedTuple):
    """One parameter of a multivariate model, and where it belongs.

    Attributes
    ----------
    parameter
        Its full name and its range.
    block
        The name that it shares with its like in other series, such as ``omega``.
    place
        The number of its series, then that of the other if it links two. Empty for DCC's own.
    """

    parameter: Parameter
    block: str
    place: tuple[int, ...]


class Layout:
    """A multivariate model's parameters for given series and regressors.

    Attributes
    ----------
    model, regressors
        The model, and the names of the regressors' coefficients.
    series, labels
        The series' names, as given and as text.
    margins
        Each series' univariate model, or the one model of them all.
    entries
        Every parameter by full name: series by series, then those of the correlations.
    """

    def __init__(
        self, model: MultivariateModel, series: Sequence[Hashable], regressors: Regressors
    ) -> None:
        self.model, self.regressors, self.labels = model, regressors, list(map(str, series))
        if len(set(self.labels)) < len(self.labels):
            raise InputError("Two series have names that read the same as text. Rename one.")
        self.series, self.margins = list(series), _margins(model, series)
        if isinstance(self.margins, MultiLogModel):
            self.margins.require_regressors(regressors.variance)
        entries = self._bekk_entries() if isinstance(model, BEKK) else self._two_step_entries()
        self.entries = {entry.parameter.name: entry for entry in entries}
        if len(self.entries) < len(entries):
            raise InputError("The series' names give two parameters one name. Drop their commas.")

    @property
    def bekk(self) -> BEKKFilter:
        """The likelihood of a ``BEKK`` for these series."""
        return BEKKFilter(cast(BEKK, self.model), tuple(self.labels))

    def name(self, series: int, own: str) -> str:
        """Return the full name of the parameter that a series' own equations call ``own``."""
        return f"{self.labels[series]}.{own}"

    def of_series(self, series: int, values: Mapping[str, Value]) -> dict[str, Value]:
        """Pick one series' values out of those by full name, and key them by its own names."""
        prefix, names = self.name(series, ""), self._names_by_series[series]
        return {name.removeprefix(prefix): values[name] for name in names if name in values}

    def matrix(self, block: str, values: Mapping[str, float]) -> Floats:
        """Arrange a block that links series as an (n, n) matrix, with NaN where it has no value.

        ``values`` are by full name. The matrix of ``rho`` is symmetric, with a unit diagonal.
        """
        matrix = np.full((len(self.labels),) * 2, np.nan)
        for name, entry in self.entries.items():
            if entry.block == block and name in values:
                matrix[entry.place[0], entry.place[-1]] = values[name]
        if block == "rho":
            matrix = np.fmin(matrix, matrix.T)
            np.fill_diagonal(matrix, 1.0)
        return matrix

    def feedback(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Return a log model's matrices on the lags of ln e² and of ln σ², each as (lags, n, n).

        A moving average is shared equally among its lags, and an asymmetry term counts half.
        """
        assert isinstance(self.margins, MultiLogModel)
        lagged = [(letter, lag) for letter, lags in self.margins.orders.items() for lag in lags]
        depth, count = max((lag for _, lag in lagged), default=1), len(self.labels)
        alpha, beta = np.zeros((2, depth, count, count))
        for letter, lag in lagged:
            matrix = np.nan_to_num(self.matrix(f"{letter}[{lag}]", values))
            if letter == "eqwma":
                alpha[:lag] += matrix / lag
            elif letter == "beta":
                beta[lag - 1] += matrix
            elif letter == "gamma":
                alpha[lag - 1] += matrix / 2
            else:
                alpha[lag - 1] += matrix
        return alpha, beta

    def coefficients(self, values: Mapping[str, float]) -> Floats:
        """Arrange a log model's variance coefficients as (n, terms), from values by full name."""
        assert isinstance(self.margins, MultiLogModel)
        count = len(self.labels)
        terms = self.margins.terms(count, self.regressors.variance)
        return np.array(
            [[values[self.name(i, t.name(i, self.labels))] for t in terms] for i in range(count)]
        )

    def intercepts(self, values: Mapping[str, float], x: Mapping[str, float]) -> Floats:
        """Return each log equation's omega plus its regressors' term, of shape (n,).

        ``x`` has one value of each variance regressor, by the name of its coefficient.
        """
        assert isinstance(self.margins, MultiLogModel)
        coefficients = self.coefficients(values)
        row = self.margins.arrange({name: [x[name]] for name in self.regressors.variance}, 1)
        with precision():
            terms = self.margins.regressor_term(
                as_operand(coefficients), jax.tree.map(lambda column: column[0], row)
            )
        return np.asarray(coefficients[:, 0] + np.asarray(terms))

    def read(self, argument: str, given: object) -> dict[str, object]:
        """Return the values that the user gave as ``argument``, by full name and not yet checked.

        ``given`` is None, a vector of every parameter in order, or a mapping. In a mapping, a block
        takes one value for all its members, or an array in which NaN leaves a member out. A full
        name overrides its block.
        """
        if not isinstance(given, Mapping | pd.Series):
            return named_values.by_name(argument, given, list(self.entries))
        blocks = dict.fromkeys(entry.block for entry in self.entries.values())
        values: dict[str, object] = {}
        for key, value in given.items():
            if key in self.entries:
                continue
            if key not in blocks:
                raise self._unknown_name(argument, key, blocks)
            members = {name: e.place for name, e in self.entries.items() if e.block == key}
            if (
                argument == "bounds"
                or not hasattr(value, "__len__")
                or getattr(value, "ndim", 1) == 0
            ):
                values |= dict.fromkeys(members, value)
                continue
            array = self._read_block(f"{argument}[{key!r}]", value, max(map(len, members.values())))
            if key == "rho":
                _require_correlations(f"{argument}['rho']", array)
            if isinstance(self.model, BEKK):
                _require_zeros(f"{argument}[{key!r}]", array, members.values(), self.model)
            values |= {name: array[at] for name, at in members.items() if not np.isnan(array[at])}
        return values | {str(key): value for key, value in given.items() if key in self.entries}

    def checked(self, argument: str, values: Mapping[str, object]) -> dict[str, float]:
        """Return values by full name as floats, and refuse any outside its parameter's range."""
        parameters = (self.entries[name].parameter for name in values)
        return {
            p.name: named_values.within(f"{argument}[{p.name!r}]", values[p.name], p.lower, p.upper)
            for p in parameters
        }

    def require_searched(self, argument: str, given: Collection[str], computed: set[str]) -> None:
        """Refuse ``start`` or ``bounds`` if it names a parameter that is computed directly."""
        # A start for every parameter is an earlier fit's params, and is welcome.
        if argument == "start" and len(given) == len(self.entries):
            return
        for name in given:
            if name in computed:
                raise InputError(
                    f"{argument} has no effect on {name}, which is computed and not searched for. "
                    "Leave it out, or hold it with fixed."
                )

    def _two_step_entries(self) -> list[ParameterEntry]:
        """List each series' parameters, and then those of the correlations."""
        own = [self._entries_of_series(i) for i in range(len(self.labels))]
        self._names_by_series = [[entry.parameter.name for entry in each] for each in own]
        entries = [entry for each in own for entry in each]
        for i, j in combinations(range(len(self.labels)), 2):
            name = f"rho[{self.labels[i]},{self.labels[j]}]"
            entries.append(ParameterEntry(Parameter(name, -1.0, 1.0), "rho", (i, j)))
        if isinstance(self.model, DCC):
            entries += [ParameterEntry(x, x.name, ()) for x in Dynamics.of(self.model).parameters]
        return entries

    def _bekk_entries(self) -> list[ParameterEntry]:
        """List the parameters of a ``BEKK``, and refuse regressors or too many series."""
        if any(self.regressors):
            raise InputError(f"{self.model!r} takes no regressors. Leave them out, or use DCC.")
        entries = list(islice(map(ParameterEntry._make, self.bekk.entries()), _MOST_IN_BEKK + 1))
        if len(entries) > _MOST_IN_BEKK:
            raise InputError(
                f"{self.model!r} of {len(self.labels):,} series has more than {_MOST_IN_BEKK} "
                "parameters, which is the limit. Use fewer series, a simpler kind, or DCC."
            )
        return entries

    def _entries_of_series(self, i: int) -> list[ParameterEntry]:
        """List the parameters of the equations of series ``i``, under their full names."""
        assert not isinstance(self.margins, BEKK)
        if isinstance(self.margins, MultiLogModel):
            own = [
                ParameterEntry(Parameter(term.name(i, self.labels)), term.block, term.place(i))
                for term in self.margins.terms(len(self.labels), self.regressors.variance)
            ]
            mean = self.margins.mean_equation.parameters(self.regressors.mean)
            shape = self.margins.distribution.parameters
            own = [*_own_entries(mean, i), *own, *_own_entries(shape, i)]
        else:
            own = _own_entries(entries_of(self.margins[i].parameters(self.regressors)), i)
        return [
            e._replace(parameter=replace(e.parameter, name=self.name(i, e.parameter.name)))
            for e in own
        ]

    def _read_block(self, subject: str, value: object, ndim: int) -> Floats:
        """Return a block's values with ``ndim`` axes of length n, aligned by any labels."""
        if isinstance(value, pd.Series | pd.DataFrame):
            if any(sorted(map(str, axis)) != sorted(self.labels) for axis in value.axes):
                raise InputError(
                    f"{subject} must be labelled by the series' names, or be an array."
                )
            places = (axis.map(str).get_indexer(pd.Index(self.labels)) for axis in value.axes)
            value = value.to_numpy()[np.ix_(*places)]
        shape = (len(self.labels),) * ndim
        with suppress(TypeError, ValueError):
            if (array := np.asarray(value, float)).shape == shape:
                return array
        raise InputError(f"{subject} must be one number for all series, or have shape {shape}.")

    def _unknown_name(self, argument: str, key: object, blocks: Iterable[str]) -> InputError:
        """Return the error for a key that is neither a full name nor a block."""
        near = difflib.get_close_matches(str(key), [*blocks, *self.entries], n=1)
        hint = f"Did you mean {near[0]!r}? " if near else ""
        return InputError(
            f"{argument} names no parameter {key!r}. {hint}"
            f"Give a full name such as {next(iter(self.entries))!r}, or for all series one of "
            f"{', '.join(map(repr, blocks))}."
        )


def read_layout(model: MultivariateModel, panel: Panel) -> tuple[Layout, Panel]:
    """Check the data of a multivariate fit, and return the layout with a private copy of them.

    For a log model or a BEKK the copy keeps only the rows that all series have.
    """
    y = panel.y.require_readable()
    if len(y.columns) < 2:
        raise InputError(
            f"{model!r} needs at least two series, one a column; y has shape {y.values.shape}. "
            "For one series use a univariate model."
        )
    if panel.weights:
        raise InputError(f"weights are not available for {model!r}. Leave them out.")
    panel = replace(panel, y=replace(y, values=y.values.astype(float), named=True))
    own = [panel.positions(j) for j in range(len(y.columns))]
    for j, positions in enumerate(own):
        if not len(positions):
            raise InputError(f"{y.subject(j)} has no observations. Drop that column.")
    rows = reduce(np.intersect1d, own)
    require_distinct(panel.y, rows, "values")
    if lost := lost_rows(panel.y, own, _TOLERATED_LOSS):
        warn(
            f"{lost} Leave such a series out, or cut the table to the rows that all have.",
            DataWarning,
        )
    regressors = Regressors(coefficient_names(panel.mean_x), coefficient_names(panel.variance_x))
    layout = Layout(model, list(y.columns), regressors)
    if not isinstance(layout.margins, list):
        panel.y.values[np.setdiff1d(np.arange(len(y.index)), rows)] = np.nan
        panel = replace(panel, drop=True)
    return layout, panel


def lost_rows(y: Table, own: Sequence[Positions], tolerated: float = 0.0) -> str:
    """Say which series cut the rows that all have, or return "" if few rows are lost.

    ``own`` has the positions of each series' rows. ``tolerated`` is the share of the longest series
    that may be lost without a word.
    """
    rows, longest = reduce(np.intersect1d, own), max(own, key=len)
    if len(rows) >= (1 - tolerated) * len(longest):
        return ""
    lacking = np.array([len(np.setdiff1d(longest, x)) for x in own])
    worst = [j for j in np.argsort(-lacking, kind="stable") if 2 * lacking[j] >= lacking.max()]
    named = ", ".join(f"{y.subject(j)} lacks {lacking[j]:,}" for j in worst[:5])
    if len(worst) > 5:
        named += f", and {len(worst) - 5:,} more lack many"
    return (
        f"The correlations and the likelihood use the {len(rows):,} rows that all series have, "
        f"from {y.place(rows[0])} to {y.place(rows[-1])}. Of the longest series' {len(longest):,}, "
        f"{named}."
    )


def require_definite(subject: str, rho: Floats) -> None:
    """Refuse a correlation matrix that is not positive definite. ``subject`` names it."""
    if not (lowest := np.linalg.eigvalsh(rho)[0]) > 1e-12:
        raise InputError(
            f"{subject} do not make a positive definite matrix: its lowest eigenvalue is "
            f"{lowest:.3g}. Change the values of rho."
        )


def _margins(
    model: MultivariateModel, series: Sequence[Hashable]
) -> list[Model] | MultiLogModel | BEKK:
    """Return each series' univariate model, or a private copy of the one model of them all."""
    if isinstance(model, BEKK):
        return model
    inner = model.margins if isinstance(model, CorrelationModel) else model
    if isinstance(inner, BEKK):
        raise InputError(
            f"{inner!r} has correlations of its own, so it is no margin. Use it alone."
        )
    if isinstance(inner, MultiLogModel):
        return snapshot(inner)
    margins = list(cast(CorrelationModel, model).margins_of(series))
    for margin in dict.fromkeys(margins):
        if margin.uses_realized or margin.midas_periods:
            raise InputError(
                f"{margin!r} reads a further series or a calendar of its own, and the margins of "
                f"{type(model).__name__} share their data. Fit it with fit_many, or choose another."
            )
        if Dynamics.of(model).student and isinstance(margin, BetaTEGARCH):
            raise InputError(
                f"The equation of {margin!r} is derived from its own t, which a joint t would "
                "replace. Leave DCC its normal distribution, or choose other margins."
            )
    return margins


def _own_entries(parameters: Iterable[Parameter], series: int) -> list[ParameterEntry]:
    """Return the entries of parameters that belong to one series and link it to no other."""
    # The block rho is the correlations, so a margin's parameter of that name has another.
    return [
        ParameterEntry(x, x.name + "_of_margin" * (x.name == "rho"), (series,)) for x in parameters
    ]


def _require_zeros(
    subject: str, array: Floats, places: Iterable[tuple[int, ...]], model: BEKK
) -> None:
    """Refuse a matrix with a value where the model has no parameter. NaN entries pass."""
    rest = np.nan_to_num(array)
    rest[tuple(np.transpose(list(places)))] = 0
    if rest.any():
        raise InputError(
            f"{subject} is not zero at {np.argwhere(rest)[0].tolist()}, where {model!r} has no "
            "parameter. C is lower triangular, and only the full kind has A and G off the diagonal."
        )


def _require_correlations(subject: str, array: Floats) -> None:
    """Refuse a matrix that is not symmetric with a unit diagonal. NaN entries pass."""
    symmetric = np.allclose(array, array.T, rtol=0, atol=1e-10, equal_nan=True)
    if not symmetric or (np.abs(np.diag(array) - 1) > 1e-10).any():
        raise InputError(f"{subject} must be symmetric, with ones on its diagonal.")
