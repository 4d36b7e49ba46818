"""``data_clone`` and ``posterior``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxvol.bayes import sampling
from jaxvol.bayes.cloning_results import COVARIANCES, Cloning
from jaxvol.bayes.posterior_results import Posterior
from jaxvol.bayes.priors import read_priors
from jaxvol.bayes.sampling import SamplerOptions
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import BoundaryWarning, ConvergenceWarning, InputError, shown, warn
from jaxvol.estimators.batch import Batch, read_single
from jaxvol.estimators.log import mean_step
from jaxvol.estimators.log.mean_step import mean_size
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.validation import require_model
from jaxvol.models.base import Model
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call
from jaxvol.runtime.progress import progress_bar

# Past this, the rounding error of K times a log-likelihood is felt by the sampler.
MAX_CLONES = 10**6
MAX_CHAINS = 1024
# Draws and warm-up for each chain. One parameter at a time, a chain moves far more slowly.
_LENGTHS = {"nuts": (500, 250), "gibbs": (5000, 500)}
_ACCEPTANCE = 0.85


@explains_keywords
def data_clone(
    model: Model,
    y: Any,
    *,
    clones: int | Sequence[int] = (1, 10, 40),
    priors: Any = None,
    seed: int,
    covariance: str = "hessian",
    sampler: str = "nuts",
    chains: int = 8,
    draws: int | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    weights: Any = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    missing: str = "raise",
    start: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    progress: bool | None = None,
) -> Cloning:
    """Estimate a model by sampling from likelihood^K × prior.

    As K grows the mean of the draws tends to the maximum-likelihood estimate, whatever the
    prior, and K times their covariance to its covariance. The cost does not grow with K.

    Args:
        model, y: As in ``fit``.
        clones: K, or several. The estimates use the largest, and the diagnostics all.
        priors: numpyro distributions by name, in the data's units. One that depends on other
            parameters is a function of them: ``lambda p: Uniform(p["phi"], 1.0)``. The joint prior
            is cut to the model's range and constraints. The rest get wide, proper defaults.
        seed: The draws for one K depend on this, and not on the other values in ``clones``.
        covariance: ``"hessian"`` is right if the likelihood is. ``"robust"`` is its sandwich
            form, for a pseudo-likelihood or a wrong error law.
        sampler: ``"nuts"``, or ``"gibbs"`` for one parameter at a time.
        chains: How many run side by side, from starts that lie apart.
        draws, warmup: For each chain: 500 and 250 for NUTS, 5,000 and 500 for Gibbs.
        target_acceptance: NUTS aims for 0.85. Nearer 1, it is slower and diverges less.
        weights, mean_x, variance_x, dt, missing, start, fixed, bounds, constraints: As in ``fit``.
        progress: As in ``fit_many``.

    Warns:
        ConvergenceWarning: If the chains mix poorly, a parameter is not identified, or K is too
            small.
        BoundaryWarning: If the draws for the largest K pile up at a bound.
    """
    checks.choice("covariance", covariance, COVARIANCES)
    effort = _read_effort(sampler, chains, draws, warmup, target_acceptance, seed)
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    options = FitOptions(
        method="likelihood", start=start, fixed=fixed, bounds=bounds, constraints=constraints
    )
    require_model(model)
    panel = read_panel(one_series("y", y, "Choose a column."), missing=missing, **data)
    batch = read_single(model, panel, options)
    result = Cloning(_sample(batch, priors, _read_clones(clones), effort, progress), covariance)
    last = result.posteriors[result.clones[-1]]
    if last.crowded_bounds:
        warn(
            f"With {last.clones:,} clones the draws pile up at {'; '.join(last.crowded_bounds)}. "
            "The estimates are not those of an inner maximum, and their intervals do not hold.",
            BoundaryWarning,
        )
    # At a bound, that warning has said why K is not enough.
    if not (result.enough_clones or (result.identified and last.crowded_bounds)):
        warn(result.verdict, ConvergenceWarning)
    return result


@explains_keywords
def posterior(
    model: Model,
    y: Any,
    *,
    priors: Any = None,
    seed: int,
    sampler: str = "nuts",
    chains: int = 8,
    draws: int | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    weights: Any = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    missing: str = "raise",
    start: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample from a model's posterior. The arguments are those of ``data_clone``, with K = 1.

    Warns:
        ConvergenceWarning: If the chains mix poorly.
        BoundaryWarning: If the draws pile up at a bound of one of ``priors``.
    """
    effort = _read_effort(sampler, chains, draws, warmup, target_acceptance, seed)
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    options = FitOptions(
        method="likelihood", start=start, fixed=fixed, bounds=bounds, constraints=constraints
    )
    require_model(model)
    panel = read_panel(one_series("y", y, "Choose a column."), missing=missing, **data)
    batch = read_single(model, panel, options)
    result = _sample(batch, priors, [1], effort, progress)[1]
    if own := [label for label in result.crowded_bounds if label.startswith("the prior's")]:
        warn(
            f"The draws pile up at {'; '.join(own)}. Widen the prior, unless that is meant.",
            BoundaryWarning,
        )
    return result


