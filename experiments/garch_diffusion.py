"""The moving block bootstrap for the GARCH diffusion, and its moments against its likelihood.

    python -m experiments.garch_diffusion [folder] [--quick]

The design is that of the paper which continues Albano et al. (2010). It gives neither a block
length nor the scaling of its tables. Here blocks have n^(1/3) rows, and an entry is the RMSE of
the bootstrap's estimate of n var(statistic), times the power of dt that the statistic divides by.
"""

import sys
import warnings
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import ndtri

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
SCALES = {"M2": DT, "M4": DT**2, "E1": DT**2, "gamma(0)": DT**2}
Z = ndtri(0.975)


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
            scaled = SCALES[name] * np.sqrt(((found[f"variance {name}"] - target) ** 2).mean())
            printed = PRINTED[name][LENGTHS.index(nobs)][ALPHAS.index(alpha)]
            rows[name, nobs, alpha] = {
                "target": target,
                "scaled RMSE": scaled,
                "paper": printed,
                "ratio": scaled / printed,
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


@cache
def study(alpha: float, nobs: int, reps: int, method: str) -> jv.MonteCarlo:
    """One estimator's fits, with its default standard errors."""
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        return jv.monte_carlo(
            MODEL, truth(alpha), nobs=nobs, reps=reps, seed=0, dt=DT, method=method
        )


def outcomes(miss: pd.DataFrame, std_err: pd.DataFrame) -> pd.DataFrame:
    """The shares of normal 95% intervals that cover, and that miss in each of three ways."""
    kinds = {
        "coverage": miss.abs() <= Z * std_err,
        "too low": miss < -Z * std_err,
        "too high": miss > Z * std_err,
        "no std. error": miss.isna() | std_err.isna(),
    }
    return pd.DataFrame({kind: flags.mean() for kind, flags in kinds.items()})


def compare(alpha: float, nobs: int, reps: int) -> pd.DataFrame:
    """Both estimators on the same samples, each over those on which it converges."""
    parts = {}
    for method in ("moments", "likelihood"):
        found = study(alpha, nobs, reps, method)
        good = found.estimates[found.converged]
        miss = good - found.truth
        parts[method] = pd.DataFrame(
            {"defined": found.converged.mean()}
            | {f"{q:.0%}": good.quantile(q) for q in (0.25, 0.5, 0.75)}
            | {"RMSE": np.sqrt((miss**2).mean())}
        ).join(outcomes(miss, found.std_err[found.converged]))
    return pd.concat(parts)


def intervals(alpha: float, nobs: int, reps: int) -> tuple[pd.DataFrame, pd.Series]:
    """The likelihood's intervals on all samples, and its ratios against a constant variance."""
    sandwich = study(alpha, nobs, reps, "likelihood")
    x = jv.simulate(MODEL, truth(alpha), nobs, reps=reps, seed=0, dt=DT).returns
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        warnings.simplefilter("ignore", jv.InferenceWarning)
        free = jv.fit_many(MODEL, x, dt=DT, covariance="hessian")
        held = jv.fit_many(MODEL, x, dt=DT, fixed={"theta": truth(alpha)["theta"]})
    miss = free.params - sandwich.truth
    parts = {
        "sandwich": outcomes(sandwich.estimates - sandwich.truth, sandwich.std_err),
        "Hessian": outcomes(miss, free.std_err),
    }
    # The signed root of the likelihood ratio is on the scale of a t-ratio.
    root = np.sqrt(2 * (free.loglikelihood - held.loglikelihood).clip(lower=0))
    signed = (np.sign(miss["theta"]) * root).to_frame("theta")
    parts["profile"] = outcomes(signed, pd.DataFrame(1.0, signed.index, signed.columns))
    print(f"Converged: {free.converged.sum()} free fits, {held.converged.sum()} at the true theta.")
    constant = -nobs / 2 * (np.log(2 * np.pi * (x**2).mean(axis=0)) + 1)
    return pd.concat(parts), 2 * (free.loglikelihood - constant)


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
    ratios = table["ratio"].stack()
    print(f"Ours are {ratios.min():.2f} to {ratios.max():.2f} times the paper's.")
    gamma = samples["E1"] - samples["M2"] ** 2
    defined = ((samples["gamma(0)"] > gamma) & (gamma > 0)).groupby(["n", "alpha"]).mean()
    print(f"\nShare of samples with a moment estimate\n{defined.unstack().round(2)}")
    print("\nFigures:", *draw(samples, folder))
    table = pd.concat({alpha: compare(alpha, 2000, reps) for alpha in alphas}, names=["alpha"])
    print("\nMoments against likelihood, at n = 2000")
    print(table.to_string(float_format="{:.3f}".format))
    print(f"\nThe likelihood's 95% intervals, at alpha = {alphas[0]} and n = 2000", flush=True)
    table, ratios = intervals(alphas[0], 2000, reps)
    print(table.to_string(float_format="{:.3f}".format))
    print(f"Median likelihood ratio against a constant variance: {ratios.median():.2f}")
    print("", *dax(), sep="\n\n")


if __name__ == "__main__":
    main("--quick" in sys.argv, *(Path(word) for word in sys.argv[1:] if word != "--quick"))
