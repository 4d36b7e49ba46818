"""Tables 1 to 10 of the data-cloning paper by Marín, Rodríguez-Bernal and Romero, and coverage.

python -m experiments.data_cloning [--quick] [tables | pseudo_likelihood | coverage]
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import Uniform
from scipy.special import ndtri

import jaxvol as jv
from experiments import sources

GARCH_TRUTH = {"omega": 3.0, "alpha[1]": 0.7, "beta[1]": 0.1}
COGARCH_TRUTH = {"beta": 0.25, "eta": 0.35, "phi": 0.02}
PERSISTENT_TRUTH = {"beta": 0.02, "eta": 0.06, "phi": 0.05}
SIMULATORS = ("exact", "discrete")
# By table: the estimates, and the column headed "S.D.".
PRINTED = {
    1: ([3.229, 0.744, 0.088], [0.333, 0.075, 0.031]),
    2: ([3.226, 0.743, 0.094], [0.328, 0.074, 0.031]),
    3: ([0.268, 0.188, 0.045], [0.211, 0.146, 0.021]),
    4: ([0.427, 0.301, 0.029], [0.158, 0.132, 0.014]),
    7: ([7.82e-5, 0.196, 0.741], [2.97e-6, 5.01e-3, 4.60e-3]),
    8: ([8.31e-5, 0.2054, 0.7324], [1.94e-5, 0.0324, 0.0285]),
    9: ([9.041, 0.055, 0.05], [0.289, 0.00042, 0.00015]),
    10: ([9.661, 0.054, 0.047], [2.113, 0.0043, 0.0028]),
}
TABLE_5 = {1: 20.2287, 5: 40.6069, 10: 82.096, 15: 179.5892, 20: 212.5089}
# By (p, q), in the order of the paper's rows. Its first AIC lacks the minus sign.
TABLE_6 = {
    (1, 0): (-2381.906, -2372.885),
    (2, 0): (-2538.131, -2524.601),
    (1, 1): (-2623.244, -2609.713),
    (2, 1): (-2614.217, -2596.176),
    (1, 2): (-2606.293, -2588.252),
    (2, 2): (-2611.563, -2589.012),
}


def garch(y: Any, clones: int, paper: bool, **effort: Any) -> jv.Cloning:
    """By the paper's priors and start, or by jaxvol's defaults with sandwich errors."""
    if not paper:
        model, options = jv.GARCH(mean="zero"), {"covariance": "robust"}
    else:
        # The paper leaves the upper end for omega open.
        ends = {"omega": 100, "alpha[1]": 2 * np.exp(np.euler_gamma), "beta[1]": 1}
        model = jv.GARCH(mean="zero", presample=1, max_persistence=None)
        options = {"priors": {name: Uniform(0, end) for name, end in ends.items()}}
    return jv.data_clone(model, y, clones=(1, clones), seed=0, **options, **effort)


def cogarch(y: Any, dt: Any, clones: int, paper: bool, most: float, **effort: Any) -> jv.Cloning:
    """The same for COGARCH. The paper states no bounds: ``most`` is ours for beta."""
    if not paper:
        model, options = jv.COGARCH(), {"covariance": "robust"}
    else:
        priors = {"beta": Uniform(0, most), "phi": Uniform(0, 0.05)}
        model = jv.COGARCH(formula="printed")
        options = {"priors": priors | {"eta": lambda p: Uniform(p["phi"], 1)}}
    return jv.data_clone(model, y, dt=dt, clones=(1, clones), seed=0, **options, **effort)


def week(nobs: int) -> np.ndarray:
    """The gaps of working days, in calendar days."""
    return np.resize([1.0, 1, 1, 1, 3], nobs)


def simulated_garch(paper: bool, **effort: Any) -> jv.Cloning:
    """Tables 1 and 2, on a sample of our own."""
    y = jv.simulate(jv.GARCH(mean="zero"), GARCH_TRUTH, 1000, seed=0).returns
    return garch(y, 10, paper, **effort)


def simulated_cogarch(paper: bool, **effort: Any) -> jv.Cloning:
    """Tables 3 and 4, on a sample of our own."""
    model = jv.COGARCH(simulation="discrete")
    y = jv.simulate(model, COGARCH_TRUTH, 180, seed=0, dt=week(180)).returns
    return cogarch(y, week(180), 20, paper, 100, **effort)


def weekly() -> pd.Series:
    """The paper's weekly returns of the Nasdaq-100."""
    return jv.to_returns(sources.read("ndx_weekly_paper.csv")["close"])


