"""The result of data cloning."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxvol.bayes.posterior_results import Posterior
from jaxvol.estimators import clustering
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import likelihood
from jaxvol.io import saved_keys
from jaxvol.models.base import Model
from jaxvol.plots import chain_plots
from jaxvol.results.estimates import Estimates
from jaxvol.results.report import Report
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.devices import precision
from jaxvol.stats import chains

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COVARIANCES = {
    "hessian": "K times the covariance of the draws",
    "robust": "the sandwich around K times the covariance of the draws",
}
# A variance falls like 1/K if its parameter is identified, and not at all otherwise.
_LEAST_RATE = 0.5
# K is large enough if the means are this near their limit, in standard errors, and the draws
# this near a normal law.
_MOST_DRIFT = 0.1
_MOST_R_SQUARED = 0.05


class Cloning(Estimates):
    """Estimates by data cloning, as ``data_clone`` returns them. They use the largest K.

    Attributes:
        model: The model.
        clones: The numbers of clones, in increasing order.
        posteriors: The ``Posterior`` of each.
        params: The estimates: the means of the draws.
        draws: Those draws, whose spread is that of the estimates over √K.
        diagnostics: One row for each K. ``lambda_max`` is the largest eigenvalue of the draws'
            covariance; ``ms_error`` and ``r_squared`` fall to 0 as the draws become normal;
            ``r_hat`` and ``ess`` are the worst over the parameters; ``divergences`` is a count.
        rates: For each parameter, the r for which its variance falls like K to the power −r.
        identified: Whether every rate is nearer 1 than 0, and the data show the volatility
            clustering without which a rate of decay, such as GARCH's beta, means nothing.
        enough_clones: Whether, besides, the draws are near normal, and more clones would move no
            estimate by a tenth of a standard error.
        converged: Whether the chains have mixed, and both of those hold.
        covariance: The kind of standard errors.
    """

    def __init__(self, posteriors: Mapping[int, Posterior], covariance: str) -> None:
        self.posteriors, self.clones = dict(posteriors), tuple(posteriors)
        self.covariance = covariance
        self._last = last = self.posteriors[self.clones[-1]]
        self.model: Model = last.model
        self.params, self.draws = last.params, last.draws
        self.diagnostics = pd.DataFrame(
            map(_diagnose, posteriors.values()), pd.Index(self.clones, name="clones")
        )
        moving, tempered = last._moving, last.clones * last._run.loglik.ravel()
        with np.errstate(all="ignore"):
            rates, drift = chains.response(self.draws[moving].to_numpy(), tempered)
            # Two runs far enough apart show the rate with less noise than one run's derivative.
            if earlier := [k for k in self.clones if 2 * k <= last.clones]:
                ratio = self.posteriors[earlier[-1]].std_dev[moving] / last.std_dev[moving]
                rates = 2 * np.log(ratio.to_numpy()) / np.log(last.clones / earlier[-1])
        self.rates = pd.Series(rates, moving, name="rates")
        self._drift = pd.Series(np.abs(drift) / np.sqrt(last.clones), moving)
        best = int(last._run.loglik.argmax())
        theta, loglik = np.array(self.draws.iloc[best], float), last._run.loglik.flat[best]
        self._ratio = clustering.likelihood_ratio(last._batch, theta, float(loglik))
        self.identified = bool((self.rates >= _LEAST_RATE).all() and self._ratio >= clustering.NONE)
        self._normal = bool(self.diagnostics["r_squared"].iloc[-1] <= _MOST_R_SQUARED)
        self.enough_clones = self.identified and self._normal and self._drift.max() <= _MOST_DRIFT
        self.converged = last.converged and self.enough_clones

    @property
    def verdict(self) -> str:
        """Whether the parameters are identified and K is large enough, in words."""
        clones, last = self._last.clones, self._last
        doubt = "" if last.converged else " The chains mixed poorly, so this may be wrong."
        stuck = ", ".join(self.rates.index[~(self.rates >= _LEAST_RATE)])
        rates = f"the variance does not fall like 1/K for {stuck}."
        if self._ratio < clustering.NONE:
            return (
                f"Not identified: {f'{rates} Besides, ' * bool(stuck)}the data show no significant "
                "volatility clustering. The likelihood ratio against a constant variance is "
                f"{self._ratio:.3f}. With none, {', '.join(clustering.at_stake(last._batch))} can "
                f"take any value. No K helps.{doubt}"
            )
        if stuck:
            return (
                f"Not identified: {rates} Either the data cannot tell, or the prior still "
                f"outweighs them at K = {clones:,}.{doubt}"
            )
        start = "The parameters are identified"
        if self._ratio < clustering.WEAK:
            start += f", if weakly (likelihood ratio {self._ratio:.1f} against a constant variance)"
        if self.enough_clones:
            return f"{start}, and K = {clones:,} is large enough.{doubt}"
        if last.crowded_bounds or self._has_maximum_on_bound:
            return f"{start}, but lie at a bound, where no K makes the draws normal.{doubt}"
        reason = "the draws are not yet normal"
        if self._drift.max() > _MOST_DRIFT:
            reason = (
                f"{self._drift.idxmax()} is still about {self._drift.max():.2f} standard errors "
                "from the maximum"
            )
        return f"{start}, but K = {clones:,} is too small: {reason}. Use more clones.{doubt}"

    @cached_property
    def _has_maximum_on_bound(self) -> bool:
        """Draws at a small K can lie too far from a bound to pile up at it."""
        batch = self._last._batch
        state = FittedState(batch, *batch.solve(strict=True))
        return bool(state.solution.converged[0] and state.binding_inequalities)

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates; NaN for a fixed parameter."""
        moving = self._last._moving
        matrix = self._last.clones * self.draws[moving].cov()
        if self.covariance == "robust":
            matrix = matrix @ self._information().loc[moving, moving] @ matrix
        return matrix.reindex(index=self.params.index, columns=self.params.index)

    @property
    def std_err(self) -> "pd.Series[float]":
        """Standard errors, of the kind that ``covariance`` names."""
        return pd.Series(np.sqrt(np.diag(self.param_cov)), self.params.index, name="std_err")

    def summary(self) -> Report:
        """The estimates, their standard errors and intervals, and the verdict."""
        facts = [("Clones", ", ".join(map(str, self.clones))), *self._last._facts()]
        notes = [self.verdict, f"Standard errors: {COVARIANCES[self.covariance]}."]
        if self._last._model.pseudo_likelihood and self.covariance != "robust":
            notes.append('This is a pseudo-likelihood, whose errors need covariance="robust".')
        return Report(self._title, facts, self._table(), notes + self._last._notes())

    def plot(self) -> "Figure":
        """Draw the diagnostics against K, and return the figure."""
        variances = [self.posteriors[k].std_dev[self._last._moving] ** 2 for k in self.clones]
        return chain_plots.cloning(self.diagnostics, pd.DataFrame(variances), self._title)

    @property
    def _title(self) -> str:
        return f"Data cloning of {self._last._model!r}"

    def _record(self) -> dict[str, Any]:
        runs = [saved_keys.CHAINS.record(posterior._run) for posterior in self.posteriors.values()]
        return {"batch": self._last._record()["batch"], "runs": runs, "covariance": self.covariance}

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        runs = {run["clones"]: {"batch": record["batch"], "run": run} for run in record["runs"]}
        return cls(
            {k: Posterior._restore(run, model) for k, run in runs.items()}, record["covariance"]
        )

    def _information(self) -> pd.DataFrame:
        """The sum of the scores' outer products at the estimates."""
        batch = self._last._batch
        plan, theta = batch.single_plan, np.array([self.params], np.float64)
        series = batch.pad(range(1), 1, plan.capacity).series
        with precision():
            information = in_blocks(
                likelihood.derivatives, batch.problem.likelihood, plan, series, theta
            )[1]
        return pd.DataFrame(information[0], self.params.index, self.params.index)


def _diagnose(posterior: Posterior) -> dict[str, float]:
    # A parameter that an equality determines would make the covariance singular.
    draws = posterior.draws.iloc[:, posterior._run.sampled].to_numpy()
    with np.errstate(all="ignore"):
        lambda_max, ms_error, r_squared = chains.normality(draws)
    return {
        "lambda_max": lambda_max,
        "ms_error": ms_error,
        "r_squared": r_squared,
        "r_hat": posterior.r_hat.max(),
        "ess": posterior.ess.min(),
        "divergences": posterior.divergences,
    }
