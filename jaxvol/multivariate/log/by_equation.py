"""The first step of a ``MultiLogARCH``: one univariate regression for each series."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.array_types import DataLike, Floats, ParamsLike
from jaxvol.data.panel import Panel, coefficient_names, read_panel
from jaxvol.data.tables import Table, as_table
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch, read_batch
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.options import FitOptions
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.multi_loggarch import MultiLogARCH
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate import margins
from jaxvol.multivariate.first_step import FirstStep, LogModelStatistics, on_rows
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout, read_layout
from jaxvol.results.regressions import variance_equation
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.devices import precision


class EquationData(TypedDict):
    """The keywords of ``fit`` that give one equation its data."""

    mean_x: pd.DataFrame | None
    variance_x: pd.DataFrame | None
    missing: Literal["drop"]


class SeriesEquation(NamedTuple):
    """One series' equation, as a univariate model that ``fit(model, y, **data)`` estimates.

    Attributes
    ----------
    model, y
        The ``LogARCH`` of the series' own terms, and the series.
    data
        The regressors. The other series' terms lead ``variance_x``, in columns such as
        ``alpha[1,CAC]``.
    names
        For each parameter of that fit, its full name in the multivariate model.
    """

    model: LogARCH
    y: "pd.Series[float]"
    data: EquationData
    names: dict[str, str]


def equations(
    model: MultivariateModel,
    y: DataLike,
    *,
    fixed: ParamsLike | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> dict[Hashable, SeriesEquation]:
    """Return each series' equation in a ``MultiLogARCH``, or in a CCC or DCC over one.

    The arguments are those of ``fit``. Of ``fixed`` only the means' parameters matter, since they
    decide the residuals that feed the other equations.
    """
    panel = read_panel(as_table("y", y), mean_x=mean_x, variance_x=variance_x, missing=missing)
    layout, panel = read_layout(model, panel)
    if not isinstance(layout.margins, MultiLogARCH):
        raise InputError(f"{model!r} is not fitted equation by equation. Use MultiLogARCH.")
    with precision():
        found = _split_into_equations(
            layout, panel, JointOptions.read(layout, FitOptions(fixed=fixed)).fixed
        )
    return dict(zip(panel.y.columns, found, strict=True))


def fit_equations(layout: Layout, panel: Panel, options: JointOptions) -> FirstStep:
    """Fit each series' equation by least squares, with the others' terms as regressors."""
    split, batches = _split_into_equations(layout, panel, options.fixed), []
    for i, equation in enumerate(split):
        own = options.select({full: name for name, full in equation.names.items()})
        alone = read_panel(panel.single(i).y, **equation.data)
        batches.append(margins.read_margin(layout, equation.model, alone, own))
        batches[-1].first_series()  # Refuses a collinear regressor while it has its name.
    fits = [fit for batch in batches for fit in margins.solve(_with_numbered_regressors(batch))]
    names_in_order = [
        [equation.names[name] for name in batch.problem.names]
        for equation, batch in zip(split, batches, strict=True)
    ]

    def log_statistics() -> LogModelStatistics:
        return LogModelStatistics(
            elnz2=np.array([fit.elnz2 for fit in fits]),
            std_err=np.array([fit.elnz2_std_err for fit in fits]),
            zeros=np.array([fit.num_zeros for fit in fits]),
            objective=np.nan,
        )

    # The fits that the user sees have their regressors' names again.
    named = [
        Fit(FittedState(batch, state_of(fit).solution, state_of(fit).facts))
        for batch, fit in zip(batches, fits, strict=True)
    ]
    first = margins.as_first_step(panel, fits, names_in_order)
    return replace(
        first, fits=dict(zip(panel.y.columns, named, strict=True)), log_statistics=log_statistics
    )


def _with_numbered_regressors(batch: Batch) -> Batch:
    """Replace the regressors' names by numbers, so that all equations share their compiled code.

    A batch with the user's constraints keeps its names, since the constraints read them.
    """
    table = batch.panel.variance_x
    if table is None or batch.problem.extra_constraints:
        return batch
    table = replace(table, columns=pd.RangeIndex(len(table.columns)), named=False)
    regressors = batch.problem.regressors._replace(variance=coefficient_names(table))
    estimator = replace(batch.estimator, problem=replace(batch.problem, regressors=regressors))
    return Batch(estimator, replace(batch.panel, variance_x=table))


def fit_alone(
    layout: Layout, panel: Panel, model: LogARCH, fixed: Mapping[str, ArrayLike], covariance: str
) -> list[Fit]:
    """Fit ``model`` to each series with no regard to the others, for its mean and residuals.

    Of ``fixed``, which is by full name, only the means' parameters are held.
    """
    means = [p.name for p in model.mean_equation.parameters(layout.regressors.mean)]
    fits: list[Fit] = []
    for i in range(len(layout.labels)):
        own = {k: v for k, v in layout.of_series(i, fixed).items() if k in means}
        alone = replace(panel.single(i), variance_x=None)
        batch = read_batch(model, alone, FitOptions(fixed=own, covariance=covariance))
        fits += margins.fits_of(FittedState(batch, *batch.solve()))
    return fits


def _split_into_equations(
    layout: Layout, panel: Panel, fixed: Mapping[str, ArrayLike]
) -> list[SeriesEquation]:
    """Build each series' equation, with the others' terms made from their own residuals."""
    assert isinstance(layout.margins, MultiLogARCH)
    model, index, labels = layout.margins.univariate, panel.y.index, layout.labels
    rows = panel.positions(0)[model.skip :]
    fits = fit_alone(layout, panel, replace(model, dist="normal"), fixed, "robust")
    # The rows that only serve as lags enter no regression, and hold zeros.
    own_terms = [
        dict(zip(found.names, on_rows(found.design, rows, len(index)).T, strict=True))
        for found in map(variance_equation, fits)
    ]
    split = []
    for i, label in enumerate(panel.y.columns):
        feedback = {
            term.name(i, labels): own_terms[term.source][term.block]
            for term in layout.margins.terms(len(labels), ())
            if term.source is not None and term.source != i
        }
        names = {name: name for name in layout.of_series(i, layout.entries)}
        for name in feedback:
            names[f"variance[{name}]"] = names.pop(name)
        regressors = feedback | _columns_by_name(panel.variance_x)
        data: EquationData = {
            "mean_x": pd.DataFrame(_columns_by_name(panel.mean_x), index) if panel.mean_x else None,
            "variance_x": pd.DataFrame(regressors, index) if regressors else None,
            "missing": "drop",
        }
        y = pd.Series(panel.y.values[:, i], index, name=label)
        split.append(
            SeriesEquation(model, y, data, {k: layout.name(i, v) for k, v in names.items()})
        )
    return split


def _columns_by_name(table: Table | None) -> dict[str, Floats]:
    """Return a table's columns by name, where unnamed ones are x0, x1 and so on."""
    if table is None:
        return {}
    labels = table.columns if table.named else [f"x{j}" for j in table.columns]
    return dict(zip(map(str, labels), np.transpose(table.values), strict=True))
