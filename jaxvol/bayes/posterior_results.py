"""The draws from one posterior."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.bayes.sampling import SampledChains
from jaxvol.data import checks
from jaxvol.data.series import Series
from jaxvol.errors import needs_extra
from jaxvol.estimators.batch import Batch
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.io import saved_keys
from jaxvol.models.base import Model
from jaxvol.plots import chain_plots
from jaxvol.results import fit_records
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Chains have mixed if these hold.
_MOST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 200
_MOST_DIVERGENT = 0.01
# Volatility bands use so many draws, and fewer on a series long enough to fill 256 MB.
_BAND_DRAWS = 512
_BAND_NUMBERS = 2**25


class Posterior(Saved):
    """Draws from likelihood^K × prior, as ``posterior`` returns them for K = 1.

    Attributes:
        model: The model.
        clones: K.
        draws: One row a draw, indexed by ``chain`` and ``draw``, and one column a parameter.
        params, std_dev: The means and standard deviations of the draws.
        r_hat, ess: Each parameter's split R-hat and effective sample size; NaN if it is fixed.
        divergences: How many transitions of NUTS diverged.
        converged: Whether the chains have mixed: R-hat at most 1.05, at least 200 effective
            draws, and at most 1% of divergences.
        status: The same in words, with the reason if they have not.
        crowded_bounds: The bounds and constraints at which the draws pile up.
    """

    def __init__(self, batch: Batch, run: SampledChains) -> None:
        from numpyro import diagnostics

        self._batch, self._run = batch, run
        self.model: Model = batch.estimator.given_model
        self._model = batch.problem.model
        self.clones = run.clones
        names, fixed = list(batch.problem.names), batch.estimator.fixed
        theta = np.where(fixed, batch.estimator.settings.lower, run.theta)
        index = pd.MultiIndex.from_product(
            [range(n) for n in theta.shape[:2]], names=["chain", "draw"]
        )
        self.draws = pd.DataFrame(theta.reshape(-1, len(names)), index, names)
        self.params = self.draws.mean().where(~fixed, theta[0, 0]).rename("params")
        self.std_dev = self.draws.std().where(~fixed, 0.0).rename("std_dev")
        self._moving = self.params.index[~fixed]
        with np.errstate(all="ignore"):
            # The diagnostics add a small constant to variances, so they get draws of unit size.
            unit = (theta - self.params.to_numpy()) / self.std_dev.to_numpy()
            self.r_hat = pd.Series(diagnostics.split_gelman_rubin(unit), names, name="r_hat")
            self.ess = pd.Series(diagnostics.effective_sample_size(unit), names, name="ess")
        self.divergences = int(run.divergent.sum())
        faults = self._mixing_faults()
        self.converged = not faults
        self.status = f"poor mixing: {'; '.join(faults)}" if faults else "converged"
        self.crowded_bounds = list(run.crowded_bounds)

    def hpd(self, alpha: float = 0.05) -> pd.DataFrame:
        """The shortest intervals with a share ``1 - alpha`` of the draws: ``lower``, ``upper``."""
        from numpyro.diagnostics import hpdi

        ends = hpdi(self.draws.to_numpy(), 1 - checks.tail(alpha))
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    @cached_property
    def strict_stationarity(self) -> float:
        """The probability that E ln(αz² + β), or its like, is negative; NaN if it is unknown.

        It can be below 1 only if the model has ``max_persistence=None``, or one above 1.
        """
        arguments = self._batch.problem, self.draws.to_numpy()
        exponents = call(evaluation.lyapunov_exponents, *arguments, static=1)
        return math.nan if np.isnan(exponents).any() else float(np.mean(exponents < 0))

    def volatility_bands(self, alpha: float = 0.05) -> pd.DataFrame:
        """The conditional volatility's ``mean``, ``lower`` and ``upper`` on the input's index.

        The band holds ``1 - alpha`` of the probability at each date, by 512 evenly spaced draws.
        """
        tail, panel = checks.tail(alpha) / 2, self._batch.panel
        rows = panel.positions(0)[self._model.skip :]
        paths = self._volatility_paths()[:, : len(rows)]
        table = np.full((len(panel.y.index), 3), np.nan)
        table[rows] = np.column_stack([paths.mean(0), *np.quantile(paths, [tail, 1 - tail], 0)])
        return pd.DataFrame(table, panel.y.index, ["mean", "lower", "upper"])

    def summary(self) -> Report:
        """Means, spreads, HPD intervals and the diagnostics of mixing."""
        interval = self.hpd().set_axis(["95% HPD from", "to"], axis=1)
        table = pd.DataFrame({"mean": self.params, "std. dev.": self.std_dev}).join(interval)
        table["R-hat"] = self.r_hat.map(lambda r: "-" if math.isnan(r) else f"{r:.3f}")
        table["ESS"] = self.ess.map(lambda n: "-" if math.isnan(n) else f"{n:,.0f}")
        facts = self._facts()
        if not math.isnan(self.strict_stationarity):
            facts.append(("P(strictly stationary)", f"{self.strict_stationarity:.3f}"))
        return Report(self._title, facts, table, self._notes())

    def plot(self) -> "Figure":
        """Draw each parameter's traces and density, and return the figure."""
        paths = {name: self._chains[name] for name in self._moving}
        return chain_plots.traces(paths, self.hpd(), self._title)

    def plot_volatility(self, alpha: float = 0.05, *, annualize: float | None = None) -> "Figure":
        """Draw ``volatility_bands``, and return the figure. ``annualize`` is as in ``Fit.plot``."""
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        bands = self.volatility_bands(alpha)
        return chain_plots.bands(bands, f"{100 - 100 * alpha:g}% band", self._title, annualize)

    def to_arviz(self) -> Any:
        """The draws in the container of the installed ArviZ, which the ``arviz`` extra brings."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError(needs_extra("to_arviz", "arviz", "arviz")) from error
        groups: dict[str, Any] = {
            "posterior": {name: self._chains[name] for name in self._moving},
            "sample_stats": {"diverging": self._run.divergent},
        }
        before_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if before_1 else arviz.from_dict(groups)

    @property
    def _chains(self) -> dict[str, Floats]:
        return dict(zip(self.params.index, np.moveaxis(self._run.theta, -1, 0), strict=True))

    @property
    def _title(self) -> str:
        clones = f" with {self.clones:,} clones" if self.clones > 1 else ""
        return f"Posterior of {self._model!r}{clones}"

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Sampler", {"nuts": "NUTS", "gibbs": "Gibbs"}[self._run.sampler]),
            ("Chains and draws", "{:,} × {:,}".format(*self._run.loglik.shape)),
            ("Divergences", f"{self.divergences:,}"),
            ("Mixed", "yes" if self.converged else "NO"),
        ]

    def _notes(self) -> list[str]:
        notes = [] if self.converged else [f"Status: {self.status}. Do not rely on the table."]
        if len(fixed := self.params.index.difference(self._moving, sort=False)):
            notes.append(f"Fixed: {', '.join(fixed)}.")
        if self.crowded_bounds:
            notes.append(f"Draws pile up at {'; '.join(self.crowded_bounds)}.")
        return [*notes, *self._model.caveats]

    def _mixing_faults(self) -> list[str]:
        # A chain that never moves has no R-hat at all.
        r_hat, ess = self.r_hat[self._moving].fillna(np.inf), self.ess[self._moving].fillna(0)
        faults = {
            f"R-hat of {r_hat.idxmax()} is {r_hat.max():.3f}": r_hat.max() > _MOST_R_HAT,
            f"{ess.idxmin()} has {ess.min():.0f} effective draws": ess.min() < _FEWEST_EFFECTIVE,
            f"{self.divergences:,} of {len(self.draws):,} transitions diverged": (
                self.divergences > _MOST_DIVERGENT * len(self.draws)
            ),
        }
        return [fault for fault, found in faults.items() if found]

    def _volatility_paths(self) -> Floats:
        series = self._batch.first_series()
        count = min(_BAND_DRAWS, max(_BAND_NUMBERS // len(series.rows.y), 40))
        thetas = self.draws.to_numpy()[np.linspace(0, len(self.draws) - 1, count).astype(int)]
        variances: Floats = call(
            _variances, self._batch.problem, series, thetas, static=1, effort=Effort.SOME
        )
        return np.sqrt(variances)

    def _record(self) -> dict[str, Any]:
        batch = fit_records.batch_record(self._batch, self.params.to_numpy()[None])
        return {"batch": batch, "run": saved_keys.CHAINS.record(self._run)}

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        return cls(
            fit_records.restore_batch(record["batch"], model),
            SampledChains(**saved_keys.CHAINS.arguments(record["run"])),
        )


def _variances(problem: Problem, series: Series, thetas: Array) -> Array:
    return jax.vmap(lambda theta: evaluation.filtered(problem, series, theta)[0].variance)(thetas)
