"""Series that the tests and experiments read, but that the project may not distribute."""

import os
from pathlib import Path

import pandas as pd


def folder() -> Path:
    """``JAXVOL_DATA``, or ``shared/data`` beside the project."""
    return Path(os.environ.get("JAXVOL_DATA") or Path(__file__).parents[2] / "shared" / "data")


def read(name: str) -> pd.DataFrame:
    """A dated file from that folder."""
    if not folder().is_dir():
        raise SystemExit(f"{name} is needed. Set JAXVOL_DATA to the folder that holds it.")
    return pd.read_csv(folder() / name, index_col="date", parse_dates=["date"])
