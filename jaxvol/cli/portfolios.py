"""The portfolio whose risk the command reports for a model of several series."""

import pandas as pd

from jaxvol.cli.inputs import read_numbers
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError


def read_weights(given: str | None, series: pd.Index) -> "pd.Series[float]":
    """Return each series' weight from the text of ``--portfolio``, or equal ones if there is none.

    The text has a number for every series, in order, or ``name=weight`` for those that are held.
    """
    if given is None:
        return pd.Series(1 / len(series), series)
    weights, names = read_numbers("--portfolio", given, float), list(map(label_text, series))
    if isinstance(weights, dict) and weights.keys() <= set(names):
        return pd.Series([weights.get(name, 0.0) for name in names], series)
    if isinstance(weights, list) and len(weights) == len(series):
        return pd.Series(weights, series)
    raise InputError(
        f"--portfolio must weight the series {', '.join(names)}, in order or by name; "
        f"got {given!r}."
    )


def described(weights: "pd.Series[float]") -> str:
    """Say in one line which portfolio the figures are of."""
    held = (f"{weight:.4g} of {label_text(name)}" for name, weight in weights.items() if weight)
    return f"The portfolio holds {', '.join(held)}."


def require_none(given: str | None) -> None:
    """Refuse ``--portfolio`` where the model is of one series."""
    if given is not None:
        raise InputError("--portfolio needs a model of several series, such as dcc. Leave it out.")
