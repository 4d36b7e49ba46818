"""Series that the tests and experiments read, but that the project may not distribute."""

import os
from pathlib import Path

import pandas as pd


def folder() -> Path:
    """``JAXVOL_DATA``, or ``shared/data`` beside the project."""
    return Path(os.environ.get("JAXVOL_DATA") or Path(__file__).parents[2] / "shared" / "data")


def read(name: str) -> pd.DataFrame:
    """A file from that folder, indexed by its dates if it has any."""
    if not folder().is_dir():
        raise SystemExit(f"{name} is needed. Set JAXVOL_DATA to the folder that holds it.")
    table = pd.read_csv(folder() / name)
    return table.set_index(pd.to_datetime(table.pop("date"))) if "date" in table else table
