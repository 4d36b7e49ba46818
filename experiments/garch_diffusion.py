"""The moving block bootstrap for the GARCH diffusion, and its moments against its likelihood.

    python -m experiments.garch_diffusion [folder] [--quick]

The design is that of the paper which continues Albano et al. (2010). It gives neither a block
length nor the scaling of its tables, so only their pattern can be compared. Here blocks have
n^(1/3) rows, and an entry is the RMSE of the bootstrap's estimate of n var(statistic).
"""

import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvol as jv

MODEL, DT = jv.GARCHDiffusion(), 0.25
ALPHAS, LENGTHS = (0.0, 0.2, 0.4), (500, 1000, 2000)
# Tables 1 and 2. For each statistic, one row a length and one column an alpha.
PRINTED = {
    "M2": [[0.0678, 0.1180, 0.4512], [0.0490, 0.0850, 0.3359], [0.0333, 0.0731, 0.3052]],
    "M4": [[0.2789, 0.2724, 5.1979], [0.1302, 0.1922, 1.5314], [0.0863, 0.1412, 1.1772]],
    "E1": [[0.1453, 0.3310, 2.0566], [0.1207, 0.1872, 1.3008], [0.0746, 0.1659, 1.2919]],
    "gamma(0)": [[0.1404, 0.0998, 3.7975], [0.0506, 0.0851, 0.8231], [0.0386, 0.0635, 0.6784]],
}


def truth(alpha: float) -> dict[str, float]:
    """The paper's parameters."""
    return {"theta": 0.6, "omega": 0.5, "alpha": alpha}


def statistics(m: Any) -> dict[str, Any]:
    """The paper's four, from the means of X², X⁴ and X²[t] X²[t-1]."""
    m2, m4 = m[0] / DT, m[1] / (3 * DT**2)
    return {"M2": m2, "M4": m4, "E1": m[2] / DT**2, "gamma(0)": m4 - m2**2}


def block_length(nobs: int) -> int:
    """The order that suits a variance, with a constant of one."""
    return round(nobs ** (1 / 3))


def bootstrapped(x: np.ndarray, seed: int) -> pd.Series:
    """The statistics of one sample, and n times their bootstrap variances."""
    moments = [(2,), (4,), (2, 2)]
    found = jv.smooth_function(x, moments, statistics, block_length=block_length(len(x)), seed=seed)
    return pd.concat([found.value, len(x) * found.variance.add_prefix("variance ")])


def true_variances(alpha: float, nobs: int, reps: int) -> pd.Series:
    """n times each statistic's variance over many samples."""
    squares = jv.simulate(MODEL, truth(alpha), nobs, reps=reps, seed=1, dt=DT).returns ** 2
    means = [x.mean(axis=0) for x in (squares, squares**2, squares[1:] * squares[:-1])]
    return nobs * pd.DataFrame(statistics(means)).var()


def paper_study(reps: int, lengths: tuple[int, ...]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every sample's statistics, and Tables 1 and 2 beside the paper's."""
    samples, rows = {}, {}
    for alpha, nobs in product(ALPHAS, lengths):
        found = samples[alpha, nobs] = jv.monte_carlo(
            MODEL, truth(alpha), nobs=nobs, reps=reps, seed=0, dt=DT, statistic=bootstrapped
        ).estimates
        for name, target in true_variances(alpha, nobs, 20 * reps).items():
            rows[name, nobs, alpha] = {
                "target": target,
                "RMSE": np.sqrt(((found[f"variance {name}"] - target) ** 2).mean()),
                "paper": PRINTED[name][LENGTHS.index(nobs)][ALPHAS.index(alpha)],
            }
    table = pd.DataFrame(rows).T.rename_axis(["", "n", "alpha"]).unstack().loc[list(PRINTED)]
    return pd.concat(samples, names=["alpha", "n"]), table


def draw(samples: pd.DataFrame, folder: Path) -> list[Path]:
    """Figures 1 and 2: box plots by length, with a line at the true value."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, names in enumerate([["M2", "M4", "E1"], ["gamma(0)"]], 1):
        size = 9, 2.2 * len(names) + 0.9
        figure, panels = plt.subplots(
            len(names), 3, figsize=size, sharey="row", squeeze=False, layout="constrained"
        )
        for (name, alpha), axes in zip(product(names, ALPHAS), panels.flat, strict=True):
            values = samples.loc[alpha, name].unstack("n")
            axes.boxplot(values, tick_labels=values.columns, flierprops={"markersize": 3})
            exact = MODEL.moments(truth(alpha), DT)
            exact["gamma(0)"] = MODEL.autocovariances(truth(alpha), DT)[0]
            axes.axhline(exact[name], color="C0", lw=1)
            axes.set_title(f"{name}, α = {alpha:g}", fontsize="medium")
            axes.spines[["top", "right"]].set_visible(False)
        figure.supxlabel("Observations. The blue line is the true value.", fontsize="medium")
        paths.append(folder / f"diffusion_figure_{number}.png")
        figure.savefig(paths[-1], dpi=130)
        plt.close(figure)
    return paths


def compare(alpha: float, nobs: int, reps: int) -> pd.DataFrame:
    """Both estimators on the same samples, each over those on which it converges."""
    parts = {}
    for method in ("moments", "likelihood"):
        with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
            study = jv.monte_carlo(
                MODEL, truth(alpha), nobs=nobs, reps=reps, seed=0, dt=DT, method=method
            )
        good, figures = study.estimates[study.converged], study.statistics()
        parts[method] = pd.DataFrame(
            {"defined": study.converged.mean()}
            | {f"{q:.0%}": good.quantile(q) for q in (0.25, 0.5, 0.75)}
            | {"RMSE": figures["rmse"], "coverage": figures["coverage"]}
        )
    return pd.concat(parts)


def dax() -> list[Any]:
    """Both estimators on the DAX, in percent a trading day, and the autocovariances behind one."""
    y = jv.to_returns(jv.datasets.dax(), percent=True)
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        fits = [jv.fit(MODEL, y, dt=1, method=method) for method in ("likelihood", "moments")]
    return [*fits, jv.variance_autocovariance(y, [0, 1, 5, 20])]


def main(quick: bool, folder: Path = Path("output")) -> None:
    """Print the tables, and draw the figures."""
    reps, lengths, alphas = (20, (2000,), (0.4,)) if quick else (300, LENGTHS, ALPHAS[1:])
    samples, table = paper_study(reps, lengths)
    blocks = ", ".join(f"{block_length(n)} at n = {n}" for n in lengths)
    print(f"Tables 1 and 2, from {reps} samples and 999 draws. Block lengths: {blocks}.")
    print(table.to_string(float_format="{:.4f}".format))
    gamma = samples["E1"] - samples["M2"] ** 2
    defined = ((samples["gamma(0)"] > gamma) & (gamma > 0)).groupby(["n", "alpha"]).mean()
    print(f"\nShare of samples with a moment estimate\n{defined.unstack().round(2)}")
    print("\nFigures:", *draw(samples, folder))
    table = pd.concat({alpha: compare(alpha, 2000, reps) for alpha in alphas}, names=["alpha"])
    print("\nMoments against likelihood, at n = 2000")
    print(table.to_string(float_format="{:.3f}".format))
    print("", *dax(), sep="\n\n")


if __name__ == "__main__":
    main("--quick" in sys.argv, *(Path(word) for word in sys.argv[1:] if word != "--quick"))
