"""Iqbal's "A Weighted Resampling for the Linear Estimator of ARCH Model": Tables 1 and 2.

    python -m experiments.weighted_bootstrap [--quick]

The paper does not say what it does with negative estimates. Its tables reproduce when only
samples and draws with no negative coefficient in either stage are kept, so that is the rule here.
Two more guesses are printed too: var(z²) = 2 in the normal approximation, where the text estimates
it, and no draws whose alphas sum to 1 or more.
"""

import sys
import time
from functools import partial

import numpy as np
import pandas as pd

import jaxvol as jv

MODEL, TRUTH = jv.ARCH(3, mean="zero"), np.array([0.01, 0.1, 0.2, 0.2])
SCHEMES = ("multinomial", "uniform", "exponential", "residual")
LENGTHS = (50, 250, 500)
# For each length: the mean, the mean square, and the latter's normal approximation.
TABLE_1 = {
    50: [
        [0.0043, 0.3106, -0.1028, -0.1119],
        [0.0010, 0.7253, 0.8923, 0.9461],
        [0.0009, 2.3588, 2.6574, 2.6099],
    ],
    250: [
        [0.0096, 0.1155, -0.4087, -0.3669],
        [0.0011, 1.1062, 2.0168, 2.0833],
        [0.0010, 1.6271, 2.0555, 2.0862],
    ],
    500: [
        [0.0096, 0.0126, -0.3579, -0.3583],
        [0.0011, 1.3101, 2.2632, 2.2986],
        [0.0010, 1.5818, 2.0880, 2.1263],
    ],
}
# For each length and scheme: the mean, and the mean square.
TABLE_2 = {
    (50, "multinomial"): [[-0.0079, 0.2084, 0.1654, 0.0227], [0.0009, 0.8097, 0.9205, 1.0108]],
    (50, "uniform"): [[-0.0044, 0.1008, 0.0769, 0.0317], [0.0013, 1.4651, 1.7891, 2.1055]],
    (50, "exponential"): [[-0.0086, 0.1756, 0.1307, 0.0044], [0.0008, 0.7690, 0.8601, 1.0082]],
    (50, "residual"): [[0.0076, 0.0759, 0.0736, -0.0898], [0.0035, 0.8191, 0.8906, 1.1000]],
    (250, "multinomial"): [[-0.0052, 0.2303, 0.0982, -0.0288], [0.0010, 1.2915, 1.6402, 1.8742]],
    (250, "uniform"): [[-0.0008, 0.0588, 0.0106, -0.0430], [0.0011, 1.4598, 1.8967, 2.1741]],
    (250, "exponential"): [[-0.0045, 0.1945, 0.0613, -0.0551], [0.0009, 1.2032, 1.5235, 1.7376]],
    (250, "residual"): [[0.0047, 0.1082, -0.1197, -0.2123], [0.0010, 1.2416, 1.5939, 1.8346]],
    (500, "multinomial"): [[-0.0003, 0.1959, -0.0966, -0.1216], [0.0010, 1.3506, 2.0314, 1.9385]],
    (500, "uniform"): [[0.0007, 0.0411, -0.0494, -0.0555], [0.0010, 1.5165, 2.1212, 2.0342]],
    (500, "exponential"): [[0.0001, 0.1721, -0.1060, -0.1213], [0.0010, 1.3066, 1.9078, 1.8245]],
    (500, "residual"): [[0.0079, 0.0711, -0.3006, -0.2604], [0.0010, 1.2910, 2.1318, 1.9985]],
}
FIGURES = ("mean", "mean square", "normal approximation", "the same with V = 2")


def admissible(held: pd.DataFrame, raw: pd.DataFrame) -> pd.Series:
    """Where no stage has a negative coefficient: there, and only there, both forms agree."""
    return ((held - raw).abs() < 1e-11).all(axis=1)


def beside_the_paper(samples: list[pd.DataFrame], printed: list[list[float]]) -> pd.DataFrame:
    """These columns' means, the paper's, and the gap in errors of a difference of two runs."""
    parts = {}
    for name, values, theirs in zip(FIGURES, samples, printed, strict=False):
        # The paper prints four decimals, which adds the error of rounding.
        error = np.sqrt(2 * values.sem() ** 2 + 1e-8 / 12)
        ours = values.mean()
        parts[name] = pd.DataFrame(
            {"jaxvol": ours, "paper": theirs, "gap": (ours - theirs) / error}
        )
    return pd.concat(parts)


def study_of(length: int, reps: int, **options: str) -> jv.MonteCarlo:
    """The estimates from the samples of one length, which are the same whatever the options."""
    return jv.monte_carlo(MODEL, TRUTH, nobs=length + 3, reps=reps, seed=length, **options)


