"""Tables 1 to 3 of Sucarrat, Grønneberg and Escribano (2013), and how three models meet a spike.

python -m experiments.log_garch [--quick] [folder for the figure]
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvol as jv
from experiments import log_garch_paper as paper
from experiments import sources
from experiments.benchmarks.timing import peak_memory

# The distribution's name in dist=, and its shape.
ERRORS = {"normal": ("normal", []), "GED(1.1)": ("ged", [1.1]), "t(5)": ("t", [5.0])}
DESIGNS = ((0.3, 0.1), (0.1, 0.8), (0.05, 0.94))
SIZES = (1000, 10_000, 100_000)
PAPER_REPS = 1000
CORRELATION = "corr(alpha, beta)"
# The C allocator keeps freed memory for each thread, so all the studies share one.
_WORKER = ThreadPoolExecutor(1)
RIVALS = {
    "GARCH": jv.GARCH(mean="zero"),
    "EGARCH": jv.EGARCH(o=0, mean="zero"),
    "log-GARCH": jv.LogGARCH(),
}


def table_1() -> pd.DataFrame:
    """The autocorrelations of the squares at omega = 0.005 and alpha = 0.05."""
    cases = {
        (f"log, β = {beta}", error_name): (jv.LogGARCH(dist=dist), [beta, *shape])
        for beta, (error_name, (dist, shape)) in product((0.9, 0.94), ERRORS.items())
    }
    cases |= {("GARCH", f"β = {beta}"): (RIVALS["GARCH"], [beta]) for beta in (0.9, 0.94)}
    return pd.DataFrame(
        {
            label: jv.unconditional_moments(model, [0.005, 0.05, *rest]).autocorrelations
            for label, (model, rest) in cases.items()
        }
    )


def asymptotic(error_name: str, design: int, nobs: int) -> pd.DataFrame:
    """The asymptotic standard errors and correlation of one column of Table 2 or 3."""
    dist, shape = ERRORS[error_name]
    truth = [0.0, *DESIGNS[design], *shape]
    found = jv.asymptotic_distribution(jv.LogGARCH(dist=dist), truth, nobs)
    ours = found.std_err.to_dict() | {CORRELATION: found.correlation.loc["alpha[1]", "beta[1]"]}
    printed = paper.ASYMPTOTIC[error_name][:, design, SIZES.index(nobs)]
    theirs = dict(zip(["alpha[1]", "beta[1]", CORRELATION, "elnz2"], printed, strict=True))
    return pd.DataFrame({"asymptotic": ours, "paper's asymptotic": theirs})


def study(error_name: str, design: int, nobs: int, reps: int) -> pd.DataFrame:
    """One column of Table 2 or 3 beside the paper's, with the coverage of 95% intervals.

    A gap is in simulation errors of the two studies together, after the paper's rounding.
    """
    dist, shape = ERRORS[error_name]
    found = jv.monte_carlo(
        jv.LogGARCH(),
        [0.0, *DESIGNS[design], *shape],
        true_model=jv.LogGARCH(dist=dist),
        nobs=nobs,
        reps=reps,
        seed=design,
        executor=_WORKER,
    )
    ours, printed = found.statistics(), paper.ESTIMATES[error_name][:, design, SIZES.index(nobs)]
    table, wider = pd.DataFrame(index=ours.index), printed[[1, 3, 5, 8]] / ours["spread"]
    for name, theirs in (("mean", printed[[0, 2, 4, 7]]), ("spread", printed[[1, 3, 5, 8]])):
        error = ours[f"{name}_error"] * np.sqrt(1 + wider**2 * reps / PAPER_REPS)
        miss = ours[name] - theirs
        table[name], table[f"paper's {name}"] = ours[name], theirs
        table[f"gap in {name}"] = (miss - miss.clip(-0.0005, 0.0005)) / error
    table[["std. error", "coverage", "failed"]] = ours[["mean_std_err", "coverage", "failed"]]
    both = found.estimates[found.converged]
    table.loc[CORRELATION, ["mean", "paper's mean"]] = (
        both["alpha[1]"].corr(both["beta[1]"]),
        printed[6],
    )
    return table.join(asymptotic(error_name, design, nobs))


def largest_gap(table: pd.DataFrame) -> float:
    """The largest of a study's gaps in the means and spreads of alpha and beta."""
    gaps = table.loc[["alpha[1]", "beta[1]"], ["gap in mean", "gap in spread"]]
    return float(gaps.abs().max(axis=None))