def weekly_garch(paper: bool, **effort: Any) -> jv.Cloning:
    """Tables 7 and 8."""
    return garch(weekly(), 40, paper, **effort)


def daily_cogarch(paper: bool, **effort: Any) -> jv.Cloning:
    """Tables 9 and 10, on changes in index points."""
    close = sources.read("ndx_daily.csv")["close"].loc["2008":]
    return cogarch(close.diff(), jv.time_gaps(close), 40, paper, 100, **effort)


def table_6() -> pd.DataFrame:
    """The criteria under the paper's start, which drops max(p, q) terms, and the default."""
    y, rows = weekly(), {}
    for (p, q), (aic, bic) in TABLE_6.items():
        model = jv.GARCH(p, q, mean="zero", presample=y.var(ddof=0))
        fits = {
            "its settings": jv.fit(model, y, weights=np.arange(len(y)) >= max(p, q)),
            "defaults": jv.fit(jv.GARCH(p, q, mean="zero"), y),
        }
        row = rows[f"p={p}, q={q}"] = {("paper", "aic"): aic, ("paper", "bic"): bic}
        for label, fit in fits.items():
            row |= {(label, "aic"): fit.aic, (label, "bic"): fit.bic}
    return pd.DataFrame(rows).T


def compare(number: int, experiment: Any, **effort: Any) -> None:
    """Print a table of cloning, and the posterior's table that follows it."""
    results = {"its settings": experiment(True, **effort), "defaults": experiment(False, **effort)}
    for table in (number, number + 1):
        names = results["defaults"].params.index
        parts = {"paper": pd.DataFrame(PRINTED[table], ["estimate", "S.D."], names).T}
        for label, result in results.items():
            draws = result.posteriors[result.clones[-1] if table == number else 1]
            columns = {"estimate": draws.params, "S.D.": draws.std_dev}
            interval = result.conf_int() if table == number else draws.hpd()
            if table in (1, 3):  # Only these two print the S.D. times √K.
                columns["S.D."] = result.std_err
            parts[label] = pd.DataFrame(columns).join(interval)
        print(
            f"\nTable {table}\n{pd.concat(parts, axis=1).to_string(float_format='{:.4g}'.format)}"
        )
        if table == number:
            print(*(f"  {label}: {r.verdict}" for label, r in results.items()), sep="\n")


def tables(quick: bool) -> None:
    """Print them all; in quick mode, a few with short chains."""
    if quick:
        return compare(1, simulated_garch, draws=100, warmup=100)
    compare(1, simulated_garch)
    compare(3, simulated_cogarch)
    test = jv.arch_lm(weekly(), list(TABLE_5))
    found = {"paper": pd.Series(TABLE_5), "jaxvol": test.statistic, "p-value": test.pvalue}
    print(f"\nTable 5\n{pd.DataFrame(found)}\n\nTable 6\n{table_6().round(3)}")
    compare(7, weekly_garch)
    return compare(9, daily_cogarch)


def cogarch_study(truth: dict, simulation: str, nobs: int, reps: int) -> jv.MonteCarlo:
    """Plain fits of COGARCH's pseudo-likelihood, on the gaps of working days."""
    model = jv.COGARCH(simulation=simulation)
    return jv.monte_carlo(model, truth, nobs=nobs, reps=reps, seed=0, dt=week(nobs))


def long_path(simulation: str, nobs: int) -> pd.DataFrame:
    """The estimates from one path, and their distances from the truth in standard errors."""
    study = cogarch_study(PERSISTENT_TRUTH, simulation, nobs, 1)
    estimate, error = study.estimates.iloc[0], study.std_err.iloc[0]
    columns = {"truth": study.truth, "estimate": estimate, "std. error": error}
    return pd.DataFrame(columns | {"distance": (estimate - study.truth) / error})


