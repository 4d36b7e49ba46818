"""The commands under ``--all``. Each gives one row a series, and returns whether all converged."""

from collections.abc import Hashable, Sequence
from functools import partial

import pandas as pd

import jaxvol as jv
from jaxvol.cli.arguments import BacktestArguments, BootstrapArguments, ForecastArguments
from jaxvol.cli.flags import with_flags
from jaxvol.cli.inputs import Data
from jaxvol.cli.outputs import Output, attributes, working
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError
from jaxvol.results.report import Report


def fit_all(model: jv.Model, data: Data) -> jv.PanelFit:
    """Fit every series, and refuse a file in which none can be fitted."""
    fits = jv.fit_many(model, data.y, **data.keywords(model))
    if fits.status.str.startswith("bad input").all():
        raise InputError(fits.status.iloc[0].partition(": ")[2])
    return fits


def fit(model: jv.Model, data: Data, output: Output) -> bool:
    """Report the estimates of each series."""
    fits = fit_all(model, data)
    table = pd.concat([fits.params, fits.loglikelihood, fits.converged], axis=1)
    names = "model", "params", "std_err", "loglikelihood", "converged", "status", "nobs"
    output.finish(
        lambda: Report(repr(model), [], table, _notes(fits.status[~fits.converged])),
        lambda: table.join(fits.std_err.add_prefix("std_err ")).join(fits.status),
        lambda: attributes(fits, *names),
        fits,
    )
    return bool(fits.converged.all())


def forecast(fits: jv.PanelFit, options: ForecastArguments, output: Output) -> bool:
    """Report each series' volatility and risk at the first step, and its risk over the horizon."""
    level, tail, steps = options.level, options.tail, options.horizon
    with working("Forecasting"):
        ahead = fits.forecast(
            steps, dt=options.dt, method=options.method, reps=options.reps, seed=options.seed
        )
        summed = ahead.value_at_risk(level, cumulative=True, tail=tail)
        figures = {
            "from": ahead.origins.dropna().map(label_text).reindex(fits.converged.index),
            "volatility": ahead.volatility.iloc[0],
            "value_at_risk": ahead.value_at_risk(level, tail=tail).iloc[0],
            "expected_shortfall": ahead.expected_shortfall(level, tail=tail).iloc[0],
            "cumulative_value_at_risk": summed.iloc[-1],
        }
    table = pd.DataFrame(figures).join(fits.converged)
    headings = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
    shown = table.rename(columns=headings | {"cumulative_value_at_risk": f"VaR of {steps}"})
    notes = [
        f"VaR and ES are a {'long' if tail == 'lower' else 'short'} position's losses at the "
        f"{100 * level:g}% level: at the first step, and over all {steps}.",
        *_notes(fits.status[~fits.converged]),
    ]
    facts = {"level": level, "tail": tail, "horizon": steps, "method": ahead.method}
    output.finish(
        lambda: Report(f"Forecasts of {fits.model!r}", [], shown, notes),
        lambda: table.join(fits.status),
        lambda: attributes(fits, "model", "params", "status") | facts | _by_column(table),
        fits,
    )
    return bool(fits.converged.all())


