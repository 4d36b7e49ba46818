"""Sections 4.1 and 4.2 of the log-GARCH-X paper, on Spanish electricity prices.

python -m experiments.electricity [folder]

The paper's daily prices of 1998 to 2003 are not public. These are the weekdays of 2002 to 2008,
so a week has 5 rows where the paper's has 7, and the estimates are not comparable digit by digit.
"""

import sys
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import jaxvol as jv
from experiments import panels, sources

WEEKS = [10, 15, 20, 25]


def regressors(returns: pd.Series) -> pd.DataFrame:
    """Dummies for the weekday, the month and earlier spikes."""
    spikes = jv.threshold_dummies(returns, below=-0.5, above=0.5, lags=2)
    return jv.weekday_dummies(returns).join([jv.month_dummies(returns), spikes])


def mean_search(returns: pd.Series) -> jv.Gets:
    """The mean, by White's covariance and with the intercept protected."""
    general = jv.LogARCH(lags=[], mean=jv.ARMA(ar=[*range(1, 10), *WEEKS]))
    options = {"diagnostics": {"ar": 10}, "covariance": "robust", "keep": "mu"}
    return jv.gets(general, returns, mean_x=regressors(returns), **options)


def draw_data(prices: pd.Series, returns: pd.Series, resid: pd.Series, folder: Path) -> Path:
    """The paper's Figure 1: the price, its log return, and the residuals of the chosen mean."""
    series = {
        "Price, cents per kWh": prices,
        "Log return": returns,
        "Residual of the mean": resid,
        "Absolute residual": resid.abs(),
    }
    return panels.draw("Spanish electricity on weekdays", series, folder / "electricity_data.png")


def spikes(resid: pd.Series, folder: Path) -> pd.DataFrame:
    """Section 4.1: three models' volatilities, drawn in full and around the largest residual."""
    models = {
        "GARCH": jv.GARCH(mean="zero"),
        "EGARCH": jv.EGARCH(o=0, mean="zero"),
        "log-GARCH": jv.LogGARCH(),
    }
    fits = {name: jv.fit(model, resid) for name, model in models.items()}
    print(pd.DataFrame({name: fit.params for name, fit in fits.items()}).round(4))
    sigma = pd.DataFrame({name: fit.conditional_volatility for name, fit in fits.items()})
    peak = int(resid.abs().argmax())
    near = slice(max(peak - 15, 0), peak + 25)

    figure, (whole, close) = plt.subplots(2, figsize=(9, 6.5), layout="constrained")
    whole.plot(sigma.index, sigma, lw=0.7)
    whole.set(title="Conditional standard deviations", ylim=(0, None))
    close.bar(resid.index[near], resid.abs().iloc[near], color="0.85", label="Absolute residual")
    close.plot(sigma.index[near], sigma.iloc[near], ".-", label=list(sigma))
    close.set_title(f"Around the largest residual, on {resid.index[peak]:%Y-%m-%d}")
    close.legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "electricity_spikes.png", dpi=110)
    plt.close(figure)
    return sigma.iloc[peak : peak + 2]


def variance_search(resid: pd.Series, x: pd.DataFrame) -> jv.Gets:
    """Section 4.2: the variance, then a restriction that is tested and imposed."""
    general = jv.LogARCH(lags=[*range(1, 6), *WEEKS], moving_averages=[5, 20, 60])
    try:
        found = jv.gets(general, resid, variance_x=x)
    except jv.InputError as refusal:
        print(f"{refusal}\n")
        found = jv.gets(general, resid, variance_x=x, diagnostics=False)
    print(found.summary())
    calendar = [name for name in found.retained if name.startswith("variance[")]
    tied = [name for name in calendar if found.params[name] < 0]
    if ties := [jv.Equality(lambda p, a=a, b=b: p[a] - p[b]) for a, b in pairwise(tied)]:
        test, held = jv.wald_test(found.fit, ties), dict.fromkeys(found.deleted, 0)
        fit = jv.fit(general, resid, variance_x=x, fixed=held, constraints=ties)
        print(
            f"\nOne coefficient for {', '.join(tied)}: p = {test.pvalue:.3f}. Imposed, it is "
            f"{fit.params[tied[0]]:.3f}, with t = {fit.tvalues[tied[0]]:.2f}."
        )
    return found


def main(folder: Path) -> None:
    """Print both applications, and draw the data and the first application."""
    print(__doc__.split("\n\n")[-1])
    prices = sources.read("spain_weekdays_2002_2008.csv")["Price"]
    returns = jv.to_returns(prices)
    mean = mean_search(returns)
    print(mean.summary(), "\n\nSection 4.1")
    resid = mean.fit.resid.dropna()
    draw_data(prices, returns, resid, folder)
    print(f"\nOn the day of the largest residual, and the next:\n{spikes(resid, folder).round(3)}")
    print("\nSection 4.2")
    variance_search(resid, regressors(returns))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output"))