def pseudo_likelihood(quick: bool) -> None:
    """Print what COGARCH's maximum does without cloning, under each simulator."""
    reps, longest = (20, 5000) if quick else (1000, 200_000)
    for simulation in SIMULATORS[: 1 if quick else None]:
        print(f'\nCOGARCH by plain fits, with simulation="{simulation}" and {reps:,} samples')
        short = cogarch_study(COGARCH_TRUTH, simulation, 180, reps)
        flat = short.converged & (short.estimates["phi"] == 0)
        print(
            f"The paper's design: the maximum is at phi = 0 in {flat.mean():.3f}, "
            f"and {(~short.converged).sum()} fits do not converge."
        )
        study = cogarch_study(PERSISTENT_TRUTH, simulation, 2000, reps)
        # An estimate with no standard error compares as False, and so is a miss.
        covers = (study.estimates - study.truth).abs() <= ndtri(0.975) * study.std_err
        table = long_path(simulation, longest).assign(coverage=covers.mean())
        print(f"Persistent COGARCH: one path of {longest:,} rows, and coverage at 2,000")
        print(table.round(4).to_string(), flush=True)


def covered(model: jv.Model, truth: dict, options: dict, y: np.ndarray, seed: int) -> dict:
    """Whether one sample's intervals hold the truth, and whether its verdict is good."""
    plain = jv.data_clone(model, y, seed=seed, draws=200, warmup=100, **options)
    found = {("verdict good", ""): plain.converged}
    for kind in ("hessian", "robust"):
        ends = jv.Cloning(plain.posteriors, kind).conf_int()
        found |= {(kind, name): low <= truth[name] <= high for name, low, high in ends.itertuples()}
    return {" ".join(label).strip(): float(value) for label, value in found.items()}


def coverage_designs() -> dict[str, tuple[jv.Model, jv.Model, dict, int, int]]:
    """By label: the fitted model, the simulated one, the truth, the length and the clones."""
    zero, fat = jv.GARCH(mean="zero"), jv.GARCH(mean="zero", dist="t")
    designs = {
        "GARCH, the paper's design": (zero, zero, GARCH_TRUTH, 1000, 10),
        "The same with t(6) errors": (zero, fat, GARCH_TRUTH | {"nu": 6}, 1000, 10),
    }
    for label, truth, nobs in (
        ("COGARCH, the paper's design", COGARCH_TRUTH, 180),
        ("Persistent COGARCH", PERSISTENT_TRUTH, 2000),
    ):
        for simulation in SIMULATORS:
            source = jv.COGARCH(simulation=simulation)
            designs[f"{label}, {simulation} paths"] = jv.COGARCH(), source, truth, nobs, 20
    return designs


def coverage_of(label: str, reps: int) -> pd.Series:
    """The shares of one design's samples with a good verdict, and with each interval covering."""
    model, source, truth, nobs, clones = coverage_designs()[label]
    gaps = {"dt": week(nobs)} if model.uses_dt else {}
    statistic = partial(covered, model, truth, {"clones": clones, **gaps})
    study = jv.monte_carlo(source, truth, nobs=nobs, reps=reps, seed=0, statistic=statistic, **gaps)
    return pd.concat([study.estimates.mean(), pd.Series({"failed": 1 - study.converged.mean()})])


def coverage(quick: bool) -> None:
    """Print how often 95% intervals cover, under default priors."""
    reps = 4 if quick else 300
    print(f"\nCoverage over {reps} samples, with an error of {(0.95 * 0.05 / reps) ** 0.5:.3f}")
    for label, (*_, nobs, clones) in list(coverage_designs().items())[: 1 if quick else None]:
        shares = ", ".join(f"{name} {x:.3f}" for name, x in coverage_of(label, reps).items())
        print(f"{label}, n = {nobs}, K = {clones}\n  {shares}", flush=True)


def main(quick: bool = False, parts: tuple[str, ...] = ()) -> None:
    """Run these parts, or all."""
    with warnings.catch_warnings():
        # Each verdict is printed or counted instead.
        warnings.simplefilter("ignore", jv.BoundaryWarning)
        warnings.simplefilter("ignore", jv.ConvergenceWarning)
        for part in (tables, pseudo_likelihood, coverage):
            if part.__name__ in parts or not parts:
                part(quick)


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(word for word in sys.argv[1:] if word != "--quick"))
