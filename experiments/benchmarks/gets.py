"""A search over 60 regressors, beside the same search by refitting with NumPy."""

from functools import partial

import numpy as np
from scipy.special import chdtrc, stdtr

import jaxvol as jv
from experiments.benchmarks.timing import race, report


def by_refitting(e: np.ndarray, x: np.ndarray, backtest: float = 0.05) -> list[int]:
    """The columns of ``x`` that a search of ln e² on them keeps, with both diagnostics on."""
    design, target, n = np.column_stack([np.ones(len(e)), x]), np.log(e**2), len(e)

    def refit(columns: list[int]) -> tuple[np.ndarray, np.ndarray, dict, bool, float]:
        part = design[:, columns]
        beta = np.linalg.lstsq(part, target)[0]
        u = target - part @ beta
        covariance = np.linalg.inv(part.T @ part) * (u @ u) / (n - len(columns))
        p = 2 * stdtr(n - len(columns), -np.abs(beta) / np.sqrt(covariance.diagonal()))
        variance = np.exp(part @ beta) * np.exp(u).mean()
        passes = True
        for z in (e / np.sqrt(variance), e**2 / variance):
            z = z - z.mean()
            passes &= chdtrc(1, n * (n + 2) / (n - 1) * (z[1:] @ z[:-1] / (z @ z)) ** 2) > 0.025
        schwarz = np.sum(np.log(variance) + e**2 / variance) + len(columns) * np.log(n)
        return beta, covariance, dict(zip(columns, p, strict=True)), passes, schwarz

    everything = list(range(design.shape[1]))
    beta, covariance, pvalues, _, _ = refit(everything)

    def encompasses(gone: list[int]) -> bool:
        wald = beta[gone] @ np.linalg.solve(covariance[np.ix_(gone, gone)], beta[gone])
        return chdtrc(len(gone), wald) > backtest

    weak = [j for j in everything[1:] if pvalues[j] > 0.05]
    cut = [j for j in everything if j not in weak]
    ends = [cut] if refit(cut)[3] and encompasses(weak) else []
    for j in weak:
        kept, tried, p = everything, [], pvalues
        while p.get(j, 0) > 0.05:
            tried.append(j)
            if len(tried) == 1 or encompasses(tried):
                _, _, smaller, passes, _ = refit([k for k in kept if k != j])
                kept, p = (list(smaller), smaller) if passes else (kept, p)
            j = max((k for k in kept[1:] if k not in tried), key=p.get, default=None)
        ends += [kept] * (kept not in ends)
    return [j - 1 for j in min(ends, key=lambda columns: refit(columns)[4])[1:]]


def by_jaxvol(e: np.ndarray, x: np.ndarray, backtest: float = 0.05) -> list[int]:
    """The same, with the general and the final fit counted."""
    retained = jv.gets(jv.LogARCH(lags=[]), e, variance_x=x, backtest=backtest).retained
    return [j for j in range(x.shape[1]) if f"variance[x{j}]" in retained]


def sample(nobs: int, columns: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated regressors, of which the first five matter."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((nobs, columns)) + random.standard_normal((nobs, 1))
    return np.exp(0.5 * x[:, :5] @ [0.4, -0.3, 0.2, 0.15, -0.1]) * random.standard_normal(nobs), x


if __name__ == "__main__":
    data = sample(2000, 60, 0)
    print(f"Same terms retained: {by_jaxvol(*data) == by_refitting(*data)}")
    rivals = {"jaxvol": (partial(by_jaxvol, *data), 1), "lstsq": (partial(by_refitting, *data), 1)}
    report("A search over 60 regressors and 2,000 rows, with diagnostics", race(rivals, 3))
