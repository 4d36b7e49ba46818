"""jaxvol against arch on series that are hard to fit.

    python -m experiments.hard_problems [problems for each model]

Every check of our results here runs on arch's likelihood and SciPy's optimiser.
"""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from arch import arch_model
from numpy.typing import NDArray
from scipy.optimize import minimize

import jaxvol as jv
from experiments import sources

Floats = NDArray[np.float64]

MODELS: dict[str, tuple[jv.Model, dict[str, Any]]] = {
    "GARCH": (jv.GARCH(), {}),
    "GJR-t": (jv.GJR(dist="t"), {"o": 1, "dist": "t"}),
    "EGARCH": (jv.EGARCH(), {"vol": "EGARCH", "o": 1}),
}
# (omega, alpha, beta, degrees of freedom)
SIMULATED = {
    "nearly integrated": (0.005, 0.1, 0.899, np.inf),
    "no ARCH": (1.0, 0.0, 0.0, np.inf),
    "t(3) errors": (0.05, 0.1, 0.85, 3.0),
}
KINDS = ("Dow window", "Dow window", *SIMULATED)
SHORTFALL = 1e-4
# A local search may move each parameter this far, and counts a gain from this size on.
REACH, GAIN = 1e-4, 1e-6


def problems(
    count: int, kinds: Sequence[str] = KINDS, seed: int = 2004
) -> list[tuple[str, Floats]]:
    """Series of 250 to 1,000 returns, of each kind in turn."""
    rng, found = np.random.default_rng(seed), []
    dow = jv.to_returns(sources.read("dow30.csv"), percent=True) if KINDS[0] in kinds else None
    for i in range(count):
        kind, nobs = kinds[i % len(kinds)], int(rng.integers(250, 1001))
        if kind in SIMULATED:
            omega, alpha, beta, nu = SIMULATED[kind]
            y = rng.standard_normal(nobs + 200)
            if np.isfinite(nu):
                y *= np.sqrt((nu - 2) / rng.chisquare(nu, len(y)))
            variance = 1.0
            for t in range(len(y)):
                y[t] *= np.sqrt(variance)
                variance = omega + alpha * y[t] ** 2 + beta * variance
        else:
            y = dow.iloc[:, rng.integers(dow.shape[1])].dropna().to_numpy()
            y = y[: rng.integers(nobs, len(y) + 1)]
        found.append((kind, y[-nobs:]))
    return found


class Referee:
    """One series' likelihood by arch's code, without its limits on the variance."""

    def __init__(self, y: Floats, options: dict[str, Any]) -> None:
        self.y, self.model = y, arch_model(y, rescale=False, **options)
        self.process, self.distribution = self.model.volatility, self.model.distribution
        self.backcast = self.process.backcast(y - y.mean())
        self.split = 1 + self.process.num_params

    def filter(self, params: Floats) -> tuple[Floats, Floats]:
        """The residuals and their variances."""
        resid, limits = self.y - params[0], np.tile([1e-300, 1e300], (len(self.y), 1))
        own, variance = np.array(params[1 : self.split]), np.empty(len(resid))
        return resid, self.process.compute_variance(own, resid, variance, self.backcast, limits)

    def loglik(self, params: Floats) -> float:
        """The log-likelihood."""
        return float(self.distribution.loglikelihood(params[self.split :], *self.filter(params)))

    def invertible(self, params: Floats) -> bool:
        """Whether an EGARCH filter shrinks an error in its first variance. The others do."""
        if self.process.name != "EGARCH":
            return True
        resid, variance = self.filter(params)
        z, (alpha, gamma, beta) = resid / np.sqrt(variance), params[2:5]
        return bool(np.log(np.abs(beta - (alpha * np.abs(z) + gamma * z) / 2)).sum() <= 1e-6)

    def local_gain(self, params: Floats, restricted: bool = False) -> float:
        """The most that SLSQP and random probes gain near these parameters, within arch's space.

        With ``restricted``, alpha stays at zero or above.
        """
        limits = [
            (-np.inf, np.inf),
            *self.process.bounds(self.y),
            *self.distribution.bounds(self.y),
        ]
        lower, upper = np.array(limits).T
        lower[2] = 0.0 if restricted else lower[2]
        lower, upper = np.clip(lower - params, -REACH, 0), np.clip(upper - params, 0, REACH)
        rows, floors = self.process.constraints()
        base, rng = self.loglik(params), np.random.default_rng(0)

        def slack(step: Floats) -> Floats:
            return rows @ (params + step)[1 : self.split] - floors

        def loss(u: Floats) -> float:
            return (base - self.loglik(params + np.clip(REACH * u, lower, upper))) / REACH

        found = minimize(
            loss,
            np.zeros(len(params)),
            method="SLSQP",
            bounds=np.c_[lower, upper] / REACH,
            constraints={"type": "ineq", "fun": lambda u: slack(REACH * u) / REACH},
            options={"eps": 1e-4, "maxiter": 20},
        )
        probes = rng.uniform(-1, 1, (20, len(params))) * np.logspace(0, -3, 20)[:, None]
        steps = np.clip(REACH * np.r_[[found.x], probes], lower, upper)
        feasible = [step for step in steps if slack(step).min() > -1e-13]
        return max((self.loglik(params + step) - base for step in feasible), default=0.0)


