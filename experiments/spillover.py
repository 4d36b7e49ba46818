"""Section 4.3 of Sucarrat, Grønneberg and Escribano, "Estimation and Inference in Univariate and
Multivariate Log-GARCH-X Models When the Conditional Density is Unknown" (2013).

The paper's peak and off-peak prices for Oslo are not public. This runs its steps on the Spanish
electricity price and demand, on weekdays from 2002 to 2008, so the numbers differ from its own.

    python -m experiments.spillover [--quick] [folder for the plot]
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvol as jv
from experiments import sources

# The paper's lags and moving averages, for a week of five days instead of seven.
LAGS, AVERAGES = [*range(1, 11), 15, 20, 25], [3, 5, 10, 15, 20, 25]


def residuals(levels: pd.DataFrame, calendar: pd.DataFrame, lags: list[int]) -> pd.DataFrame:
    """Those of an error-correction model for each series' log return, by least squares."""
    logs = np.log(levels)
    returns = logs.diff()
    design = pd.concat([logs.shift(), returns.shift(lags), calendar], axis=1).assign(constant=1)
    design = design.dropna().astype(float)
    returns = returns.loc[design.index]
    return returns - design.to_numpy() @ np.linalg.lstsq(design, returns)[0]


def analyse(quick: bool = False) -> tuple[Any, Any]:
    """The general model, and a DCC over the simplified one."""
    levels = sources.read("spain_weekdays_2002_2008.csv")[["Price", "Demand"]]
    dates = pd.DataFrame({"day": levels.index.day_name(), "month": levels.index.month_name()})
    calendar = pd.get_dummies(dates.set_index(levels.index), prefix="", prefix_sep="")
    calendar = calendar.drop(columns=["Monday", "January"]).iloc[:, : 2 if quick else None]
    lags, averages = ([1, 2], [5]) if quick else (LAGS, AVERAGES)
    y, model = residuals(levels, calendar, lags), jv.MultiLogARCH(lags, lags, averages)
    search = jv.gets(model, y, variance_x=calendar, diagnostics=False)
    dropped = dict.fromkeys(search.deleted, 0)
    return search.general, jv.fit(jv.DCC(model), y, variance_x=calendar, fixed=dropped)


def main(quick: bool = False, folder: Path = Path("output")) -> None:
    """Print the tests and the final model, and draw its volatilities and correlation."""
    general, final = analyse(quick)
    print(f"The general model has {len(general.margins['Price'].params)} terms in each equation.")
    print(general.granger(), final.summary(), sep="\n\n")
    z = final.std_resid.dropna()
    for name in z:
        tests = (jv.ljung_box(z[name] ** power, 10).pvalue for power in (1, 2))
        print(
            "{}: Ljung-Box p-values at 10 lags, {:.3f} for z and {:.3f} for z²".format(name, *tests)
        )
    print("The paper has rho = 0.40, a = 0.036 and b = 0.551, for other data.")
    folder.mkdir(parents=True, exist_ok=True)
    figure = final.plot()
    figure.savefig(folder / "spillover.png", dpi=110)
    plt.close(figure)
    print("Wrote", folder / "spillover.png")


if __name__ == "__main__":
    main("--quick" in sys.argv, *(Path(word) for word in sys.argv[1:] if word != "--quick"))
