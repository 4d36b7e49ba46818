"""The arguments of each command, as typed records from which its parser and help are built.

A field's annotation tells typer its flag and its help. A command's help lists the record's own
fields first, and then those of its bases in order. Nothing here imports JAX.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_MODELS = (
    "garch, arch, igarch, gjr, egarch, aparch, figarch, harch, componentgarch, betategarch, "
    "realizedgarch, garchmidas, markovswitching, loggarch, logarch, cogarch, diffusion, "
    "ccc, dcc or bekk"
)
File = Annotated[Path, Argument(metavar="FILE", help="Prices in a text, Excel or Parquet file.")]
Level = Annotated[float, Option(help="The probability of a loss beyond the VaR.")]
Tail = Annotated[str, Option(help="lower, or upper for the VaR of a short position.")]
Every = Annotated[bool, Option("--all", help="Take every series, and give one row for each.")]
Portfolio = Annotated[
    str | None, Option(help="For ccc, dcc and bekk: the series' weights, with commas. Else equal.")
]
Seed = Annotated[int, Option(help="The seed of all random numbers.")]


@dataclass(frozen=True, kw_only=True)
class ModelChoice:
    """The name of the one model that a command works with."""

    model: Annotated[
        str | None,
        Option(help=f"{_MODELS}; with orders and options as in 'gjr(2,1,1,targeting=true)'."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ModelDetails:
    """The distribution, the mean and the time gap, which apply to every model of a command."""

    dist: Annotated[
        str | None, Option(help="The error distribution: normal, t, skewt, ged or jsu.")
    ] = None
    mean: Annotated[str | None, Option(help="constant, zero, or orders as in 'arma(1,0)'.")] = None
    dt: Annotated[
        float | None, Option(help="One time gap for all rows, in place of calendar days.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read returns from a file."""

    returns: Annotated[bool, Option("--returns", help="The file holds returns, not prices.")] = (
        False
    )
    percent: Annotated[bool, Option("--percent", help="Multiply the log returns by 100.")] = False
    column: Annotated[str | None, Option(help="The column or the ticker to read.")] = None
    realized: Annotated[str | None, Option(help="The column of realized variances.")] = None
    midas_x: Annotated[str | None, Option(help="The column of GARCH-MIDAS's driver.")] = None
    date_column: Annotated[str | None, Option(help="The column of dates, or 'none'.")] = None
    ticker_column: Annotated[
        str | None, Option(help="The column of tickers in a long table, or 'none'.")
    ] = None
    date_format: Annotated[str | None, Option(help="How dates are written, as '%y/%m/%d'.")] = None
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: '.' or ','.")] = None
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1250.")] = None
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None
    table: Annotated[int | None, Option(help="Which table down the file, from 1.")] = None
    member: Annotated[str | None, Option(help="The file inside a zip archive.")] = None
    drop_missing: Annotated[bool, Option("--drop-missing", help="Skip missing returns.")] = False


@dataclass(frozen=True, kw_only=True)
class PrintOptions:
    """The form in which to print the result."""

    json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False
    csv: Annotated[bool, Option("--csv", help="Print CSV in place of the table.")] = False


@dataclass(frozen=True, kw_only=True)
class WriteOptions:
    """The files to write."""

    plot: Annotated[Path | None, Option(help="Draw the result into this PNG, PDF or SVG file.")] = (
        None
    )
    save: Annotated[Path | None, Option(help="Save the result, for jaxvol.load.")] = None


@dataclass(frozen=True, kw_only=True)
class CommonOptions(ModelDetails, FileOptions, PrintOptions):
    """The options of every command that reads data."""


@dataclass(frozen=True, kw_only=True)
class OneModelOptions(ModelChoice, CommonOptions, WriteOptions):
    """The options of every command that works with one model."""


@dataclass(frozen=True, kw_only=True)
class FitArguments(OneModelOptions):
    """The arguments of ``jaxvol fit``."""

    file: File
    every: Every = False
    annualize: Annotated[float | None, Option(help="For the plot: rows a year, as 252.")] = None


@dataclass(frozen=True, kw_only=True)
class ForecastArguments(OneModelOptions):
    """The arguments of ``jaxvol forecast``."""

    file: Annotated[Path, Argument(metavar="FILE", help="Prices, or a fit that --save wrote.")]
    every: Every = False
    horizon: Annotated[int, Option(help="How many steps ahead.")] = 10
    level: Level = 0.01
    tail: Tail = "lower"
    portfolio: Portfolio = None
    method: Annotated[str, Option(help="auto, exact, simulation or historical.")] = "auto"
    reps: Annotated[int, Option(help="How many simulated paths.")] = 10_000
    seed: Seed = 0


@dataclass(frozen=True, kw_only=True)
class BacktestArguments(OneModelOptions):
    """The arguments of ``jaxvol backtest``."""

    file: File
    every: Every = False
    window: Annotated[int | None, Option(help="Rows in a fit: half the data, up to 1,000.")] = None
    refit_every: Annotated[int, Option(help="Forecasts from each fit.")] = 1
    growing: Annotated[bool, Option("--growing", help="Let the windows grow.")] = False
    level: Level = 0.01
    tail: Tail = "lower"
    portfolio: Portfolio = None


@dataclass(frozen=True, kw_only=True)
class BootstrapArguments(OneModelOptions):
    """The arguments of ``jaxvol bootstrap``."""

    file: File
    every: Every = False
    scheme: Annotated[str, Option(help="exponential, multinomial, uniform or residual.")] = (
        "exponential"
    )
    draws: Annotated[int, Option(help="How many draws.")] = 999
    seed: Seed = 0


@dataclass(frozen=True, kw_only=True)
class CloneArguments(OneModelOptions):
    """The arguments of ``jaxvol clone``."""

    file: File
    clones: Annotated[str, Option(help="The numbers of clones, with commas.")] = "1,10,40"
    seed: Seed = 0


@dataclass(frozen=True, kw_only=True)
class SelectArguments(CommonOptions):
    """The arguments of ``jaxvol select``."""

    file: File
    every: Every = False
    model: Annotated[
        list[str] | None,
        Option(metavar="<str>", help="A model to compare; repeat it. Else garch, gjr, egarch."),
    ] = None
    criterion: Annotated[str, Option(help="aic or bic.")] = "aic"


@dataclass(frozen=True, kw_only=True)
class StudyArguments(OneModelOptions):
    """The arguments of ``jaxvol study``."""

    file: Annotated[
        Path | None, Argument(metavar="FILE", help="Prices, whose fit gives the true parameters.")
    ] = None
    params: Annotated[
        str | None, Option(help="In place of FILE: true values in order, or as name=value.")
    ] = None
    nobs: Annotated[int | None, Option(help="A sample's length: FILE's, or 1,000.")] = None
    reps: Annotated[int, Option(help="How many samples.")] = 1000
    checkpoint: Annotated[Path | None, Option(help="A folder from which to resume.")] = None
    seed: Seed = 0


@dataclass(frozen=True, kw_only=True)
class DemoArguments:
    """The arguments of ``jaxvol demo``."""

    folder: Annotated[Path, Argument(help="Where to put the plot.")] = Path("output")
