"""The ``jaxvol`` command: its arguments and its exit codes. Nothing here imports JAX."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from inspect import Parameter, signature
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxvol
from jaxvol.errors import InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_MODELS = "garch, arch, igarch, gjr, egarch, aparch, loggarch, logarch, cogarch or diffusion"
File = Annotated[Path, Argument(metavar="FILE", help="Prices in a CSV, TSV or xlsx file.")]
Returns = Annotated[bool, Option("--returns", help="The file holds returns, not prices.")]
Percent = Annotated[bool, Option("--percent", help="Multiply the log returns by 100.")]
Column = Annotated[str | None, Option(help="The column to read.")]
DateColumn = Annotated[str | None, Option(help="The column of dates, or 'none'.")]
DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")
]
Decimal = Annotated[str | None, Option(help="The decimal mark: '.' or ','.")]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1250.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
DropMissing = Annotated[bool, Option("--drop-missing", help="Skip missing returns.")]
ModelName = Annotated[str | None, Option(help=f"{_MODELS}; with orders as in 'gjr(2,1,1)'.")]
Dist = Annotated[str | None, Option(help="The error law: normal, t, skewt or ged.")]
Mean = Annotated[str | None, Option(help="constant, zero, or orders as in 'arma(1,0)'.")]
Gap = Annotated[float | None, Option(help="One time gap for all rows, in place of calendar days.")]
Level = Annotated[float, Option(help="The probability of a loss beyond the VaR.")]
Seed = Annotated[int, Option(help="The seed of all random numbers.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of the table.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV in place of the table.")]
Plot = Annotated[Path | None, Option(help="Draw the result into this PNG, PDF or SVG file.")]
Save = Annotated[Path | None, Option(help="Save the result, for jaxvol.load.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxvol {jaxvol.__version__}")
        raise typer.Exit


@app.callback(epilog="Exit codes: 0 done, 2 bad input, 3 a fit did not converge.")
def root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit, forecast and test GARCH-type volatility models."""


def _command(*groups: dict[str, tuple[Any, Any]]) -> Callable[[Callable[..., None]], object]:
    """Register a command that also takes these groups of options, as ``name: (type, default)``.

    The function only declares its arguments. Its namesake in ``commands`` does the work.
    """

    def register(declared: Any) -> Any:
        def run(**given: Any) -> None:
            import_module("jaxvol.runtime.cache").use_cache()
            os.environ.setdefault("MPLBACKEND", "Agg")
            given |= {name: x.expanduser() for name, x in given.items() if isinstance(x, Path)}
            work = getattr(import_module("jaxvol.cli.commands"), declared.__name__)
            raise typer.Exit(0 if work(SimpleNamespace(**given)) else NOT_CONVERGED)

        own = list(signature(declared).parameters.values())
        own += [
            Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            for group in groups
            for name, (kind, default) in group.items()
        ]
        run.__signature__ = signature(declared).replace(parameters=own)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
        return app.command(declared.__name__, help=declared.__doc__)(run)

    return register


_MODEL: dict[str, tuple[Any, Any]] = {"model": (ModelName, None)}
_LAW: dict[str, tuple[Any, Any]] = {"dist": (Dist, None), "mean": (Mean, None), "dt": (Gap, None)}
_READING: dict[str, tuple[Any, Any]] = {
    "returns": (Returns, False),
    "percent": (Percent, False),
    "column": (Column, None),
    "date_column": (DateColumn, None),
    "day_first": (DayFirst, None),
    "decimal": (Decimal, None),
    "encoding": (Encoding, None),
    "sheet": (Sheet, None),
    "drop_missing": (DropMissing, False),
}
_PRINTING: dict[str, tuple[Any, Any]] = {"json": (Json, False), "csv": (Csv, False)}
_WRITING: dict[str, tuple[Any, Any]] = {"plot": (Plot, None), "save": (Save, None)}
_USUAL = _MODEL, _LAW, _READING, _PRINTING, _WRITING


