"""Section 4.3 of Sucarrat, Grønneberg and Escribano, "Estimation and Inference in Univariate and
Multivariate Log-GARCH-X Models When the Conditional Density is Unknown" (2013).

The paper's peak and off-peak prices for Oslo are not public. This runs its steps on the Spanish
electricity price and demand, on weekdays from 2002 to 2008, so the numbers differ from its own.
The general mean lacks the paper's asymmetry and volatility terms.

    python -m experiments.spillover [--quick] [folder for the plot]
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvol as jv
from experiments import sources

# The paper's lags and moving averages, for a week of five days instead of seven.
LAGS, AVERAGES = [*range(1, 11), 15, 20, 25], [3, 5, 10, 15, 20, 25]


def means(levels: pd.DataFrame, calendar: pd.DataFrame, lags: list[int]) -> dict[str, jv.Gets]:
    """An error-correction model for each series' log return, searched with White's covariance."""
    logs = np.log(levels)
    returns = logs.diff()
    design = pd.concat([logs.shift(), returns.shift(lags), calendar], axis=1)
    design = design.dropna().astype(float)
    model, found = jv.LogARCH(lags=[], mean="constant"), {}
    for name, y in returns.loc[design.index].items():
        search = partial(jv.gets, model, y, mean_x=design, keep="mu", covariance="robust")
        try:
            found[name] = search(diagnostics={"ar": 10}, diagnostic_level=0.05)
        except jv.InputError as refusal:
            print(f"{name}: {refusal}")
            found[name] = search(diagnostics=False)
    return found


def analyse(quick: bool = False) -> tuple[dict[str, jv.Gets], jv.Gets, Any]:
    """The searches of the means and of the variances, and a DCC over the simplified model."""
    levels = sources.read("spain_weekdays_2002_2008.csv")[["Price", "Demand"]]
    dates = pd.DataFrame({"day": levels.index.day_name(), "month": levels.index.month_name()})
    calendar = pd.get_dummies(dates.set_index(levels.index), prefix="", prefix_sep="")
    calendar = calendar.drop(columns=["Monday", "January"]).iloc[:, : 2 if quick else None]
    lags, averages = ([1, 2], [5]) if quick else (LAGS, AVERAGES)
    first = means(levels, calendar, lags)
    y = pd.DataFrame({name: found.fit.resid for name, found in first.items()})
    model = jv.MultiLogARCH(lags, lags, averages)
    search = jv.gets(model, y, variance_x=calendar, diagnostics=False)
    dropped = dict.fromkeys(search.deleted, 0)
    return first, search, jv.fit(jv.DCC(model), y, variance_x=calendar, fixed=dropped)


def main(quick: bool = False, folder: Path = Path("output")) -> None:
    """Print the tests and the final model, and draw its volatilities and correlation."""
    first, search, final = analyse(quick)
    for name, found in first.items():
        kept = [term for term in found.retained if term != "omega"]
        total = len(kept) + len(found.deleted)
        print(f"The mean of {name} keeps {len(kept)} of {total} terms: {', '.join(kept)}")
    general = search.general
    print(f"The general model has {len(general.margins['Price'].params)} terms in each equation.")
    for name, margin in search.fit.margins.items():
        print(f"The variance of {name} keeps {(margin.params != 0).sum()}.")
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
