"""The work of each command. Each takes its arguments, and returns False to exit with code 3.

That code says that a fit on which the output rests did not converge.
"""

from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.array_types import Floats
from jaxvol.cli import demo as first_look
from jaxvol.cli import many_series, portfolios
from jaxvol.cli.arguments import (
    BacktestArguments,
    BootstrapArguments,
    CloneArguments,
    CommonOptions,
    DemoArguments,
    FileOptions,
    FitArguments,
    ForecastArguments,
    OneModelOptions,
    SelectArguments,
    StudyArguments,
)
from jaxvol.cli.inputs import Data, read_data, read_numbers
from jaxvol.cli.model_names import read_model
from jaxvol.cli.outputs import Output, attributes, working
from jaxvol.data import checks
from jaxvol.data.calendars import next_dates
from jaxvol.data.tables import row_keys
from jaxvol.errors import ConvergenceWarning, DataWarning, InputError, warn
from jaxvol.io import archive
from jaxvol.io.files.cells import NOT_BOTH, READ_ALL
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.results.forecast_parts import TAILS, read_level, read_options, require_tail
from jaxvol.results.report import Report
from jaxvol.results.single_fit import state_of

_FILE_OPTIONS = tuple(field.name for field in fields(FileOptions))


def fit(options: FitArguments) -> bool:
    """Fit the model to one series of the file, or to every one, and report the estimates."""
    if options.annualize is not None:
        checks.number("--annualize", options.annualize, positive=True)
        if not options.plot:
            raise InputError("--annualize has no effect without --plot. Leave it out.")
    output, model, data = _begin(options.file, options, every=options.every)
    if options.every and isinstance(model, jv.Model):
        return many_series.fit(model, data, output)
    found = _fit(model, data)
    draw = partial(found.plot, annualize=options.annualize)
    output.finish(found.summary, lambda: _estimates(found), lambda: _fit_facts(found), found, draw)
    return bool(found.converged)


def forecast(options: ForecastArguments) -> bool:
    """Forecast the variance and the risk measures from a saved fit, or from a new one."""
    read_options(options.horizon, options.method, options.reps, options.seed)
    level, tail = _read_risk(options)
    if archive.is_saved(options.file):
        _require_absent(options, (*_FILE_OPTIONS, "model", "dist", "mean"), "on a saved fit")
        output, found = Output(options, options.file), jv.load(options.file)
        if isinstance(found, jv.PanelFit):
            _refuse_plot(options)
            portfolios.require_none(options.portfolio)
            output.note_input(f"Loaded {options.file}: {found.model!r}, {len(found):,} series.")
            return many_series.forecast(found, options, output)
        if not isinstance(found, jv.Fit | jv.MultiFit):
            raise InputError(f"{options.file} holds a {type(found).__name__}, not a fit.")
        if options.every:
            raise InputError(
                f"--all has no effect, since {options.file} has one fit. Leave it out."
            )
        output.note_input(f"Loaded {options.file}: {found.model!r}, {found.nobs:,} observations.")
    else:
        output, model, data = _begin(options.file, options, every=options.every)
        if options.every and isinstance(model, jv.Model):
            return many_series.forecast(many_series.fit_all(model, data), options, output)
        found = _fit(model, data)
    with working("Forecasting"):
        ahead = _ahead(found, options, output)
        table = ahead.to_frame()
        table["value_at_risk"] = ahead.value_at_risk(level, tail=tail)
        table["expected_shortfall"] = ahead.expected_shortfall(level, tail=tail)
        table["cumulative_value_at_risk"] = ahead.value_at_risk(level, cumulative=True, tail=tail)
    if np.isinf(ahead.variance).any():
        warn("Where the variance is infinite, the expected shortfall can be too.", DataWarning)

    def facts() -> dict[str, object]:
        steps = {str(name): column.tolist() for name, column in table.items()}
        return _fit_facts(found) | {"level": level, "tail": tail, "method": ahead.method} | steps

    output.finish(lambda: ahead.summary(level, tail=tail), lambda: table, facts, found, ahead.plot)
    return bool(found.converged)


