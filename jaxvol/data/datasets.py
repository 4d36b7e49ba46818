"""The series that come with jaxvol."""

from importlib.resources import files

import pandas as pd


def dax() -> "pd.Series[float]":
    """Load the 1,198 daily closes of the DAX index from 1999-12-30 to 2004-09-17.

    They are those listed in the Maple worksheet "Estimating parameters for Garch(1,1) using the
    Optimization package" (AVt, 2004), on Frankfurt's trading days. The close of 2001-02-07 is
    6578.96 where the worksheet prints 6658.96: only that gives the worksheet's own statistics.

    Returns
    -------
    pandas.Series
        The closes, named ``"DAX"`` and indexed by date.

    Examples
    --------
    >>> import jaxvol as jv
    >>> prices = jv.datasets.dax()
    >>> len(prices), float(prices.loc["2001-02-07"])
    (1198, 6578.96)
    """
    with files("jaxvol.data").joinpath("dax.csv").open() as stream:
        table = pd.read_csv(stream, index_col="date", parse_dates=["date"])
    return table["close"].rename("DAX")
