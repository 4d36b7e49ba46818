"""The result of ``posterior``, and the lines of its summary that ``Cloning`` shows too."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import DataLike, Floats
from jaxvol.bayes import chain_draws
from jaxvol.bayes.sampling import SampledChains
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.series import Series
from jaxvol.errors import needs_extra
from jaxvol.estimators.batch import Batch
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.io import saved_keys
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.plots import chain_plots
from jaxvol.results import fit_records
from jaxvol.results.derived import saved_as_call
from jaxvol.results.forecast_parts import PATHS
from jaxvol.results.predictive_forecast import PredictiveForecast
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
# Volatility bands use so many draws, and fewer if their paths would take more than 256 MB.
_BAND_DRAWS = 512
_BAND_NUMBERS = 2**25


class Posterior(Saved):
    """Draws from likelihood^K × prior, as ``posterior`` returns them for K = 1.

    ``Cloning.posteriors`` holds one for each of its numbers of clones K.

    Attributes
    ----------
    model : Model
        The model.
    clones : int
        The power K of the likelihood.
    draws : DataFrame
        One row a draw, indexed by ``chain`` and ``draw``, and one column a parameter.
    params, std_dev : Series
        The means and standard deviations of the draws.
    r_hat, ess : Series
        Each parameter's split R-hat and effective sample size; NaN if it is fixed.
    divergences : int
        How many transitions of NUTS diverged.
    converged : bool
        Whether the chains have mixed: every R-hat is at most 1.05, every effective sample size is
        at least 200, and at most 1% of the transitions diverged.
    status : str
        ``"converged"``, or the reasons why the chains have not mixed.
    crowded_bounds : list of str
        The bounds and constraints at which the draws pile up.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> result = jv.posterior(jv.GARCH(), returns, seed=0, draws=200, warmup=100)
    >>> result.draws.shape
    (1600, 4)
    >>> persistence = result.draws["alpha[1]"] + result.draws["beta[1]"]
    >>> print(f"{persistence.mean():.2f}")
    0.99
    >>> lower, upper = result.hpd().loc["mu"]
    >>> print(lower < 0 < upper)
    True
    >>> result.volatility_bands().columns.tolist()
    ['mean', 'lower', 'upper']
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
        self._free = self.params.index[~fixed]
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
        """Return each parameter's highest posterior density interval.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval is the shortest that holds a share ``1 - alpha`` of the draws.

        Returns
        -------
        DataFrame
            One row a parameter, with the columns ``lower`` and ``upper``.
        """
        from numpyro.diagnostics import hpdi

        ends = hpdi(self.draws.to_numpy(), 1 - checks.tail(alpha))
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    @cached_property
    def strict_stationarity(self) -> float:
        """The posterior probability of strict stationarity, or NaN if the model has no test of it.

        It is the share of draws with a negative top Lyapunov exponent, such as E ln(αz² + β).
        It can be below 1 only if the model has ``max_persistence=None``, or one above 1.
        """
        thetas = self.draws.to_numpy()
        exponents = call(evaluation.lyapunov_exponents, self._batch.problem, thetas, static=1)
        return math.nan if np.isnan(exponents).any() else float(np.mean(exponents < 0))

    def volatility_bands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the posterior mean of the conditional volatility, and a pointwise band around it.

        They come from 512 evenly spaced draws, or fewer on a very long series.

        Parameters
        ----------
        alpha : float, default 0.05
            At each date, the band leaves out a probability of ``alpha / 2`` on either side.

        Returns
        -------
        DataFrame
            The columns ``mean``, ``lower`` and ``upper`` on the input's index. Rows that were
            dropped or serve only as lags are NaN.
        """
        tail, panel = checks.tail(alpha) / 2, self._batch.panel
        rows = panel.positions(0)[self._model.skip :]
        paths = self._volatility_paths()[:, : len(rows)]
        table = np.full((len(panel.y.index), 3), np.nan)
        table[rows] = np.column_stack([paths.mean(0), *np.quantile(paths, [tail, 1 - tail], 0)])
        return pd.DataFrame(table, panel.y.index, ["mean", "lower", "upper"])

    @saved_as_call
    @explains_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
        reps: int = PATHS,
        seed: int = 0,
    ) -> PredictiveForecast:
        """Forecast from the posterior predictive distribution, by up to 1,000 evenly spaced draws.

        Its intervals for the risk measures are credible intervals with equal tails. For a posterior
        with several ``clones`` they are as narrow as its draws: forecast the ``Cloning`` instead.

        Parameters
        ----------
        horizon, method, mean_x, variance_x, dt, reps, seed
            As in ``Fit.forecast``.

        Returns
        -------
        PredictiveForecast
            A ``Forecast`` that also has ``value_at_risk_interval``.

        Warns
        -----
        ConvergenceWarning
            If the chains have not mixed.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> result = jv.posterior(jv.GARCH(), returns, seed=0, draws=200, warmup=100)
        >>> lower, upper = result.forecast().value_at_risk_interval(0.01, 0.1).loc[1]
        >>> print(1.8 < lower < 2.2 < upper < 2.6)
        True
        """
        source = "posterior draws"
        if self.clones > 1:
            source += f" at {self.clones:,} clones, which understate it"
        doubt = "" if self.converged else f"Status: {self.status}."
        draws = chain_draws.thinned(self.draws.to_numpy(), 1.0, source, doubt)
        fit = chain_draws.fit_at(self._batch, np.array(self.params, float))
        return PredictiveForecast(
            fit,
            draws,
            horizon,
            method=method,
            mean_x=mean_x,
            variance_x=variance_x,
            dt=dt,
            reps=reps,
            seed=seed,
        )

    def summary(self) -> Report:
        """Summarise the draws and how well the chains have mixed.

        Returns
        -------
        Report
            Each parameter's mean, standard deviation, 95% HPD interval, R-hat and effective sample
            size. It prints as text, and as HTML in a notebook.
        """
        interval = self.hpd().set_axis(["95% HPD from", "to"], axis=1)
        table = pd.DataFrame({"mean": self.params, "std. dev.": self.std_dev}).join(interval)
        table["R-hat"] = self.r_hat.map(lambda r: "-" if math.isnan(r) else f"{r:.3f}")
        table["ESS"] = self.ess.map(lambda n: "-" if math.isnan(n) else f"{n:,.0f}")
        facts = sampling_facts(self._run, self.converged)
        if not math.isnan(self.strict_stationarity):
            facts.append(("P(strictly stationary)", f"{self.strict_stationarity:.3f}"))
        return Report(self._title, facts, table, sampling_notes(self, self._batch))

    def plot(self) -> "Figure":
        """Draw the traces and the density of each parameter that is not fixed.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return chain_plots.traces(self._free_draws(), self.hpd(), self._title)

    def plot_volatility(self, alpha: float = 0.05, *, annualize: float | None = None) -> "Figure":
        """Draw the conditional volatility with its band, as ``volatility_bands`` gives them.

        Parameters
        ----------
        alpha : float, default 0.05
            The band holds a probability of ``1 - alpha`` at each date.
        annualize : float, default None
            The number of observations in a year, such as 252, to show annualised volatility.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        bands = self.volatility_bands(alpha)
        return chain_plots.bands(bands, f"{100 - 100 * alpha:g}% band", self._title, annualize)

    def to_arviz(self) -> Any:
        """Export the draws and the divergences to ArviZ, which the ``arviz`` extra installs.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The container of the installed ArviZ, with the groups ``"posterior"`` and
            ``"sample_stats"``. Fixed parameters are left out.

        Raises
        ------
        ImportError
            If ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(needs_extra("to_arviz", "arviz", "arviz")) from error
        # What ``from_dict`` takes depends on the version.
        groups: dict[str, Any] = {
            "posterior": self._free_draws(),
            "sample_stats": {"diverging": self._run.divergent},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def _free_draws(self) -> dict[str, Floats]:
        """Return the draws of each parameter that is not fixed, of shape (chains, draws)."""
        draws = dict(zip(self.params.index, np.moveaxis(self._run.theta, -1, 0), strict=True))
        return {name: draws[name] for name in self._free}

    @property
    def _title(self) -> str:
        clones = f" with {self.clones:,} clones" if self.clones > 1 else ""
        return f"Posterior of {self._model!r}{clones}"

    def _mixing_faults(self) -> list[str]:
        """Describe each criterion of mixing that the chains fail."""
        # A chain that never moves has no R-hat at all.
        r_hat, ess = self.r_hat[self._free].fillna(np.inf), self.ess[self._free].fillna(0)
        faults = []
        if r_hat.max() > _MOST_R_HAT:
            faults.append(f"R-hat of {r_hat.idxmax()} is {r_hat.max():.3f}")
        if ess.min() < _FEWEST_EFFECTIVE:
            faults.append(f"{ess.idxmin()} has {ess.min():.0f} effective draws")
        if self.divergences > _MOST_DIVERGENT * len(self.draws):
            faults.append(f"{self.divergences:,} of {len(self.draws):,} transitions diverged")
        return faults

    def _volatility_paths(self) -> Floats:
        """Filter the series at evenly spaced draws. The shape is (draws, time), with padding."""
        series = self._batch.first_series()
        count = min(_BAND_DRAWS, max(_BAND_NUMBERS // len(series.rows.y), 40))
        thetas = self.draws.to_numpy()[np.linspace(0, len(self.draws) - 1, count).astype(int)]
        variances: Floats = call(
            _variances, self._batch.problem, series, thetas, static=1, effort=Effort.SOME
        )
        return np.sqrt(variances)

    def _record(self) -> Record:
        batch = fit_records.batch_record(self._batch, self.params.to_numpy()[None])
        return {"batch": batch, "run": saved_keys.CHAINS.record(self._run)}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(
            fit_records.restore_batch(record["batch"], model),
            SampledChains(**saved_keys.CHAINS.arguments(record["run"])),
        )


def batch_and_chains(posterior: Posterior) -> tuple[Batch, SampledChains]:
    """Return the model and data that a posterior was sampled on, and its raw chains."""
    return posterior._batch, posterior._run


def sampling_facts(run: SampledChains, mixed: bool) -> list[tuple[str, str]]:
    """Return the labelled facts about the chains that head a summary."""
    chains, draws = run.loglik.shape
    return [
        ("Sampler", {"nuts": "NUTS", "gibbs": "Gibbs"}[run.sampler]),
        ("Chains and draws", f"{chains:,} × {draws:,}"),
        ("Divergences", f"{run.divergent.sum():,}"),
        ("Mixed", "yes" if mixed else "NO"),
    ]


def sampling_notes(posterior: Posterior, batch: Batch) -> list[str]:
    """Return a summary's notes on poor mixing, fixed parameters, crowded bounds and the model."""
    notes = []
    if not posterior.converged:
        notes.append(f"Status: {posterior.status}. Do not rely on the table.")
    if batch.estimator.fixed.any():
        notes.append(f"Fixed: {', '.join(posterior.params.index[batch.estimator.fixed])}.")
    if posterior.crowded_bounds:
        notes.append(f"Draws pile up at {'; '.join(posterior.crowded_bounds)}.")
    return [*notes, *batch.problem.model.caveats]


def _variances(problem: Problem, series: Series, thetas: Array) -> Array:
    """Return the conditional variances, of shape (n, time), at each row of ``thetas`` (n, k)."""
    return jax.vmap(lambda theta: evaluation.filter_outputs(problem, series, theta)[0].variance)(
        thetas
    )
