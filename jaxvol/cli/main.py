"""The ``jaxvol`` command: its subcommands, its messages and its exit codes.

``arguments`` declares what each subcommand takes, and ``commands`` does the work. That module loads
JAX, so it is imported only once a subcommand runs, and the help appears at once.
"""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from inspect import Parameter, Signature, get_annotations
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from typer import Option

import jaxvol
from jaxvol.cli.arguments import (
    BacktestArguments,
    BootstrapArguments,
    CloneArguments,
    DemoArguments,
    FitArguments,
    ForecastArguments,
    SelectArguments,
    StudyArguments,
)
from jaxvol.cli.flags import with_flags
from jaxvol.errors import InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_Record = TypeVar("_Record")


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


def _parameters(record: type) -> list[Parameter]:
    """List the fields of a record as keyword parameters: its own, then those of each base."""
    return [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY,
            default=getattr(record, name, Parameter.empty),
            annotation=annotation,
        )
        for group in record.__mro__
        for name, annotation in get_annotations(group).items()
    ]


def _command(record: type[_Record]) -> Callable[[Callable[[_Record], bool]], object]:
    """Return a decorator that registers a command whose arguments are the fields of ``record``.

    The decorated function gets the filled record, and returns whether its fits converged. Its
    name is the command's, and its docstring is the command's help.
    """

    def register(command: Callable[[_Record], bool]) -> object:
        def run(**given: object) -> None:
            from jaxvol.runtime.cache import use_cache

            use_cache()
            os.environ.setdefault("MPLBACKEND", "Agg")
            given |= {name: x.expanduser() for name, x in given.items() if isinstance(x, Path)}
            raise typer.Exit(0 if command(record(**given)) else NOT_CONVERGED)

        # typer builds its parser from the signature and the annotations of a function.
        parameters = _parameters(record)
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return app.command(command.__name__, help=command.__doc__)(run)

    return register


@_command(FitArguments)
def fit(arguments: FitArguments) -> bool:
    """Fit a model to one series of a file, or to all."""
    from jaxvol.cli import commands

    return commands.fit(arguments)


@_command(ForecastArguments)
def forecast(arguments: ForecastArguments) -> bool:
    """Forecast the variance, VaR and expected shortfall."""
    from jaxvol.cli import commands

    return commands.forecast(arguments)


@_command(BacktestArguments)
def backtest(arguments: BacktestArguments) -> bool:
    """Forecast from rolling windows, and test the VaR."""
    from jaxvol.cli import commands

    return commands.backtest(arguments)


@_command(BootstrapArguments)
def bootstrap(arguments: BootstrapArguments) -> bool:
    """Bootstrap a fit's standard errors and intervals."""
    from jaxvol.cli import commands

    return commands.bootstrap(arguments)


@_command(CloneArguments)
def clone(arguments: CloneArguments) -> bool:
    """Estimate by data cloning, and check identification."""
    from jaxvol.cli import commands

    return commands.clone(arguments)


@_command(SelectArguments)
def select(arguments: SelectArguments) -> bool:
    """Rank models by AIC and BIC."""
    from jaxvol.cli import commands

    return commands.select(arguments)


@_command(StudyArguments)
def study(arguments: StudyArguments) -> bool:
    """Run a Monte Carlo study of the estimator."""
    from jaxvol.cli import commands

    return commands.study(arguments)


@_command(DemoArguments)
def demo(arguments: DemoArguments) -> bool:
    """Fit, forecast, bootstrap and study the DAX."""
    from jaxvol.cli import commands

    return commands.demo(arguments)


def _print_message(kind: str, message: object) -> None:
    """Print an error or a warning on one line of standard error."""
    print(f"{kind}: {with_flags(message)}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _print_message("warning", message)
            code = app(arguments or ["--help"], prog_name="jaxvol", standalone_mode=False)
    except typer.TyperException as error:
        _print_message("error", f"{error.format_message().rstrip('.')}. See jaxvol --help.")
        return BAD_INPUT
    except (InputError, OSError, ImportError) as error:
        _print_message("error", error)
        return BAD_INPUT
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    return int(code or 0)