def studies(length: int, reps: int) -> tuple[jv.MonteCarlo, pd.Series]:
    """The study at one length, and which of its samples are kept."""
    held, raw = (study_of(length, reps, method=x) for x in ("linear", "linear_unconstrained"))
    return held, admissible(held.estimates, raw.estimates)


def table_1(reps: int, lengths: tuple[int, ...] = LENGTHS) -> tuple[pd.DataFrame, pd.Series]:
    """The distribution of √T (estimate − truth), and the share of samples kept."""
    parts, shares = {}, {}
    for length in lengths:
        study, kept = studies(length, reps)
        scaled = np.sqrt(length) * (study.estimates[kept] - TRUTH)
        # These standard errors take var(z²) from the model's distribution, which is normal.
        normal = study_of(length, reps, method="linear", covariance="hessian")
        samples = [scaled, scaled**2, *(length * x.std_err[kept] ** 2 for x in (study, normal))]
        printed = [*TABLE_1[length], TABLE_1[length][-1]]
        parts[length], shares[length] = beside_the_paper(samples, printed), kept.mean()
    return pd.concat(parts), pd.Series(shares)


def table_2(
    samples: int, draws: int, lengths: tuple[int, ...] = LENGTHS, below: float = np.inf
) -> pd.DataFrame:
    """The distribution of √T (draw − estimate) / σ_w, averaged over samples.

    Only draws whose alphas sum to less than ``below`` count.
    """
    parts = {}
    for length in lengths:
        kept = np.flatnonzero(studies(length, 10 * samples)[1])[:samples]
        paths = jv.simulate(MODEL, TRUTH, length + 3, reps=10 * samples, seed=length).returns
        for scheme in SCHEMES:
            means, squares = [], []
            for r in kept.tolist():
                run = partial(jv.bootstrap, scheme=scheme, draws=draws, seed=r)
                held, raw = (
                    run(jv.fit(MODEL, paths[:, r], method=method))
                    for method in ("linear", "linear_unconstrained")
                )
                chosen = held.estimates[admissible(held.estimates, raw.estimates)]
                chosen = chosen[chosen.filter(like="alpha").sum(axis=1) < below]
                scaled = np.sqrt(length) * (chosen - held.params) / held.weight_spread
                means.append(scaled.mean())
                squares.append((scaled**2).mean())
            found = [pd.DataFrame(means), pd.DataFrame(squares)]
            parts[length, scheme] = beside_the_paper(found, TABLE_2[length, scheme])
    return pd.concat(parts)


def stages(reps: int, lengths: tuple[int, ...] = LENGTHS) -> pd.DataFrame:
    """T times the mean squared error of the preliminary and the linear estimator."""
    rows = {
        (length, method): length * (study_of(length, reps, method=method).estimates - TRUTH) ** 2
        for length in lengths
        for method in ("preliminary", "linear")
    }
    return pd.DataFrame({label: squares.mean() for label, squares in rows.items()}).T


def timing(reps: int) -> pd.DataFrame:
    """Warm seconds for all the fits of 1,000 observations, and their mean squared errors."""
    panel, rows = jv.simulate(MODEL, TRUTH, 1003, reps=reps, seed=0).returns, {}
    for method, printed in {"linear": 215.55, "likelihood": 902.43}.items():
        jv.fit_many(MODEL, panel, method=method)
        began = time.perf_counter()
        fits = jv.fit_many(MODEL, panel, method=method)
        seconds = {"seconds": time.perf_counter() - began, "paper's seconds": printed}
        rows[method] = (
            seconds | (1000 * (fits.params - TRUTH) ** 2).mean().add_prefix("T·MSE ").to_dict()
        )
    return pd.DataFrame(rows)


def main(quick: bool) -> None:
    """Print the tables."""
    reps, samples, draws, lengths = (500, 3, 99, (250,)) if quick else (10_000, 100, 999, LENGTHS)
    first, shares = table_1(reps, lengths)
    tables = {
        "Table 1": first,
        "Table 2": table_2(samples, draws, lengths),
        "Table 2, without draws whose alphas sum to 1 or more": table_2(
            samples, draws, lengths[:1], below=1
        ),
    }
    for title, table in tables.items():
        wide = table.stack().unstack(-2, sort=False)
        print(f"\n{title}\n{wide.to_string(float_format='{:.4f}'.format)}")
        near = (table["gap"].abs() <= 3).groupby(level=[0, -2], sort=False).agg(["sum", "size"])
        near = near.set_axis(["within 3", "of"], axis=1)
        print(f"Gaps are in standard errors.\n{near.to_string()}")
    print(f"\nShare of samples kept\n{shares.to_string()}")
    print(f"\nT·MSE after each stage, under non-negativity\n{stages(reps, lengths).round(4)}")
    print(f"\n{reps:,} fits; the paper's 10,000 ran on a 2 GHz Core 2 Duo\n{timing(reps).round(4)}")


if __name__ == "__main__":
    main("--quick" in sys.argv)
