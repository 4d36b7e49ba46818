"""The record of a multivariate fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxvol.engine.search import Solution
from jaxvol.engine.status import Status
from jaxvol.fitting import storage
from jaxvol.fitting.batch import regressors_of
from jaxvol.fitting.multivariate.correlations import Correlations
from jaxvol.fitting.multivariate.layout import Layout
from jaxvol.fitting.multivariate.parts import LogFacts, Margins, Part, Sensitivity, Verdict
from jaxvol.fitting.results import Fit
from jaxvol.runtime.devices import precision

if TYPE_CHECKING:
    from jaxvol.fitting.multivariate.results import MultiFit


def record_of(fit: "MultiFit") -> dict[str, Any]:
    """Both steps, with all that the standard errors need."""
    first, second = fit._first, fit._second
    parts = [
        {
            **{
                name: getattr(part, name) for name in ("subject", "params", "columns", "num_params")
            },
            "verdict": part.verdict._asdict(),
            "sensitivity": part.sensitivity._asdict(),
        }
        for part in first.parts
    ]
    return {
        "model": storage.model_record(fit.model),
        "data": storage.panel_record(fit._panel),
        "fixed": fit._fixed,
        "covariance": fit.covariance,
        "parts": parts,
        "resid": first.resid,
        "volatility": first.volatility,
        "excluded": first.excluded,
        "margins": [margin._record() for margin in first.fits.values()],
        "log_facts": first.log_facts and first.log_facts()._asdict(),
        "rows": second.rows,
        "settings": storage.settings_record(second.settings),
        "held": second.held,
        "solution": second.solution._asdict()
        | {"status": Status(int(second.solution.status)).name},
    }


def restored(record: Mapping[str, Any], given: Any) -> tuple[Any, ...]:
    """The arguments of ``MultiFit``."""
    model, panel = (
        storage.restore_model(record["model"], given),
        storage.restore_panel(record["data"]),
    )
    layout = Layout(model, list(panel.y.columns), regressors_of(panel))
    own = layout.margins
    models = (
        own if isinstance(own, list) else [getattr(own, "univariate", None)] * len(layout.labels)
    )
    fits = dict(zip(panel.y.columns, map(Fit._restore, record["margins"], models), strict=False))
    facts = record["log_facts"] and (lambda: LogFacts(**record["log_facts"]))
    arrays = record["resid"], record["volatility"]
    first = Margins(list(map(_part, record["parts"])), *arrays, fits, record["excluded"], facts)
    solution = Solution(**record["solution"] | {"status": Status[record["solution"]["status"]]})
    with precision():
        settings = storage.restore_settings(record["settings"])
        second = Correlations(layout, first, record["rows"], settings, record["held"], solution)
    return layout, panel, first, second, {name: record[name] for name in ("fixed", "covariance")}


def _part(record: Mapping[str, Any]) -> Part:
    facts = (record[name] for name in ("subject", "params", "columns", "num_params"))
    arguments: list[Any] = [*facts, Verdict(**record["verdict"])]
    arguments.append(lambda: Sensitivity(**record["sensitivity"]))
    return Part(*arguments)