def _sample(
    batch: Batch, priors: Any, clones: list[int], effort: SamplerOptions, progress: bool | None
) -> dict[int, Posterior]:
    batch = _with_mean_held(batch, priors)
    numbers = len(clones) * effort.chains * effort.draws * (len(batch.problem.names) + 1)
    checks.fits_in_memory("These chains", 64 * numbers, "Lower draws or chains.")
    total = len(clones) * (effort.warmup + effort.draws)
    with precision(), progress_bar("Sampling", total, progress) as advance:
        prepared = sampling.prepare(batch, read_priors(priors, batch.problem.names), effort)
        results = {k: Posterior(batch, prepared.run(k, advance)) for k in clones}
    for k, result in results.items():
        if not result.converged:
            remedy = ", a higher target_acceptance" if result.divergences else ""
            warn(
                f"The chains for K = {k:,} show {result.status}. Try more draws{remedy}, tighter "
                "priors or a smaller model.",
                ConvergenceWarning,
            )
    return results


def _with_mean_held(batch: Batch, priors: Any) -> Batch:
    """A log model's likelihood has a pole at each residual of zero, so its mean is not sampled."""
    problem, settings, size = batch.problem, batch.estimator.settings, mean_size(batch.problem)
    if batch.estimator.fixed[:size].all():
        return batch
    for name in set(problem.names[:size]) & set(priors if isinstance(priors, Mapping) else ()):
        raise InputError(f"Least squares holds {name} in a log model. Leave it out of priors.")
    if getattr(problem.model, "weighted_mean", False):
        mean = batch.solve(strict=True)[0].params[0, :size]
    else:
        mean = call(mean_step.coefficients, problem, settings, batch.first_series(), static=1)
    held: Any = {
        name: np.concatenate([first, getattr(settings, name)[size:]])
        for name, first in (("lower", mean), ("upper", mean), ("narrowed", np.ones(size, bool)))
    }
    return replace(batch, estimator=batch.estimator.with_settings(**held))


def _read_clones(clones: Any) -> list[int]:
    clones = clones.tolist() if hasattr(clones, "tolist") else clones
    many = isinstance(clones, Iterable) and not isinstance(clones, str)
    counts = [checks.integer("clones", k, 1, MAX_CLONES) for k in (clones if many else [clones])]
    if not counts or len(set(counts)) < len(counts):
        raise InputError(
            f"clones must be a number, or a list of different ones; got {shown(clones)}."
        )
    return sorted(counts)


def _read_effort(
    sampler: str, chains: int, draws: int | None, warmup: int | None, acceptance: Any, seed: int
) -> SamplerOptions:
    usual_draws, usual_warmup = _LENGTHS[checks.choice("sampler", sampler, _LENGTHS)]
    if acceptance is not None and sampler != "nuts":
        raise InputError(f"target_acceptance has no effect with sampler={sampler!r}. Leave it out.")
    acceptance = checks.number(
        "target_acceptance", _ACCEPTANCE if acceptance is None else acceptance
    )
    if not 0 < acceptance < 1:
        raise InputError(f"target_acceptance must lie between 0 and 1; got {acceptance:g}.")
    return SamplerOptions(
        sampler,
        checks.integer("chains", chains, 1, MAX_CHAINS),
        usual_draws if draws is None else checks.integer("draws", draws, 20),
        usual_warmup if warmup is None else checks.integer("warmup", warmup, 20),
        acceptance,
        checks.seed(seed),
    )
