"""The Maple worksheet "Estimating parameters for Garch(1,1) using the Optimization package"
(AVt, 2004), from start to finish.

    python -m experiments.dax_worksheet [folder for the plots]
"""

import math
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvol as jv

MODEL = jv.GARCH(mean="zero", presample="unconditional")
# The worksheet leaves out the first observation's term, but keeps its constant.
KEPT_CONSTANT = 0.5 * math.log(2 * math.pi)
LINEARISED = {
    "2.1 alpha + 0.9 beta <= 0.999": lambda p: 0.999 - 2.1 * p["alpha[1]"] - 0.9 * p["beta[1]"]
}

QUANTITIES = ["omega", "alpha", "beta", "log-likelihood", "variance", "excess kurtosis"]
PRINTED = {
    "returns": [
        1197,
        -0.00046499982677338,
        0.00035376720909099,
        -0.0007326932885127,
        4.6161870555263,
    ],
    "first guess": [0.0, 0.1, 0.7, 2187.11274345863],
    "start matched to the raw kurtosis": [
        *(2.8959492044822e-5, 0.21813969384208, 0.7),
        *(3193.13570898079, 0.000353767209091, 4.6161870555264),
    ],
    "maximum": [
        *(3.05184918006717e-6, 0.0961758879818719, 0.896612487709952),
        *(3221.951004715, 0.00042318471534985, -13.44330068601),
    ],
    "maximum under the linearised condition": [
        *(3.10166685456577e-6, 0.08899883378297, 0.902336054506403),
        *(3221.808651496, 0.00035794885953528, 33.620746008342),
    ],
}


def compare() -> tuple[pd.DataFrame, pd.Series]:
    """Our numbers beside the worksheet's, and the annualised volatility that it plots."""
    returns = jv.to_returns(jv.datasets.dax())
    y, weights = returns - returns.mean(), np.r_[0.0, np.ones(len(returns) - 1)]
    variance = (y**2).mean()
    skewness, kurtosis = (y**3).mean() / variance**1.5, (y**4).mean() / variance**2

    def describe(fit: jv.Fit) -> dict[str, float]:
        _, alpha, beta = fit.params
        slack = 1 - beta**2 - 2 * alpha * beta - 3 * alpha**2
        # Where slack is negative the kurtosis is infinite; the worksheet prints the formula anyway.
        excess = 6 * alpha**2 / slack if abs(slack) > 1e-12 else math.inf
        values = *fit.params, fit.loglikelihood - KEPT_CONSTANT, fit.unconditional_variance, excess
        return dict(zip(QUANTITIES, values, strict=True))

    def fitted(**options: Any) -> jv.Fit:
        return jv.fit(MODEL, y, weights=weights, **options)

    # The worksheet takes the raw kurtosis for the excess one, and so asks for 3 too much.
    printed_start, right_start = (MODEL.from_moments(variance, kurtosis + x) for x in (3, 0))

    # With omega = 0 the first variance is zero, so the guess is evaluated just beside it.
    guess = describe(fitted(fixed=[1e-40, 0.1, 0.7]))
    linearised = fitted(start=printed_start, constraints=LINEARISED)
    statistics = len(y), returns.mean(), variance, skewness, kurtosis
    ours = {
        "returns": dict(
            zip(["n", "mean", "variance", "skewness", "kurtosis"], statistics, strict=True)
        ),
        "first guess": {name: guess[name] for name in QUANTITIES[:4]} | {"omega": 0.0},
        "start matched to the raw kurtosis": describe(fitted(fixed=printed_start)),
        "start matched to the excess kurtosis": describe(fitted(fixed=right_start)),
        "maximum": describe(fitted(start=printed_start)),
        "maximum under the linearised condition": describe(linearised),
        "maximum under finite kurtosis": describe(fitted(constraints="finite_kurtosis")),
    }
    rows = {
        (step, name): (value, PRINTED[step][i] if step in PRINTED else math.nan)
        for step, values in ours.items()
        for i, (name, value) in enumerate(values.items())
    }
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), ["jaxvol", "worksheet"])
    # The worksheet's plots filter the returns as they are, not demeaned.
    sigma = jv.fit(MODEL, returns, fixed=linearised.params).conditional_volatility
    return table, sigma * math.sqrt(252)


def draw(volatility: pd.Series, folder: Path) -> list[Path]:
    """The worksheet's three plots."""
    closes = jv.datasets.dax()
    historical = jv.to_returns(closes).rolling(30).std(ddof=0) * math.sqrt(252)
    titles = {
        "worksheet_volatility": "GARCH(1,1) volatility of the DAX",
        "worksheet_index": "Volatility and the index",
        "worksheet_historical": "GARCH and 30-day historical volatility",
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, title in titles.items():
        figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
        axes.plot(100 * volatility, color="C0", lw=1.1, label="GARCH(1,1)", zorder=3)
        if name == "worksheet_index":
            twin = axes.twinx()
            twin.plot(closes, color="C3", lw=1)
            twin.set_ylabel("DAX close", color="C3")
        if name == "worksheet_historical":
            axes.plot(100 * historical, color="0.65", lw=2.2, label="Last 30 days")
            axes.legend(frameon=False)
        axes.set(title=title, ylim=(0, None), xlim=(closes.index[0], closes.index[-1]))
        axes.set_ylabel("Annualised volatility, %", color="C0")
        figure.savefig(folder / f"{name}.png", dpi=110)
        plt.close(figure)
    return [folder / f"{name}.png" for name in titles]


if __name__ == "__main__":
    numbers, annualised = compare()
    print(numbers.to_string(float_format="{:.11g}".format, na_rep="-"))
    print("\nThe worksheet's solver failed under the finite-kurtosis constraint.")
    print("Wrote", *draw(annualised, Path(sys.argv[1] if len(sys.argv) > 1 else "output")))
