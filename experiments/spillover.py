"""Section 4.3 of Sucarrat, Grønneberg and Escribano, "Estimation and Inference in Univariate and
Multivariate Log-GARCH-X Models When the Conditional Density is Unknown" (2013).

The paper's peak and off-peak prices for Oslo are not public. This runs its steps on the Spanish
electricity price and demand, on weekdays from 2002 to 2008, so the numbers differ from its own.
The paper counts the general mean's asymmetry and volatility terms, but does not define them, so
those here are our guesses.

    python -m experiments.spillover [--quick] [folder for the plots]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from experiments import panels, sources

# The paper's lags and moving averages, for a week of five days instead of seven.
LAGS, AVERAGES = [*range(1, 11), 15, 20, 25], [3, 5, 10, 15, 20, 25]


def read_levels() -> pd.DataFrame:
    """The two series that stand for the paper's peak and off-peak prices."""
    return sources.read("spain_weekdays_2002_2008.csv")[["Price", "Demand"]]


def disequilibrium(logs: pd.DataFrame) -> pd.Series:
    """The residual of the long-run regression of the first series' logarithm on the second's."""
    first, second = (logs[name] for name in logs)
    return first - np.polyval(np.polyfit(second, first, 1), second)


def general_mean(
    logs: pd.DataFrame, name: str, calendar: pd.DataFrame, lags: list[int]
) -> pd.DataFrame:
    """The regressors of one series' return, of every kind that the paper's footnote 8 lists.

    Each series' variance in the mean is its mean squared return of the last week. The asymmetry
    terms are the four dummies of section 4.1, at three standard deviations of the own return.
    """
    returns = logs.diff()
    edge = float(f"{3 * returns[name].std():.2g}")
    terms = [
        returns.shift(lags),
        calendar,
        disequilibrium(logs).shift().rename("error correction"),
        (returns**2).rolling(5).mean().shift().add_suffix(" variance"),
        jv.threshold_dummies(returns[name], below=-edge, above=edge, lags=2),
    ]
    return pd.concat(terms, axis=1).dropna()


def means(levels: pd.DataFrame, calendar: pd.DataFrame, lags: list[int]) -> dict[str, jv.Gets]:
    """An error-correction model for each series' log return, searched with White's covariance."""
    logs = np.log(levels)
    model, found = jv.LogARCH(lags=[], mean="constant"), {}
    for name in logs:
        design = general_mean(logs, name, calendar, lags)
        y = logs[name].diff()[design.index]
        search = partial(jv.gets, model, y, mean_x=design, keep="mu", covariance="robust")
        try:
            found[name] = search(diagnostics={"ar": 10}, diagnostic_level=0.05)
        except jv.InputError as refusal:
            print(f"{name}: {refusal}")
            found[name] = search(diagnostics=False)
    return found


def analyse(quick: bool = False) -> tuple[dict[str, jv.Gets], jv.Gets, jv.MultiLogFit]:
    """The searches of the means and of the variances, and a DCC over the simplified model."""
    levels = read_levels()
    calendar = jv.weekday_dummies(levels).join(jv.month_dummies(levels))
    calendar = calendar.iloc[:, : 2 if quick else None]
    lags, averages = ([1, 2], [5]) if quick else (LAGS, AVERAGES)
    first = means(levels, calendar, lags)
    y = pd.DataFrame({name: found.fit.resid for name, found in first.items()})
    model = jv.MultiLogARCH(lags, lags, averages)
    search = jv.gets(model, y, variance_x=calendar, diagnostics=False)
    dropped = dict.fromkeys(search.deleted, 0)
    return first, search, jv.fit(jv.DCC(model), y, variance_x=calendar, fixed=dropped)


def draw(final: jv.MultiLogFit, folder: Path) -> list[Path]:
    """The paper's Figures 3 to 7. The error-correction term stands for its prices' difference."""
    levels = read_levels()
    returns = jv.to_returns(levels)
    correlations = {"DCC": final.correlation(*levels), "Constant": final.rho.iloc[0, 1]}
    figures = {
        "levels": (
            "Spanish electricity on weekdays",
            {
                "Price, cents per kWh": levels["Price"],
                "Demand, GWh": levels["Demand"],
                "Log price less its long-run relation to log demand": disequilibrium(
                    np.log(levels)
                ),
            },
        ),
        "returns": ("Log returns", dict(returns.items())),
        **{
            name.lower(): (
                f"The uncertainty of {name.lower()}",
                {
                    "Residual of the mean": final.resid[name],
                    "Conditional standard deviation": final.conditional_volatility[name],
                    "Standardised residual": final.std_resid[name],
                },
            )
            for name in levels
        },
        "correlation": (
            "Price and demand",
            {"Correlation of the standardised residuals": pd.DataFrame(correlations)},
        ),
    }
    return [panels.draw(*x, folder / f"spillover_{name}.png") for name, x in figures.items()]


def main(quick: bool = False, folder: Path = Path("output")) -> None:
    """Print the tests and the final model, and draw the data and that model."""
    first, search, final = analyse(quick)
    for name, found in first.items():
        kept = [term for term in found.retained if term != "omega"]
        total = len(kept) + len(found.deleted)
        print(f"The mean of {name} keeps {len(kept)} of {total} terms: {', '.join(kept)}")
        returns = jv.to_returns(read_levels()[name])[found.fit.resid.index]
        print(f"  R² = {1 - found.fit.resid.var() / returns.var():.2f}")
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
    print("Wrote", *draw(final, folder))


if __name__ == "__main__":
    main("--quick" in sys.argv, *(Path(word) for word in sys.argv[1:] if word != "--quick"))