def examine(name: str, series: Sequence[tuple[str, Floats]]) -> pd.DataFrame:
    """One row for each series: how our fit compares with arch's, and what the checks find."""
    model, options = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours, rows = jv.fit_many(model, dict(enumerate(y for _, y in series))), []
        for i, (kind, y) in enumerate(series):
            referee, params = Referee(y, options), ours.params.loc[i].to_numpy()
            theirs = referee.model.fit(disp="off", show_warning=False)
            lead = ours.loglikelihood[i] - theirs.loglikelihood
            constraints, floors = referee.process.constraints()
            breach = (floors - constraints @ theirs.params.to_numpy()[1 : referee.split]).max()
            # A higher likelihood counts only where the filter is invertible.
            below = lead < -SHORTFALL and referee.invertible(theirs.params.to_numpy())
            restricted = ours.status[i].startswith("converged under")
            rows.append(
                {
                    "kind": kind,
                    "below arch": below,
                    "of which arch broke a constraint": below and breach > 1e-9,
                    "above arch": lead > SHORTFALL,
                    "converged": ours.converged[i],
                    "invertible": referee.invertible(params),
                    "under alpha >= 0": restricted,
                    "said not invertible": ours.status[i].startswith("not invertible"),
                    "improvable": ours.converged[i]
                    and referee.local_gain(params, restricted) > GAIN,
                }
            )
    return pd.DataFrame(rows)


def tally(found: pd.DataFrame) -> pd.Series:
    """The counts that the manual reports."""
    comparisons = ["below arch", "of which arch broke a constraint", "above arch"]
    return pd.Series(
        {
            "problems": len(found),
            **found[comparisons].sum(),
            "invertible": found["invertible"].sum(),
            "of which converged": (found["invertible"] & found["converged"]).sum(),
            "of which under alpha >= 0": found["under alpha >= 0"].sum(),
            "not invertible": (~found["invertible"]).sum(),
            "of which said so": (~found["invertible"] & found["said not invertible"]).sum(),
            "converged but improvable": found["improvable"].sum(),
        }
    )


def below_a_full_search(name: str, series: Sequence[tuple[str, Floats]]) -> pd.Series:
    """How often the default search ends below the one from every start, and by how much at most."""
    model, panel = MODELS[name][0], dict(enumerate(y for _, y in series))
    with warnings.catch_warnings(action="ignore"):
        default, full = (jv.fit_many(model, panel, search=x) for x in ("auto", "full"))
    gaps = (full.loglikelihood - default.loglikelihood)[full.converged]
    return pd.Series({"below a full search": (gaps > SHORTFALL).sum(), "at most by": gaps.max()})


if __name__ == "__main__":
    chosen = problems(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
    results = {name: examine(name, chosen) for name in MODELS}
    print(pd.DataFrame({name: tally(found) for name, found in results.items()}).to_string())
    print(pd.DataFrame({name: below_a_full_search(name, chosen) for name in MODELS}).round(2))
    print("\nEGARCH maxima that are not invertible, by kind of series:")
    print((~results["EGARCH"]["invertible"]).groupby(results["EGARCH"]["kind"]).sum().to_string())