def shocks() -> tuple[str, pd.Series]:
    """The residuals of a weekly autoregression of electricity returns, or else of the DAX's."""
    name, prices = "DAX", jv.datasets.dax()
    if sources.folder().is_dir():
        name, prices = "Spanish electricity", sources.read("spain_weekdays_2002_2008.csv")["Price"]
    mean = jv.LogARCH(lags=0, mean=jv.ARMA(ar=10))
    return name, jv.fit(mean, jv.to_returns(prices, percent=True)).resid.dropna()


def volatilities(resid: pd.Series) -> pd.DataFrame:
    """Each model's conditional standard deviation."""
    return pd.DataFrame({k: jv.fit(m, resid).conditional_volatility for k, m in RIVALS.items()})


def spikes(resid: pd.Series, sigma: pd.DataFrame) -> list[int]:
    """The rows of the two shocks that are largest for their time, at least a month apart."""
    size = np.array(resid.abs() / sigma.mean(axis=1))
    size[:10] = size[-25:] = 0
    first = int(size.argmax())
    size[max(first - 25, 0) : first + 25] = 0
    return sorted([first, int(size.argmax())])


def draw(name: str, resid: pd.Series, sigma: pd.DataFrame, folder: Path) -> Path:
    """The whole sample, above a close view of each spike."""
    figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 6), layout="constrained")
    for label in sigma:
        axes["a"].plot(sigma[label], lw=0.8, label=label)
    axes["a"].set_title(f"{name}: conditional standard deviations of the residuals")
    axes["a"].legend(ncols=3, frameon=False)
    for panel, row in zip((axes["b"], axes["c"]), spikes(resid, sigma), strict=True):
        days = np.arange(-5, 21)
        panel.bar(days, resid.abs().iloc[row + days], color="0.8", label="Absolute residual")
        panel.plot(days, sigma.iloc[row + days], marker=".")
        panel.set_xlabel(f"Trading days from {resid.index[row]:%Y-%m-%d}")
        panel.legend(frameon=False)
    for panel in axes.values():
        panel.set_ylabel("Percent")
        panel.set_ylim(bottom=0)
        panel.spines[["top", "right"]].set_visible(False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / "log_garch_spike.png", dpi=110)
    plt.close(figure)
    return path


def main(quick: bool, folder: Path = Path("output")) -> None:
    """Print the tables, and draw the figure."""
    table = table_1()
    print(f"Table 1\n{table.round(3).to_string()}")
    print(
        f"Largest gap from the paper: {np.abs(table - paper.AUTOCORRELATIONS).max(axis=None):.6f}"
    )

    name, resid = shocks()
    sigma = volatilities(resid)
    for row in spikes(resid, sigma):
        print(f"\n{name}: σ around the shock of {resid.iloc[row]:.1f} on {resid.index[row]:%F}")
        days = np.array([0, 1, 2, 5, 10])
        print(sigma.iloc[row + days].set_axis(days).round(1).T.to_string())
    print(f"Drew {draw(name, resid, sigma, folder)}")

    reps, sizes = (100, SIZES[:1]) if quick else (PAPER_REPS, SIZES)
    gaps, misses = [], []
    # The longest go first, before the allocator has kept any of the others' memory.
    for nobs, error_name, design in product(sizes[::-1], paper.ESTIMATES, range(len(DESIGNS))):
        print(
            f"\n{error_name} errors, (alpha, beta) = {DESIGNS[design]}, {reps} samples of {nobs:,}"
        )
        table = study(error_name, design, nobs, reps)
        gaps.append(largest_gap(table))
        misses += list((table["asymptotic"] - table["paper's asymptotic"]).dropna().abs())
        print(table.round(4).to_string(na_rep=""))
        print(f"Largest gap for alpha and beta: {gaps[-1]:.1f}", flush=True)
    print(f"\nThat gap is within 2 in {sum(gap <= 2 for gap in gaps)} of {len(gaps)} studies.")
    same = sum(miss <= 0.0005 for miss in misses)
    print(f"The asymptotic figures round to the paper's in {same} of {len(misses)} cells.")
    print(f"\nPeak memory: {peak_memory() / 1e9:.2f} GB")


if __name__ == "__main__":
    main("--quick" in sys.argv, *(Path(x) for x in sys.argv[1:] if x != "--quick"))
