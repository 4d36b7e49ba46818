"""How much each observation moves tomorrow's value at risk, through the estimates.

python -m experiments.var_influence [folder]

One reverse pass through ``jaxvol.estimate`` gives the derivative in every observation's weight.
Refits that each drop one observation's term from the likelihood check it.
"""

import sys
from pathlib import Path
from statistics import NormalDist

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.dates import YearLocator

import jaxvol as jv

MODEL, LEVEL = jv.GARCH(), 0.01


def value_at_risk(params: Array, y: np.ndarray) -> Array:
    """The value at risk of the day after ``y``. That day's own return plays no part in it."""
    path = jv.filter_path(MODEL, params, np.append(y, y.mean()))
    return -(path.mean[-1] + NormalDist().inv_cdf(LEVEL) * jnp.sqrt(path.variance[-1]))


def influence(returns: pd.Series) -> tuple[float, pd.DataFrame]:
    """The value at risk, and how much each observation adds to it, by derivative and by refit."""
    y = returns.to_numpy()
    without = jv.fit_many(MODEL, np.tile(y[:, None], len(y)), weights=1 - np.eye(len(y)))
    with jax.enable_x64(True):
        through_estimator = jax.value_and_grad(lambda w: value_at_risk(jv.estimate(MODEL, y, w), y))
        level, slopes = map(np.asarray, through_estimator(np.ones(len(y))))
        refits = jax.vmap(lambda params: value_at_risk(params, y))(without.params.to_numpy())
    changes = np.where(without.converged, level - np.asarray(refits), np.nan)
    return float(level), pd.DataFrame({"derivative": slopes, "refit": changes}, returns.index)


def draw(returns: pd.Series, level: float, table: pd.DataFrame, folder: Path) -> Path:
    """The returns, each one's influence, and the derivatives against the refits."""
    layout = [["returns", "check"], ["influence", "check"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(10, 4.5), width_ratios=(2, 1), layout="constrained"
    )
    shares = 100 * table / level
    axes["returns"].plot(returns, color="0.5", lw=0.6)
    axes["returns"].set(ylabel="Return, %", title=f"The DAX's last {LEVEL:.0%} VaR is {level:.2f}%")
    axes["influence"].vlines(shares.index, 0, shares["derivative"], color="C0", lw=0.9)
    axes["influence"].set_ylabel("Influence, % of the VaR")
    axes["influence"].sharex(axes["returns"])
    axes["returns"].tick_params(labelbottom=False)
    axes["influence"].xaxis.set_major_locator(YearLocator())
    axes["check"].axline((0, 0), slope=1, color="0.6", lw=0.8)
    axes["check"].plot(shares["refit"], shares["derivative"], ".", color="C0", ms=4)
    axes["check"].set(
        xlabel="By refitting without it", ylabel="By the derivative", title="The check"
    )
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / "var_influence.png", dpi=100)
    plt.close(figure)
    return path


if __name__ == "__main__":
    dax = jv.to_returns(jv.datasets.dax(), percent=True)
    risk, found = influence(dax)
    largest = found["derivative"].abs().nlargest(5).index
    print(f"The value at risk is {risk:.4f}. These days move it most:")
    print(found.assign(returned=dax).loc[largest].round(4))
    print(f"Over all {len(found):,} days the two correlate by {found.corr().iloc[0, 1]:.4f}.")
    print("Wrote", draw(dax, risk, found, Path(sys.argv[1] if sys.argv[1:] else "output")))
