"""The public function ``select``, which ranks models by their information criteria."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from jaxvol.api import fit
from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import Panel, read_panel
from jaxvol.data.tables import Table, as_table, one_series
from jaxvol.errors import InputError, shown
from jaxvol.filter import validation
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel

Label = TypeVar("Label", bound=Hashable)
AnyModel = Model | MultivariateModel

CRITERIA = ("aic", "bic")
# The attributes of each fit that the table shows.
_COLUMNS = ("loglikelihood", "num_params", "nobs", *CRITERIA, "converged", "status")


@explains_keywords
def select(
    models: Iterable[AnyModel] | Mapping[Label, AnyModel],
    y: DataLike,
    *,
    criterion: str = "aic",
    weights: DataLike | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Fit several models by likelihood, and rank them by AIC and BIC on a common sample.

    Rows that any model needs as lags, and zeros if any takes them as missing, get weight 0 in all
    the fits. So each likelihood has the same terms. Models of several series take no weights, and
    so must all need the same rows.

    Parameters
    ----------
    models : iterable of Model, or dict
        Different models, all of one series or all of several. A dict gives them labels.
    y : array_like
        One series of returns, as in ``fit``, or a table with one series a column.
    criterion : {"aic", "bic"}, default "aic"
        The criterion by which the rows are sorted.
    weights, mean_x, variance_x : array_like, default None
        The observations' weights and the regressors, as in ``fit``, for every model.
    dt, realized, midas_x : array_like, default None
        As in ``fit``, for those models that use them. If only some have a realized variance, they
        are ranked by the returns' part of their likelihood, and still pay for every parameter.
    missing : {"raise", "drop"}, default "raise"
        What to do with a gap in the data, as in ``fit``.

    Returns
    -------
    DataFrame
        One row a model, with the best first, indexed by the labels or by the models themselves.
        The columns are ``loglikelihood``, ``num_params``, ``nobs``, ``aic``, ``bic``, ``aic_rank``,
        ``bic_rank``, ``converged`` and ``status``. A fit that did not converge has no rank, and
        comes last.

    Raises
    ------
    InputError
        If ``models`` is empty or repeats a model, or another argument cannot be used.

    Warns
    -----
    ConvergenceWarning
        For each fit that did not converge.

    See Also
    --------
    gets : Select the terms of a log-ARCH model, from general to specific.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> ranking = jv.select({"GARCH": jv.GARCH(), "GJR": jv.GJR()}, returns)
    >>> ranking[["num_params", "aic", "bic"]].round(1)
           num_params     aic     bic
    model
    GJR             5  4538.1  4563.6
    GARCH           4  4581.8  4602.2
    """
    checks.choice("criterion", criterion, CRITERIA)
    labelled = _read_models(models)
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x}
    data |= {"dt": dt, "realized": realized, "midas_x": midas_x}
    listed = list(labelled.values())
    if isinstance(listed[0], MultivariateModel):
        results = _joint_criteria(cast("list[MultivariateModel]", listed), y, data, missing)
    else:
        results = _criteria(cast("list[Model]", listed), y, data, missing)
    ranked = pd.DataFrame(results, pd.Index(list(labelled), name="model", tupleize_cols=False))
    for name in CRITERIA:
        ranks = ranked[name].where(ranked["converged"]).rank(method="min").astype("Int64")
        ranked.insert(list(ranked.columns).index("converged"), f"{name}_rank", ranks)
    return ranked.sort_values(["converged", criterion], ascending=[False, True], kind="stable")


def _joint_criteria(
    models: list[MultivariateModel], y: DataLike, data: Mapping[str, Any], missing: Any
) -> list[dict[str, Any]]:
    """Fit models of several series, and return each one's row of the ranking."""
    results: list[dict[str, Any]] = []
    for model in models:
        found = fit(model, y, missing=missing, **data)
        if results and found.nobs != results[0]["nobs"]:
            raise InputError(
                f"The likelihood of {models[0]!r} has {results[0]['nobs']:,} rows and that of "
                f"{model!r} has {found.nobs:,}, so their criteria do not compare. Give the models "
                "the same lags."
            )
        results.append({name: getattr(found, name) for name in _COLUMNS})
    return results


