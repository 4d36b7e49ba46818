"""The result of ``data_clone``: estimates, and whether they are identified and K is enough."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.bayes import chain_draws
from jaxvol.bayes.posterior_results import (
    Posterior,
    batch_and_chains,
    sampling_facts,
    sampling_notes,
)
from jaxvol.bayes.sampling import SampledChains
from jaxvol.data.keywords import explains_keywords
from jaxvol.estimators import clustering
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import likelihood
from jaxvol.io import saved_keys
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.plots import chain_plots
from jaxvol.results import fit_records
from jaxvol.results.derived import saved_as_call
from jaxvol.results.estimates import Estimates
from jaxvol.results.forecast_parts import PATHS
from jaxvol.results.predictive_forecast import PredictiveForecast
from jaxvol.results.report import Report
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.devices import precision
from jaxvol.stats import chains

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each value of ``covariance=``, with what a summary says of it.
COVARIANCES = {
    "hessian": "K times the covariance of the draws",
    "robust": "the sandwich around K times the covariance of the draws",
}
# A variance falls like 1/K if its parameter is identified, and not at all otherwise.
_LEAST_RATE = 0.5
# K is large enough if the means are this near their limit, in standard errors, and the draws
# this near a normal distribution.
_MOST_DRIFT = 0.1
_MOST_R_SQUARED = 0.05


class Cloning(Estimates):
    """Estimates by data cloning, as ``data_clone`` returns them. They use the largest K.

    Attributes
    ----------
    model : Model
        The model.
    clones : tuple of int
        The numbers of clones K, in increasing order.
    posteriors : dict of int to Posterior
        The draws for each K.
    params : Series
        The estimates, which are the means of the draws.
    draws : DataFrame
        Those draws. Their spread is that of the estimates, divided by √K.
    diagnostics : DataFrame
        One row for each K. ``lambda_max`` is the largest eigenvalue of the draws' covariance.
        ``ms_error`` and ``r_squared`` fall to 0 as the draws become normal. ``r_hat`` and ``ess``
        are the worst over the parameters, and ``divergences`` is a count.
    rates : Series
        For each parameter that is not fixed, the r for which its variance falls like K to the
        power −r.
    identified : bool
        Whether every rate is nearer 1 than 0, and the data show the volatility clustering without
        which a rate of decay, such as GARCH's beta, means nothing.
    enough_clones : bool
        Whether, besides, the draws are near normal, and more clones would move no estimate by a
        tenth of a standard error.
    converged : bool
        Whether both of those hold, and the chains for the largest K have mixed.
    covariance : str
        The kind of standard errors, ``"hessian"`` or ``"robust"``.

    References
    ----------
    Lele, Nadeem and Schmuland (2010). Estimability and likelihood inference for generalized linear
    mixed models using data cloning.

    Solymos (2010). dclone: Data cloning in R.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> cloned = jv.data_clone(jv.GARCH(), returns, clones=(10, 100), seed=0, draws=200, warmup=100)
    >>> print(f"{cloned.std_err['mu']:.2f}")
    0.04

    Every variance falls like 1/K, so the parameters are identified:

    >>> cloned.rates.round().tolist()
    [1.0, 1.0, 1.0, 1.0]
    >>> print(cloned.identified, cloned.enough_clones, cloned.converged)
    True True True
    """

    def __init__(self, posteriors: Mapping[int, Posterior], covariance: str) -> None:
        self.posteriors, self.covariance = dict(posteriors), covariance
        sources = [batch_and_chains(posterior) for posterior in posteriors.values()]
        self._batch = batch = sources[-1][0]
        self._runs = runs = [run for _, run in sources]
        self.clones = tuple(self.posteriors)
        self._last = last = self.posteriors[self.clones[-1]]
        self.model: Model = last.model
        self.params, self.draws = last.params, last.draws
        self._free = self.params.index[~batch.estimator.fixed]
        self.diagnostics = pd.DataFrame(
            [_diagnose(self.posteriors[run.clones], run.sampled) for run in runs],
            pd.Index(self.clones, name="clones"),
        )
        loglik = runs[-1].loglik.ravel()
        self.rates, self._drift = self._rates_and_drift(loglik)
        # The best draw stands in for the maximum in the test against a constant variance.
        best = int(loglik.argmax())
        theta = np.array(self.draws.iloc[best], float)
        self._likelihood_ratio = clustering.likelihood_ratio(batch, theta, float(loglik[best]))
        self.identified = bool(
            (self.rates >= _LEAST_RATE).all()
            and self._likelihood_ratio >= clustering.NOT_SIGNIFICANT
        )
        normal = bool(self.diagnostics["r_squared"].iloc[-1] <= _MOST_R_SQUARED)
        self.enough_clones = self.identified and normal and self._drift.max() <= _MOST_DRIFT
        self.converged = last.converged and self.enough_clones

    @property
    def verdict(self) -> str:
        """Whether the parameters are identified and K is large enough, in words."""
        doubt = "" if self._last.converged else " The chains mixed poorly, so this may be wrong."
        return (self._why_unidentified() or self._whether_enough_clones()) + doubt

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates; NaN for a fixed parameter."""
        free = self._free
        matrix = self._last.clones * self.draws[free].cov()
        if self.covariance == "robust":
            matrix = matrix @ self._information().loc[free, free] @ matrix
        return matrix.reindex(index=self.params.index, columns=self.params.index)

    @property
    def std_err(self) -> "pd.Series[float]":
        """The standard errors, of the kind that ``covariance`` names."""
        return pd.Series(np.sqrt(np.diag(self.param_cov)), self.params.index, name="std_err")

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
        """Forecast from up to 1,000 evenly spaced draws, so as to allow for the estimation error.

        The deviation of each draw's forecast from that at the estimates is multiplied by √K. If
        ``covariance`` is ``"robust"``, the draws are first given the shape of the sandwich.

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
            If the result is not ``converged``.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> options = {"clones": (10, 100), "seed": 0, "draws": 200, "warmup": 100}
        >>> cloned = jv.data_clone(jv.GARCH(), returns, **options)
        >>> lower, upper = cloned.forecast().value_at_risk_interval(0.01, 0.1).loc[1]
        >>> print(1.8 < lower < 2.2 < upper < 2.6)
        True
        """
        theta, spread = self.draws.to_numpy(), self._last.clones**-0.5
        if self.covariance == "robust":
            information, settings = self._information().to_numpy(), self._batch.estimator.settings
            ends = np.asarray(settings.lower), np.asarray(settings.upper)
            theta, spread = chain_draws.with_sandwich(theta, self._last.clones, information, *ends)
        source = f"data cloning with the {self.covariance} covariance"
        draws = chain_draws.thinned(theta, spread, source, "" if self.converged else self.verdict)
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
        """Summarise the estimates and the verdict on them.

        Returns
        -------
        Report
            Each estimate with its standard error, t-ratio, p-value and 95% interval. It prints as
            text, and as HTML in a notebook.
        """
        facts = [("Clones", ", ".join(map(str, self.clones)))]
        facts += sampling_facts(self._runs[-1], self._last.converged)
        notes = [self.verdict, f"Standard errors: {COVARIANCES[self.covariance]}."]
        if self._batch.problem.model.pseudo_likelihood and self.covariance != "robust":
            notes.append('This is a pseudo-likelihood, whose errors need covariance="robust".')
        notes += sampling_notes(self._last, self._batch)
        return Report(self._title, facts, self._table(), notes)

    def plot(self) -> "Figure":
        """Draw the diagnostics and the parameters' posterior variances against K.

        Returns
        -------
        matplotlib.figure.Figure
        """
        variances = [self.posteriors[k].std_dev[self._free] ** 2 for k in self.clones]
        return chain_plots.cloning(self.diagnostics, pd.DataFrame(variances), self._title)

    @property
    def _title(self) -> str:
        return f"Data cloning of {self._batch.problem.model!r}"

    def _rates_and_drift(self, loglik: Floats) -> "tuple[pd.Series[float], pd.Series[float]]":
        """Return ``rates``, and each mean's distance from its limit in K, in standard errors.

        ``loglik`` has the log-likelihood of each row of ``draws``.
        """
        last, free = self._last, self._free
        with np.errstate(all="ignore"):
            rates, drift = chains.response_to_clones(
                self.draws[free].to_numpy(), last.clones * loglik
            )
            # Two runs far enough apart show the rate with less noise than one run's derivative.
            if earlier := [k for k in self.clones if 2 * k <= last.clones]:
                ratio = self.posteriors[earlier[-1]].std_dev[free] / last.std_dev[free]
                rates = 2 * np.log(ratio.to_numpy()) / np.log(last.clones / earlier[-1])
        in_standard_errors = np.abs(drift) / np.sqrt(last.clones)
        return pd.Series(rates, free, name="rates"), pd.Series(in_standard_errors, free)

    def _why_unidentified(self) -> str | None:
        """Return the verdict if a parameter is not identified, and otherwise None."""
        # Written so that a rate of NaN counts as too low.
        stuck = ", ".join(self.rates.index[~(self.rates >= _LEAST_RATE)])
        low_rates = f"the variance does not fall like 1/K for {stuck}."
        if self._likelihood_ratio < clustering.NOT_SIGNIFICANT:
            opening = f"{low_rates} Besides, " if stuck else ""
            at_stake = ", ".join(clustering.unidentified_without_clustering(self._batch))
            return (
                f"Not identified: {opening}the data show no significant volatility clustering. The "
                f"likelihood ratio against a constant variance is {self._likelihood_ratio:.3f}. "
                f"With none, {at_stake} can take any value. No K helps."
            )
        if stuck:
            return (
                f"Not identified: {low_rates} Either the data cannot tell, or the prior still "
                f"outweighs them at K = {self._last.clones:,}."
            )
        return None

    def _whether_enough_clones(self) -> str:
        """Return the verdict on parameters that are identified."""
        clones, ratio = self._last.clones, self._likelihood_ratio
        opening = "The parameters are identified"
        if ratio < clustering.WEAK:
            opening += f", if weakly (likelihood ratio {ratio:.1f} against a constant variance)"
        if self.enough_clones:
            return f"{opening}, and K = {clones:,} is large enough."
        if self._last.crowded_bounds or self._has_maximum_on_bound:
            return f"{opening}, but lie at a bound, where no K makes the draws normal."
        reason = "the draws are not yet normal"
        if self._drift.max() > _MOST_DRIFT:
            reason = (
                f"{self._drift.idxmax()} is still about {self._drift.max():.2f} standard errors "
                "from the maximum"
            )
        return f"{opening}, but K = {clones:,} is too small: {reason}. Use more clones."

    @cached_property
    def _has_maximum_on_bound(self) -> bool:
        """Whether the solver finds the maximum of the likelihood on a bound or a constraint.

        The draws alone cannot tell, since at a small K they may lie too far from it to pile up.
        """
        state = FittedState(self._batch, *self._batch.solve(strict=True))
        return bool(state.solution.converged[0] and state.binding_inequalities)

    def _information(self) -> pd.DataFrame:
        """Return the sum of the scores' outer products at the estimates, of shape (k, k)."""
        batch = self._batch
        plan, theta = batch.single_plan, np.array([self.params], np.float64)
        series = batch.pad(range(1), 1, plan.capacity).series
        with precision():
            information = in_blocks(
                likelihood.derivatives, batch.problem.likelihood, plan, series, theta
            )[1]
        return pd.DataFrame(information[0], self.params.index, self.params.index)

    def _record(self) -> Record:
        return {
            "batch": fit_records.batch_record(self._batch, np.array([self.params], np.float64)),
            "runs": [saved_keys.CHAINS.record(run) for run in self._runs],
            "covariance": self.covariance,
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        runs = [SampledChains(**saved_keys.CHAINS.arguments(run)) for run in record["runs"]]
        batch = fit_records.restore_batch(record["batch"], model)
        return cls({run.clones: Posterior(batch, run) for run in runs}, record["covariance"])


def _diagnose(posterior: Posterior, sampled: list[int]) -> dict[str, float]:
    """Return one row of ``Cloning.diagnostics``, from the parameters at the indices ``sampled``."""
    # A parameter that an equality determines would make the covariance singular.
    draws = posterior.draws.iloc[:, sampled].to_numpy()
    with np.errstate(all="ignore"):
        lambda_max, ms_error, r_squared = chains.cloning_diagnostics(draws)
    return {
        "lambda_max": lambda_max,
        "ms_error": ms_error,
        "r_squared": r_squared,
        "r_hat": posterior.r_hat.max(),
        "ess": posterior.ess.min(),
        "divergences": posterior.divergences,
    }