@_command(*_USUAL)
def fit(
    file: File,
    every: Annotated[bool, Option("--all", help="Fit every column.")] = False,
    annualize: Annotated[float | None, Option(help="For the plot: rows a year, as 252.")] = None,
) -> None:
    """Fit a model to one column of a file, or to all."""


@_command(*_USUAL)
def forecast(
    file: Annotated[Path, Argument(metavar="FILE", help="Prices, or a fit that --save wrote.")],
    horizon: Annotated[int, Option(help="How many steps ahead.")] = 10,
    level: Level = 0.01,
    method: Annotated[str, Option(help="auto, exact, simulation or historical.")] = "auto",
    reps: Annotated[int, Option(help="How many simulated paths.")] = 10_000,
    seed: Seed = 0,
) -> None:
    """Forecast the variance, VaR and expected shortfall."""


@_command(*_USUAL)
def backtest(
    file: File,
    window: Annotated[int | None, Option(help="Rows in a fit: half the data, up to 1,000.")] = None,
    refit_every: Annotated[int, Option(help="Forecasts from each fit.")] = 1,
    growing: Annotated[bool, Option("--growing", help="Let the windows grow.")] = False,
    level: Level = 0.01,
) -> None:
    """Forecast from rolling windows, and test the VaR."""


@_command(*_USUAL)
def bootstrap(
    file: File,
    scheme: Annotated[
        str, Option(help="exponential, multinomial, uniform or residual.")
    ] = "exponential",
    draws: Annotated[int, Option(help="How many draws.")] = 999,
    seed: Seed = 0,
) -> None:
    """Bootstrap a fit's standard errors and intervals."""


@_command(*_USUAL)
def clone(
    file: File,
    clones: Annotated[str, Option(help="The numbers of clones, with commas.")] = "1,10,40",
    seed: Seed = 0,
) -> None:
    """Estimate by data cloning, and check identification."""


@_command(_LAW, _READING, _PRINTING)
def select(
    file: File,
    model: Annotated[
        list[str] | None, Option(help="A model to compare; repeat it. Else garch, gjr, egarch.")
    ] = None,
    criterion: Annotated[str, Option(help="aic or bic.")] = "aic",
) -> None:
    """Rank models by AIC and BIC."""


@_command(*_USUAL)
def study(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="Prices, whose fit gives the true parameters.")
    ] = None,
    params: Annotated[
        str | None, Option(help="In place of FILE: true values in order, or as name=value.")
    ] = None,
    nobs: Annotated[int | None, Option(help="A sample's length: FILE's, or 1,000.")] = None,
    reps: Annotated[int, Option(help="How many samples.")] = 1000,
    checkpoint: Annotated[Path | None, Option(help="A folder from which to resume.")] = None,
    seed: Seed = 0,
) -> None:
    """Run a Monte Carlo study of the estimator."""


@_command()
def demo(folder: Annotated[Path, Argument(help="Where to put the plot.")] = Path("output")) -> None:
    """Fit, forecast, bootstrap and study the DAX."""


# The library's messages name Python's keywords, and here the flags are wanted.
_FLAGS = {
    r"day_first=True": "--day-first",
    r"day_first=False": "--month-first",
    r"all_columns=True": "--all",
    r"date_column=False": "--date-column none",
    r"missing=.drop.": "--drop-missing",
    r"fit them as they are": "pass --returns",
    r"Convert prices with jaxvol.to_returns": "Check --column and --returns",
    r"\bdate_column=": "--date-column ",
    r"\b(column|decimal|encoding|sheet|dist|mean|method|scheme|criterion|dt)=(?![^(]*\))": r"--\1 ",
}


def _line(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    print(f"{kind}: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _line("warning", message)
            code = app(arguments or ["--help"], prog_name="jaxvol", standalone_mode=False)
    except typer.TyperException as error:
        _line("error", f"{error.format_message().rstrip('.')}. See jaxvol --help.")
        return BAD_INPUT
    except (InputError, OSError, ImportError) as error:
        _line("error", error)
        return BAD_INPUT
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    return int(code or 0)