def _ahead(found: jv.Fit | jv.MultiFit, options: ForecastArguments, output: Output) -> jv.Forecast:
    """Forecast a fit's one series, or the portfolio of its several."""
    steps, method, reps, seed = options.horizon, options.method, options.reps, options.seed
    if isinstance(found, jv.Fit):
        portfolios.require_none(options.portfolio)
        gaps = _coming_gaps(found, options)
        return found.forecast(steps, dt=gaps, method=method, reps=reps, seed=seed)
    weights = portfolios.read_weights(options.portfolio, found.conditional_volatility.columns)
    output.note_portfolio(weights)
    joint = found.forecast(steps, dt=options.dt, method=method, reps=reps, seed=seed)
    return joint.portfolio(weights)


def backtest(options: BacktestArguments) -> bool:
    """Forecast one step ahead from rolling windows, and report the tests of the VaR."""
    level, tail = _read_risk(options)
    output, model, data = _begin(options.file, options, every=options.every)
    nobs = int(np.median(data.y.notna().to_numpy().sum(axis=0)))
    window = min(nobs // 2, 1000) if options.window is None else options.window
    if window == nobs - 1:
        raise InputError(f"--window {window} leaves one forecast, and a backtest needs more.")
    roll = partial(
        jv.rolling,
        y=data.y,
        window=window,
        refit_every=options.refit_every,
        growing=options.growing,
        **data.keywords(model),
    )
    rolled: jv.Rolling | jv.MultiRolling
    if isinstance(model, MultivariateModel):
        weights = portfolios.read_weights(options.portfolio, pd.DataFrame(data.y).columns)
        output.note_portfolio(weights)
        rolled = cast("jv.MultiRolling", roll(model))
        found = rolled.portfolio(weights)
    else:
        has_formula = model.error_law is not None or model.has_predictive_density
        if window > model.skip and not (has_formula and model.default_method == "likelihood"):
            advice = "residuals of a window. Raise --level or --window"
            require_tail(window - model.skip, level, advice)
        rolled = found = cast("jv.Rolling", roll(model))
    if options.every:
        return many_series.backtest(found, data, options, output)

    def facts() -> dict[str, object]:
        tests = found.backtest(level, tail=tail)
        return {
            "window": window,
            "refit_every": options.refit_every,
            "growing": options.growing,
            "model": model,
            "params": rolled.params.iloc[-1],
            "converged": found.converged.all(),
            "failed": (~found.converged).sum(),
            "level": level,
            "tail": tail,
            "forecasts": found.variance.count(),
            "breaches": found.breaches(level, tail=tail).sum(),
            "tests": pd.concat([tests.statistic, tests.df, tests.pvalue], axis=1),
            "losses": {kind: found.loss(kind).mean() for kind in ("qlike", "squared")},
        }

    output.finish(
        partial(found.summary, level, tail=tail),
        partial(found.to_frame, level, tail=tail),
        facts,
        rolled,
        partial(found.plot, level, tail=tail),
    )
    return bool(found.converged.all())


def bootstrap(options: BootstrapArguments) -> bool:
    """Fit the model, and report bootstrap standard errors and intervals if it converged."""
    output, model, data = _begin(options.file, options, every=options.every)
    if options.every and isinstance(model, jv.Model):
        return many_series.bootstrap(model, data, options, output)
    if not (first := _fit(model, data)).converged:
        return _stop_at(first, output)
    found = jv.bootstrap(first, scheme=options.scheme, draws=options.draws, seed=options.seed)
    own = attributes(found, "params", "std_err", "scheme") | {"conf_int": found.conf_int()}
    own |= {
        "model": model,
        "converged": True,
        "draws": options.draws,
        "failed": (~found.converged).sum(),
    }
    output.finish(found.summary, lambda: _estimates(found), lambda: own, found, found.plot)
    return True


def clone(options: CloneArguments) -> bool:
    """Estimate the model by data cloning, and report whether it is identified."""
    clones = cast("list[int]", read_numbers("--clones", options.clones, int))
    output, model, data = _begin(options.file, options)
    if isinstance(model, MultivariateModel):
        raise InputError(f"clone takes a model of one series, and {model!r} is of several.")
    kind = "robust" if model.pseudo_likelihood else "hessian"
    found = jv.data_clone(
        model, data.y, clones=clones, seed=options.seed, covariance=kind, **data.keywords(model)
    )
    names = "model", "params", "std_err", "converged", "identified", "verdict", "diagnostics"
    own = attributes(found, *names) | {"conf_int": found.conf_int()}
    output.finish(found.summary, lambda: _estimates(found), lambda: own, found, found.plot)
    return found.converged


def select(options: SelectArguments) -> bool:
    """Fit several models, and report them in the order of an information criterion."""
    output = Output(options, options.file)
    models = [read_model(name, options) for name in options.model or ("garch", "gjr", "egarch")]
    data = _read(options.file, options, output, *models, every=options.every)
    if options.every:
        return many_series.select(cast("list[jv.Model]", models), data, options.criterion, output)
    with working("Fitting"):
        ranked = jv.select(models, data.y, criterion=options.criterion, **data.keywords(*models))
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


def study(options: StudyArguments) -> bool:
    """Run a Monte Carlo study, whose true parameters are ``--params`` or the file's fit."""
    if (options.file is None) == (options.params is None):
        raise InputError("Give FILE, whose fit is taken as the truth, or --params; one of the two.")
    _require_absent(options, ("midas_x",), "in a study, whose samples have no calendar")
    output, model, nobs = Output(options, options.file), read_model(options.model, options), 1000
    gaps: float | Floats | None = options.dt
    if gaps is None and isinstance(model, jv.Model) and model.uses_dt:
        gaps = 1.0
    params: list[float] | dict[str, float] | pd.Series[float]
    if options.params is not None:
        _require_absent(options, _FILE_OPTIONS, "without FILE")
        params = read_numbers("--params", options.params, float)
    elif options.file is not None:
        if not (first := _fit(model, _read(options.file, options, output, model))).converged:
            return _stop_at(first, output)
        params, nobs = first.params, first.nobs
        if isinstance(first, jv.Fit):
            panel = state_of(first).batch.panel
            gaps = panel.dt.values[panel.positions(0), 0] if panel.dt else None
    nobs = nobs if options.nobs is None else options.nobs
    found = jv.monte_carlo(
        model,
        params,
        nobs=nobs,
        dt=np.resize(gaps, max(nobs, 0)) if isinstance(gaps, np.ndarray) else gaps,
        reps=options.reps,
        seed=options.seed,
        checkpoint=options.checkpoint,
    )
    facts: dict[str, object] = {"model": model, "params": found.truth, "nobs": nobs}
    facts["reps"] = options.reps
    facts |= {"failed": (~found.converged).sum(), "statistics": found.statistics()}
    output.finish(found.summary, found.to_frame, lambda: facts, found, found.plot)
    return True


def demo(options: DemoArguments) -> bool:
    """Run the demonstration on the DAX."""
    first_look.main(options.folder)
    return True


def _begin(
    file: Path, options: OneModelOptions, *, every: bool = False
) -> tuple[Output, jv.Model | MultivariateModel, Data]:
    """Check the destinations, build the model and read the data, in order of rising cost."""
    if every and not isinstance(options, BacktestArguments):
        _refuse_plot(options)
    output, model = Output(options, file), read_model(options.model, options)
    if isinstance(model, jv.Model):
        portfolios.require_none(getattr(options, "portfolio", None))
    return output, model, _read(file, options, output, model, every=every)


def _refuse_plot(options: OneModelOptions) -> None:
    if options.plot:
        raise InputError("--plot draws one fit. Choose a --column in place of --all.")


def _read(
    file: Path,
    options: CommonOptions,
    output: Output,
    *models: jv.Model | MultivariateModel,
    every: bool = False,
) -> Data:
    """Read the returns that these models need from a file, and print what was read."""
    joint = [model for model in models if isinstance(model, MultivariateModel)]
    together = f"and {joint[0]!r} takes them all together. Leave it out." if joint else ""
    if joint and every:
        raise InputError(f"--all takes the series one by one, {together}")
    try:
        data = read_data(file, options, every=every or bool(joint))
    except InputError as error:
        # In a long table --column names the values, so only the reader can tell that it is wrong.
        if joint and NOT_BOTH in str(error):
            raise InputError(f"--column takes one of the series, {together}") from None
        if hasattr(options, "every"):
            raise
        raise InputError(str(error).replace(READ_ALL, "")) from None  # It has no --all.
    output.note_input(data.description, data)
    return data


def _read_risk(options: ForecastArguments | BacktestArguments) -> tuple[float, str]:
    """Check ``--level`` and ``--tail`` before any work is done, and return them."""
    return read_level(options.level), checks.choice("--tail", options.tail, TAILS)


def _fit(model: jv.Model | MultivariateModel, data: Data) -> jv.Fit | jv.MultiFit:
    with working("Fitting"):
        return jv.fit(model, data.y, **data.keywords(model))


def _stop_at(failed: jv.Fit | jv.MultiFit, output: Output) -> bool:
    """Print a first fit that did not converge, in place of what was to be built on it."""
    warn("So nothing was drawn from that fit, and no file is written.", ConvergenceWarning)
    output.finish(failed.summary, lambda: _estimates(failed), lambda: _fit_facts(failed))
    return False


def _coming_gaps(found: jv.Fit, options: ForecastArguments) -> float | Floats | None:
    """Return the time gaps of the forecast's steps: ``--dt``, unless they must be inferred.

    For a fit on unequal gaps they are those between the coming dates, of shape (horizon,), in the
    unit of the fit's own gaps.
    """
    panel = state_of(found).seen
    if (
        options.dt is not None
        or not panel.dt
        or np.nanmin(panel.dt.values) == np.nanmax(panel.dt.values)
    ):
        return options.dt
    rows = panel.positions(0)
    if (dates := next_dates(panel.y, rows[-1], options.horizon)) is None:
        raise InputError("The dates follow no calendar, so the coming gaps are unknown. Pass --dt.")
    days: Floats = jv.time_gaps(row_keys(panel.y)[rows].append(dates)).to_numpy()
    units = panel.dt.values[rows[1:], 0] / days[: len(rows) - 1]
    # A row that follows a dropped one is further from the last than its own gap says.
    if np.isclose(units, unit := np.median(units), rtol=checks.SAME_GAP, atol=0).mean() < 0.9:
        raise InputError("The fit's gaps are not those between its dates. Pass --dt.")
    return float(unit) * days[len(rows) - 1 :]


def _require_absent(options: OneModelOptions, names: tuple[str, ...], where: str) -> None:
    """Refuse any of these options that was given, since it has no effect ``where``."""
    for name in names:
        # Each default is None or False, and --month-first sets day_first to False from None.
        if getattr(options, name) is not getattr(OneModelOptions, name):
            raise InputError(f"--{name.replace('_', '-')} has no effect {where}. Leave it out.")


def _fit_facts(found: jv.Fit | jv.MultiFit) -> dict[str, object]:
    """Collect what ``--json`` prints of a fit."""
    names = "model", "params", "std_err", "loglikelihood", "aic", "bic", "nobs", "converged"
    own = ("active_constraints", "persistence") if isinstance(found, jv.Fit) else ()
    return attributes(found, *names, "status", *own)


def _estimates(found: "jv.Fit | jv.MultiFit | jv.Bootstrap | jv.Cloning") -> pd.DataFrame:
    """Tabulate the estimates, standard errors and confidence intervals for ``--csv``."""
    table: pd.DataFrame = pd.concat([found.params, found.std_err, found.conf_int()], axis=1)
    return table.rename_axis("parameter")
