"""The work of each command. It takes the options, and returns whether its fits converged."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.cli import demo as first_look
from jaxvol.cli.inputs import Data, read_data, read_model, read_numbers
from jaxvol.cli.outputs import Output, working
from jaxvol.data import checks
from jaxvol.data.calendars import next_dates
from jaxvol.data.tables import row_keys
from jaxvol.errors import ConvergenceWarning, DataWarning, InputError, warn
from jaxvol.io import archive
from jaxvol.results.forecast import read_level, read_options, require_tail
from jaxvol.results.report import Report

_OF_A_FILE = (
    "returns",
    "percent",
    "column",
    "date_column",
    "day_first",
    "decimal",
    "encoding",
    "sheet",
    "drop_missing",
)


def fit(options: Any) -> bool:
    """``jaxvol fit``."""
    if options.every and options.plot:
        raise InputError("--plot draws one fit. Choose a --column in place of --all.")
    if options.annualize is not None:
        checks.number("--annualize", options.annualize, positive=True)
        if not options.plot:
            raise InputError("--annualize has no effect without --plot. Leave it out.")
    output, model, data = _begin(options)
    if not options.every:
        found = _fit(model, data)
        draw = partial(found.plot, annualize=options.annualize)
        output.finish(found.summary, lambda: _estimates(found), lambda: _facts(found), found, draw)
        return bool(found.converged)

    fits = jv.fit_many(model, data.y, **data.arguments(model))
    if fits.status.str.startswith("bad input").all():
        raise InputError(fits.status.iloc[0].partition(": ")[2])
    table = pd.concat([fits.params, fits.loglikelihood, fits.converged], axis=1)
    notes = [f"{name}: {status}" for name, status in fits.status[~fits.converged].items()]
    names = "model", "params", "std_err", "loglikelihood", "converged", "status", "nobs"
    output.finish(
        lambda: Report(repr(model), [], table, notes),
        lambda: table.join(fits.std_err.add_prefix("std_err ")).join(fits.status),
        lambda: _attributes(fits, *names),
        fits,
    )
    return bool(fits.converged.all())


def forecast(options: Any) -> bool:
    """``jaxvol forecast``."""
    read_options(options.horizon, options.method, options.reps, options.seed)
    level = read_level(options.level)
    if archive.is_saved(options.file):
        _require_absent(options, (*_OF_A_FILE, "model", "dist", "mean"), "on a saved fit")
        output, found = Output(options), jv.load(options.file)
        if not isinstance(found, jv.Fit):
            raise InputError(
                f"{options.file} holds a {type(found).__name__}, not the fit of one series."
            )
        output.note_input(f"Loaded {options.file}: {found.model!r}, {found.nobs:,} observations.")
    else:
        output, model, data = _begin(options)
        found = _fit(model, data)
    with working("Forecasting"):
        gaps = _coming_gaps(found, options)
        ahead = found.forecast(
            options.horizon, dt=gaps, **_attributes(options, "method", "reps", "seed")
        )
        table = ahead.to_frame().join([ahead.value_at_risk(level), ahead.expected_shortfall(level)])
        table["cumulative_value_at_risk"] = ahead.value_at_risk(level, cumulative=True)
    if np.isinf(ahead.variance).any():
        warn("Where the variance is infinite, the expected shortfall can be too.", DataWarning)

    def facts() -> dict[str, Any]:
        steps = {name: column.tolist() for name, column in table.items()}
        return _facts(found) | {"level": level, "method": ahead.method} | steps

    output.finish(lambda: ahead.summary(level), lambda: table, facts, found, ahead.plot)
    return bool(found.converged)


def backtest(options: Any) -> bool:
    """``jaxvol backtest``."""
    level = read_level(options.level)
    output, model, data = _begin(options)
    window = min(data.y.count() // 2, 1000) if options.window is None else options.window
    if window == data.y.count() - 1:
        raise InputError(f"--window {window} leaves one forecast, and a backtest needs more.")
    if window > model.skip and (model.error_law is None or model.default_method != "likelihood"):
        require_tail(window - model.skip, level, "residuals of a window. Raise --level or --window")
    windows = {"window": window, "refit_every": options.refit_every, "growing": options.growing}
    found = jv.rolling(model, data.y, **windows, **data.arguments(model))

    def facts() -> dict[str, Any]:
        tests = found.backtest(level)
        return windows | {
            "model": model,
            "params": found.params.iloc[-1],
            "converged": found.converged.all(),
            "failed": (~found.converged).sum(),
            "level": level,
            "forecasts": found.variance.count(),
            "breaches": found.breaches(level).sum(),
            "tests": pd.concat([tests.statistic, tests.df, tests.pvalue], axis=1),
            "losses": {kind: found.loss(kind).mean() for kind in ("qlike", "squared")},
        }

    table, draw = (lambda: found.to_frame(level)), (lambda: found.plot(level))
    output.finish(lambda: found.summary(level), table, facts, found, draw)
    return bool(found.converged.all())


def bootstrap(options: Any) -> bool:
    """``jaxvol bootstrap``."""
    output, model, data = _begin(options)
    if not (first := _fit(model, data)).converged:
        return _stop_at(first, output)
    found = jv.bootstrap(first, scheme=options.scheme, draws=options.draws, seed=options.seed)
    own = _attributes(found, "params", "std_err", "scheme") | {"conf_int": found.conf_int()}
    own |= {
        "model": model,
        "converged": True,
        "draws": options.draws,
        "failed": (~found.converged).sum(),
    }
    output.finish(found.summary, lambda: _estimates(found), lambda: own, found, found.plot)
    return True


def clone(options: Any) -> bool:
    """``jaxvol clone``."""
    clones = read_numbers("--clones", options.clones, int)
    output, model, data = _begin(options)
    kind = "robust" if model.pseudo_likelihood else "hessian"
    found = jv.data_clone(
        model, data.y, clones=clones, seed=options.seed, covariance=kind, **data.arguments(model)
    )
    names = "model", "params", "std_err", "converged", "identified", "verdict", "diagnostics"
    own = _attributes(found, *names) | {"conf_int": found.conf_int()}
    output.finish(found.summary, lambda: _estimates(found), lambda: own, found, found.plot)
    return found.converged


def select(options: Any) -> bool:
    """``jaxvol select``."""
    output = Output(options)
    models = [read_model(name, options) for name in options.model or ("garch", "gjr", "egarch")]
    data = _read(options, output)
    with working("Fitting"):
        ranked = jv.select(models, data.y, criterion=options.criterion, **data.arguments(*models))
    ranked = ranked.rename(index=repr)
    shown = ranked[["num_params", "loglikelihood", "aic", "bic"]]
    shown = shown.assign(**{name: shown[name].map("{:.2f}".format) for name in shown.columns[1:]})
    notes = [f"{name}: {status}" for name, status in ranked["status"][~ranked["converged"]].items()]
    facts = [
        ("Observations", f"{ranked['nobs'].iloc[0]:,}"),
        ("Sorted by", options.criterion.upper()),
    ]
    own = {"best": ranked.index[0], "models": ranked}
    output.finish(
        lambda: Report("Models, best first", facts, shown, notes), lambda: ranked, lambda: own
    )
    return bool(ranked["converged"].all())


def study(options: Any) -> bool:
    """``jaxvol study``."""
    if (options.file is None) == (options.params is None):
        raise InputError("Give FILE, whose fit is taken as the truth, or --params; one of the two.")
    output, model, nobs = Output(options), read_model(options.model, options), 1000
    gaps = 1.0 if model.uses_dt and options.dt is None else options.dt
    if options.file is None:
        _require_absent(options, _OF_A_FILE, "without FILE")
        params = read_numbers("--params", options.params, float)
    else:
        if not (first := _fit(model, _read(options, output))).converged:
            return _stop_at(first, output)
        params, nobs, own = first.params, first.nobs, first._batch.panel.dt
        gaps = own and own.values[first._batch.panel.positions(0), 0]
    nobs = nobs if options.nobs is None else options.nobs
    found = jv.monte_carlo(
        model,
        params,
        nobs=nobs,
        dt=np.resize(gaps, max(nobs, 0)) if np.ndim(gaps) else gaps,
        **_attributes(options, "reps", "seed", "checkpoint"),
    )
    facts = {"model": model, "params": found.truth, "nobs": nobs, "reps": options.reps}
    facts |= {"failed": (~found.converged).sum(), "statistics": found.statistics()}
    output.finish(found.summary, found.to_frame, lambda: facts, found, found.plot)
    return True


def demo(options: Any) -> bool:
    """``jaxvol demo``."""
    first_look.main(options.folder)
    return True


def _begin(options: Any) -> tuple[Output, Any, Data]:
    output, model = Output(options), read_model(options.model, options)
    return output, model, _read(options, output)


def _read(options: Any, output: Output) -> Data:
    data = read_data(options)
    output.note_input(data.description)
    return data


def _fit(model: Any, data: Data) -> Any:
    with working("Fitting"):
        return jv.fit(model, data.y, **data.arguments(model))


def _stop_at(failed: Any, output: Output) -> bool:
    """Print a first fit that did not converge, in place of what was to be built on it."""
    warn("So nothing was drawn from that fit, and no file is written.", ConvergenceWarning)
    output.finish(failed.summary, lambda: _estimates(failed), lambda: _facts(failed))
    return False


def _coming_gaps(found: Any, options: Any) -> Any:
    """``--dt``; or for a fit on unequal gaps, those between the coming dates, in its unit."""
    panel = found._seen
    if (
        options.dt is not None
        or not panel.dt
        or np.nanmin(panel.dt.values) == np.nanmax(panel.dt.values)
    ):
        return options.dt
    rows = panel.positions(0)
    if (dates := next_dates(panel.y, rows[-1], options.horizon)) is None:
        raise InputError("The dates follow no calendar, so the coming gaps are unknown. Pass --dt.")
    days = jv.time_gaps(row_keys(panel.y)[rows].append(dates)).to_numpy()
    units = panel.dt.values[rows[1:], 0] / days[: len(rows) - 1]
    # A row that follows a dropped one is further from the last than its own gap says.
    if np.isclose(units, unit := np.median(units), rtol=checks.SAME_GAP, atol=0).mean() < 0.9:
        raise InputError("The fit's gaps are not those between its dates. Pass --dt.")
    return unit * days[len(rows) - 1 :]


def _require_absent(options: Any, names: tuple[str, ...], where: str) -> None:
    for name in names:
        if (value := getattr(options, name)) is not None and (
            value is not False or name == "day_first"
        ):
            raise InputError(f"--{name.replace('_', '-')} has no effect {where}. Leave it out.")


def _attributes(source: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _facts(found: Any) -> dict[str, Any]:
    names = "model", "params", "std_err", "loglikelihood", "aic", "bic", "nobs", "converged"
    return _attributes(found, *names, "status", "active_constraints", "persistence")


def _estimates(found: Any) -> pd.DataFrame:
    table: pd.DataFrame = pd.concat([found.params, found.std_err, found.conf_int()], axis=1)
    return table.rename_axis("parameter")
