"""The price of a European call under GJR, and its sensitivities from the derivatives of paths.

python -m experiments.option_pricing [folder]

Under the pricing measure a day's log return is r − σ²/2 + σz. The last day of each path is
integrated by the Black-Scholes formula, which smooths the payoff, so that gamma exists too.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.stats import norm
from scipy import stats

import jaxvol as jv

MODEL = jv.GJR(mean=jv.ARMA(in_mean="variance"))
YEAR, DAYS = 252, 63
MARKET = {"spot": 100.0, "volatility": 0.25, "rate": 0.03}
CONSTANT = {"alpha[1]": 0.0, "gamma[1]": 0.0, "beta[1]": 0.0}
FIGURES = ("price", "delta", "gamma", "vega", "rho")


def value(
    market: dict[str, Array], dynamics: dict[str, float], strikes: Array, key: Array
) -> Array:
    """One path's discounted payoff at each strike. It starts at the long-run ``volatility``."""
    rate = market["rate"] / YEAR
    persistence = dynamics["alpha[1]"] + dynamics["gamma[1]"] / 2 + dynamics["beta[1]"]
    omega = market["volatility"] ** 2 / YEAR * (1 - persistence)
    params = {"mu": rate, "kappa": -0.5, "omega": omega, **dynamics}
    path = jv.sample_path(MODEL, params, DAYS, key=key, burn=0)
    forward = market["spot"] * jnp.exp(path.returns[:-1].sum() + rate)
    sigma = jnp.sqrt(path.variance[-1])
    d = jnp.log(forward / strikes) / sigma + sigma / 2
    return jnp.exp(-rate * DAYS) * (forward * norm.cdf(d) - strikes * norm.cdf(d - sigma))


@jax.jit
def per_path(dynamics: dict[str, float], strikes: Array, keys: Array) -> Array:
    """Each path's price and sensitivities, of shape (paths, len(FIGURES), strikes)."""

    def one(key: Array) -> Array:
        def delta(spot: Array) -> Array:
            return jax.jacfwd(lambda s: value(MARKET | {"spot": s}, dynamics, strikes, key))(spot)

        slopes = jax.jacfwd(value)(MARKET, dynamics, strikes, key)
        price, gamma = value(MARKET, dynamics, strikes, key), jax.jacfwd(delta)(MARKET["spot"])
        return jnp.stack([price, slopes["spot"], gamma, slopes["volatility"], slopes["rate"]])

    return jax.vmap(one)(keys)


def simulated(
    dynamics: dict[str, float], strikes: np.ndarray, paths: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The price and the sensitivities by strike, and their simulation errors."""
    with jax.enable_x64(True):
        found = np.asarray(per_path(dynamics, strikes, jax.random.split(jax.random.key(0), paths)))
    mean, error = found.mean(axis=0), found.std(axis=0) / np.sqrt(paths)
    return pd.DataFrame(mean.T, strikes, FIGURES), pd.DataFrame(error.T, strikes, FIGURES)


def black_scholes(strikes: np.ndarray) -> pd.DataFrame:
    """The same figures at a constant volatility, in closed form."""
    (spot, sigma, rate), years = MARKET.values(), DAYS / YEAR
    spread = sigma * np.sqrt(years)
    d = (np.log(spot / strikes) + rate * years) / spread + spread / 2
    paid = strikes * np.exp(-rate * years) * stats.norm.cdf(d - spread)
    delta, height = stats.norm.cdf(d), stats.norm.pdf(d)
    columns = (
        spot * delta - paid,
        delta,
        height / (spot * spread),
        spot * height * np.sqrt(years),
        years * paid,
    )
    return pd.DataFrame(np.transpose(columns), strikes, FIGURES)


def draw(exact: pd.DataFrame, constant: pd.DataFrame, gjr: pd.DataFrame, folder: Path) -> Path:
    """The price over that of Black and Scholes, and three sensitivities, by strike."""
    figure, panels = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for axes, name in zip(panels.flat, FIGURES, strict=False):
        base = exact[name] if name == "price" else 0.0
        axes.plot(exact[name] - base, color="0.6", lw=1.2, label="Black-Scholes")
        axes.plot(constant[name] - base, "o", color="0.2", ms=3, label="Paths, constant variance")
        axes.plot(gjr[name] - base, color="C0", lw=1.6, label="Paths, GJR")
        axes.set_title("Price less Black-Scholes" if name == "price" else name.capitalize())
    panels[0, 1].legend(frameon=False)
    figure.supxlabel("Strike", fontsize="medium")
    figure.suptitle(f"A call with {DAYS} trading days to run, on a spot of {MARKET['spot']:g}")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / "option_pricing.png", dpi=100)
    plt.close(figure)
    return path


if __name__ == "__main__":
    fitted = jv.fit(jv.GJR(), jv.to_returns(jv.datasets.dax())).params[list(CONSTANT)].to_dict()
    grid, count = np.linspace(75, 125, 21), 200_000
    formula, (flat, errors) = black_scholes(grid), simulated(CONSTANT, grid, count)
    garch, garch_errors = simulated(fitted, grid, count)
    rows = {"Black-Scholes": formula, "constant variance": flat, "its error": errors}
    rows |= {"GJR as fitted to the DAX": garch, "its error ": garch_errors}
    print(f"At the money, from {count:,} paths:")
    print(pd.DataFrame({name: table.loc[100.0] for name, table in rows.items()}).T.round(4))
    worst = ((flat - formula) / errors).abs().max(axis=None)
    print(
        f"At constant variance, {flat.size} figures miss the formula by {worst:.1f} errors at most."
    )
    print("Wrote", draw(formula, flat, garch, Path(sys.argv[1] if sys.argv[1:] else "output")))