def backtest(
    rolled: jv.Rolling | jv.PanelRolling, data: Data, options: BacktestArguments, output: Output
) -> bool:
    """Report each series' breaches of its VaR, and the p-values of their tests."""
    level, tail, names = options.level, options.tail, pd.DataFrame(data.y).columns

    def by_series(values: "pd.Series[float] | pd.Series[bool] | pd.DataFrame") -> pd.DataFrame:
        """Give a result a column for each series, also if the file has just one."""
        return pd.DataFrame(values).set_axis(names, axis=1)

    forecasts, failed = by_series(rolled.variance).count(), by_series(~rolled.converged).sum()
    breaches = by_series(rolled.breaches(level, tail=tail)).sum()
    tests = rolled.backtest(level, tail=tail)
    counts = {"forecasts": forecasts, "breaches": breaches, "expected": level * forecasts}
    table = pd.DataFrame(counts).join(by_series(tests.pvalue).T).assign(failed=failed)
    left_out = rolled.left_out if isinstance(rolled, jv.PanelRolling) else pd.Series()
    notes = [
        f"The breaches are of the {100 * level:g}% VaR, each test has its p-value, and the last "
        "column counts the fits that did not converge.",
        *tests.notes,
        *_notes(left_out),
    ]
    facts = {"model": rolled.model, "level": level, "tail": tail, "left_out": left_out}
    output.finish(
        lambda: Report(f"Backtests of {rolled.model!r}", [], table, notes),
        lambda: table.assign(left_out=left_out),
        lambda: facts | attributes(options, "refit_every", "growing") | _by_column(table),
        rolled,
        partial(rolled.plot, level, tail=tail),
    )
    return not failed.any() and left_out.empty


def bootstrap(model: jv.Model, data: Data, options: BootstrapArguments, output: Output) -> bool:
    """Report each series' estimates and their bootstrap standard errors."""
    fits = fit_all(model, data)
    found = jv.bootstrap(fits, scheme=options.scheme, draws=options.draws, seed=options.seed)
    failed = (~found.converged).sum().rename("failed")
    errors = found.std_err.T
    table = fits.params.join(errors.add_prefix("std_err ")).join(failed)
    facts = attributes(fits, "model", "params", "converged") | attributes(
        options, "draws", "scheme"
    )
    output.finish(
        lambda: Report(f"Bootstrap of {model!r}", [], table, _notes(found.skipped)),
        lambda: table.join(fits.status),
        lambda: facts | {"std_err": errors, "failed": failed, "skipped": found.skipped},
        found,
    )
    return bool(fits.converged.all())


def select(models: Sequence[jv.Model], data: Data, criterion: str, output: Output) -> bool:
    """Report each series' best model, and every model's criterion."""
    keywords, faults = data.keywords(*models), dict[Hashable, str]()
    rows: dict[Hashable, dict[str, object]] = {}
    with working("Fitting"):
        for name, y in pd.DataFrame(data.y).items():
            dt = (
                keywords["dt"][name] if isinstance(keywords["dt"], pd.DataFrame) else keywords["dt"]
            )
            try:
                ranked = jv.select(
                    models,
                    y,
                    criterion=criterion,
                    dt=dt,
                    midas_x=data.midas_x,
                    missing=keywords["missing"],
                )
            except InputError as error:
                faults[name], rows[name] = str(error), {"converged": False}
                continue
            # A model that did not converge has no criterion to compare.
            values = ranked[criterion].where(ranked["converged"]).rename(index=repr)
            best = values.index[0] if ranked["converged"].any() else None
            own = {repr(model): values[repr(model)] for model in models}
            rows[name] = {"best": best, **own, "converged": ranked["converged"].all()}
    if len(faults) == len(rows):
        raise InputError(next(iter(faults.values())))
    columns = ["best", *dict.fromkeys(map(repr, models)), "converged"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows), columns=columns)
    shown = table.copy()
    shown[columns[1:-1]] = table[columns[1:-1]].map("{:.2f}".format, na_action="ignore")
    title = f"The {criterion.upper()} of each model"
    output.finish(
        lambda: Report(title, [], shown, _notes(pd.Series(faults))),
        lambda: table.assign(status=pd.Series(faults)),
        lambda: {"criterion": criterion, "status": faults} | _by_column(table),
    )
    return bool(table["converged"].all())


def _notes(reasons: "pd.Series[str]") -> list[str]:
    return [f"{name}: {with_flags(reason)}" for name, reason in reasons.items()]


def _by_column(table: pd.DataFrame) -> dict[str, object]:
    """Return a table's columns by name, which the JSON gives by series as it does the estimates."""
    return {str(name): column for name, column in table.items()}