def _criteria(
    models: list[Model], y: DataLike, data: Mapping[str, DataLike | None], missing: str
) -> list[dict[str, Any]]:
    """Fit models of one series on their common sample, and return each one's row of the ranking."""
    for name in ("dt", "realized", "midas_x"):
        if data[name] is not None and not any(_reads(model, name) for model in models):
            raise InputError(f"{name} has no effect on any of these models. Leave it out.")
    table = one_series("y", y, "Choose a column.")
    panel = read_panel(table, missing=missing, **data)
    rows = panel.positions(0)
    index = table.index[rows]
    series = pd.Series(table.values[rows, 0], index)
    common = _common_weights(panel, series, models)
    is_joint = all(model.uses_realized for model in models)

    def on_rows(given: Table | None) -> DataLike | None:
        """Cut an argument to the rows that are used, and keep any names of its columns."""
        if given is None:
            return None
        values = given.values[rows]
        return pd.DataFrame(values, index, given.columns) if given.named else values

    results = []
    for model in models:
        found = fit(
            model,
            series,
            method="likelihood",
            weights=None if (common[model.skip :] == 1).all() else common,
            mean_x=on_rows(panel.mean_x),
            variance_x=on_rows(panel.variance_x),
            dt=on_rows(panel.dt) if _reads(model, "dt") else None,
            realized=on_rows(panel.realized) if _reads(model, "realized") else None,
            midas_x=on_rows(panel.midas_x) if _reads(model, "midas_x") else None,
        )
        row = {name: getattr(found, name) for name in _COLUMNS}
        if model.uses_realized and not is_joint:
            other_part = found.loglikelihood - found.returns_loglikelihood
            row["loglikelihood"] -= other_part
            row |= {name: row[name] + 2 * other_part for name in CRITERIA}
        results.append(row)
    return results


def _reads(model: Model, argument: str) -> bool:
    """Tell whether a model takes ``dt``, ``realized`` or ``midas_x``."""
    taken = {"dt": model.uses_dt, "realized": model.uses_realized, "midas_x": model.midas_periods}
    return bool(taken[argument])


def _common_weights(panel: Panel, series: "pd.Series[float]", models: Collection[Model]) -> Floats:
    """Return the series' weights, of shape (nobs,), with 0 wherever any model has no term."""
    rows = panel.positions(0)
    weights = np.ones(len(rows)) if panel.weights is None else panel.weights.values[rows, 0]
    for model in models:
        lags = model.skip
        if periods := model.midas_periods:
            lags += periods.lead(periods.numbers(as_table("y", series))[lags:, 0])
        weights[:lags] = 0
    if any(getattr(model, "zeros_are_missing", False) for model in models):
        weights[panel.y.values[rows, 0] == 0] = 0
    return weights


def _read_models(models: object) -> dict[Hashable, AnyModel]:
    """Return the models by label. In a list, each model is its own label."""
    if not isinstance(models, Iterable) or isinstance(models, str):
        raise InputError(
            f"models must be a list of models, or a dict of them; got {shown(models)}."
        )
    listed = list(models.values() if isinstance(models, Mapping) else models)
    if not listed:
        raise InputError("models is empty. Give at least one.")
    alone = [model for model in listed if not isinstance(model, MultivariateModel)]
    for model in alone:
        validation.require_model(model)
    if 0 < len(alone) < len(listed):
        raise InputError(
            f"models has {alone[0]!r}, a model of one series, among models of several. Their "
            "likelihoods do not compare, so rank each kind by itself."
        )
    if len(set(listed)) < len(listed):
        repeated = next(model for model in listed if listed.count(model) > 1)
        raise InputError(f"models has {repeated!r} twice. List each once.")
    return dict(zip(models if isinstance(models, Mapping) else listed, listed, strict=True))
