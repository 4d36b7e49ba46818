"""``select``."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api import fit
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import InputError, shown
from jaxvol.filter import validation
from jaxvol.models.base import Model

CRITERIA = ("aic", "bic")


@explains_keywords
def select(
    models: Iterable[Model] | Mapping[Any, Model],
    y: Any,
    *,
    criterion: str = "aic",
    weights: Any = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Fit several models by likelihood, and rank them by AIC and BIC on a common sample.

    Rows that any model needs as lags, and zeros if any takes them as missing, get weight 0 in
    all. So each likelihood has the same terms.

    Args:
        models: A list, or a dict that labels them.
        y: The returns.
        criterion: ``"aic"`` or ``"bic"``, by which the rows are sorted.
        weights, mean_x, variance_x, missing: As in ``fit``, for every model.
        dt: Time gaps, for those models that use them.

    Returns:
        A table indexed by the labels, or by the models themselves, with the best first. Its
        columns are ``loglikelihood``, ``num_params``, ``nobs``, ``aic``, ``bic``, ``aic_rank``,
        ``bic_rank``, ``converged`` and ``status``. A fit that did not converge has no rank, and
        comes last.

    Warns:
        ConvergenceWarning: For each such fit.
    """
    checks.choice("criterion", criterion, CRITERIA)
    labelled = _read_models(models)
    if dt is not None and not any(model.uses_dt for model in labelled.values()):
        raise InputError("dt has no effect on any of these models. Leave it out.")
    table = one_series("y", y, "Choose a column.")
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    panel = read_panel(table, **data, missing=missing)
    rows = panel.positions(0)
    common = np.ones(len(rows)) if panel.weights is None else panel.weights.values[rows, 0]
    skips = [model.skip for model in labelled.values()]
    common[: max(skips)] = 0
    if any(getattr(model, "zeros_are_missing", False) for model in labelled.values()):
        common[table.values[rows, 0] == 0] = 0

    def columns(given: Any) -> Any:
        if given is None:
            return None
        values = given.values[rows]
        return pd.DataFrame(values, index, given.columns) if given.named else values

    index, results = table.index[rows], []
    series = pd.Series(table.values[rows, 0], index)
    for model in labelled.values():
        found = fit(
            model,
            series,
            method="likelihood",
            weights=None if (common[model.skip :] == 1).all() else common,
            mean_x=columns(panel.mean_x),
            variance_x=columns(panel.variance_x),
            dt=columns(panel.dt) if model.uses_dt else None,
        )
        names = "loglikelihood", "num_params", "nobs", *CRITERIA, "converged", "status"
        results.append({name: getattr(found, name) for name in names})
    ranked = pd.DataFrame(results, pd.Index(list(labelled), name="model", tupleize_cols=False))
    for name in CRITERIA:
        ranks = ranked[name].where(ranked["converged"]).rank(method="min").astype("Int64")
        ranked.insert(len(ranked.columns) - 2, f"{name}_rank", ranks)
    return ranked.sort_values(["converged", criterion], ascending=[False, True], kind="stable")


def _read_models(models: Any) -> dict[Any, Model]:
    if not isinstance(models, Iterable) or isinstance(models, str):
        raise InputError(
            f"models must be a list of models, or a dict of them; got {shown(models)}."
        )
    listed = list(models.values() if isinstance(models, Mapping) else models)
    if not listed:
        raise InputError("models is empty. Give at least one.")
    for model in listed:
        validation.require_model(model)
    if len(set(listed)) < len(listed):
        repeated = next(model for model in listed if listed.count(model) > 1)
        raise InputError(f"models has {repeated!r} twice. List each once.")
    return dict(zip(models if isinstance(models, Mapping) else listed, listed, strict=True))
