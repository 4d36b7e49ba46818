"""The public functions ``data_clone`` and ``posterior``, and the warnings that they give."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.array_types import BoundsLike, DataLike, ParamsLike
from jaxvol.bayes import sampling
from jaxvol.bayes.cloning_results import COVARIANCES, Cloning
from jaxvol.bayes.posterior_results import Posterior
from jaxvol.bayes.priors import PriorsLike, read_priors
from jaxvol.bayes.sampler_arguments import SamplerOptions, read_arguments, read_clones
from jaxvol.bayes.sampling import SampledChains
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import BoundaryWarning, ConvergenceWarning, InputError, warn
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.log import mean_step
from jaxvol.filter.constraints import ConstraintsLike
from jaxvol.models.base import Model
from jaxvol.runtime.devices import occupied, precision
from jaxvol.runtime.programs import call
from jaxvol.runtime.progress import progress_bar
from jaxvol.runtime.schedule import accelerators_for


@explains_keywords
def data_clone(
    model: Model,
    y: DataLike,
    *,
    clones: int | Iterable[int] | ArrayLike = (1, 10, 40),
    priors: PriorsLike | None = None,
    seed: int,
    covariance: str = "hessian",
    sampler: str = "nuts",
    chains: int = 8,
    draws: int | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    weights: DataLike | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
    missing: str = "raise",
    start: ParamsLike | None = None,
    fixed: ParamsLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = None,
    progress: bool | None = None,
) -> Cloning:
    """Estimate a model by data cloning, which samples from likelihood^K × prior.

    As the number of clones K grows, the mean of the draws tends to the maximum-likelihood estimate
    whatever the prior, and K times their covariance tends to that estimate's covariance. K is only
    a power, so the cost does not grow with it.

    Parameters
    ----------
    model : Model
        A univariate model. A log model's mean is held at its least-squares estimate.
    y : array_like
        One series of returns, as in ``fit``.
    clones : int or iterable of int, default (1, 10, 40)
        K, or several different values of it, each at most a million. The estimates use the
        largest, and the diagnostics use all.
    priors : dict, default None
        numpyro distributions by parameter name, in the data's units. One that depends on other
        parameters is a function of them: ``lambda p: Uniform(p["phi"], 1.0)``. The joint prior is
        cut to the model's range and constraints. The other parameters get wide, proper defaults.
    seed : int
        The draws for one K depend on this, and not on the other values in ``clones``.
    covariance : {"hessian", "robust"}, default "hessian"
        ``"hessian"`` is K times the covariance of the draws, which is right if the likelihood is.
        ``"robust"`` is its sandwich form, for a pseudo-likelihood or a wrong error distribution.
    sampler : {"nuts", "gibbs"}, default "nuts"
        The No-U-Turn sampler, or slice sampling of one parameter at a time.
    chains : int, default 8
        How many chains run side by side, from starts that lie apart. At most 1,024.
    draws, warmup : int, default None
        The transitions of each chain that are kept, and those before them that tune the sampler.
        The defaults are 500 and 250 for NUTS, and 5,000 and 500 for Gibbs. Each is at least 20.
    target_acceptance : float, default None
        The acceptance rate that NUTS aims for, by default 0.85. Nearer 1, it is slower and
        diverges less.
    weights, mean_x, variance_x, dt, realized, midas_x : array_like, default None
        The observations' weights, the regressors and the model's other data, as in ``fit``.
    missing : {"raise", "drop"}, default "raise"
        What to do with a gap in the data, as in ``fit``.
    start, fixed, bounds : dict, default None
        Starting values, values to hold and ranges, by parameter name, as in ``fit``.
    constraints : str, callable, Equality, list or dict, default None
        Further constraints, as in ``fit``. An equality must be linear in a parameter of its own.
    progress : bool, default None
        Whether to show a progress bar. By default it appears on long work in a terminal or a
        notebook.

    Returns
    -------
    Cloning
        The estimates, their standard errors, and the diagnostics for each K.

    Raises
    ------
    InputError
        If an argument cannot be used, or the density is zero at every starting point.

    Warns
    -----
    ConvergenceWarning
        If the chains mix poorly, a parameter is not identified, or K is too small.
    BoundaryWarning
        If the draws for the largest K pile up at a bound.

    See Also
    --------
    posterior : The same sampling with K = 1.

    Notes
    -----
    The application to GARCH and COGARCH models follows Marín, Rodríguez-Bernal and Romero.

    References
    ----------
    Lele, Dennis and Lutscher (2007). Data cloning: easy maximum likelihood estimation for complex
    ecological models using Bayesian Markov chain Monte Carlo methods.

    Lele, Nadeem and Schmuland (2010). Estimability and likelihood inference for generalized linear
    mixed models using data cloning.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> cloned = jv.data_clone(jv.GARCH(), returns, clones=(10, 100), seed=0, draws=200, warmup=100)
    >>> cloned.params[["omega", "alpha[1]", "beta[1]"]].round(2).tolist()
    [0.03, 0.09, 0.9]
    >>> cloned.verdict
    'The parameters are identified, and K = 100 is large enough.'
    """
    checks.choice("covariance", covariance, COVARIANCES)
    batch, options = read_arguments(locals())
    counts = read_clones(clones)
    batch = _with_log_mean_held(batch, priors)
    runs = _sample(batch, priors, counts, options, progress)
    result = Cloning({run.clones: Posterior(batch, run) for run in runs}, covariance)
    for each in result.posteriors.values():
        _warn_of_poor_mixing(each)
    last = result.posteriors[counts[-1]]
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
    y: DataLike,
    *,
    priors: PriorsLike | None = None,
    seed: int,
    sampler: str = "nuts",
    chains: int = 8,
    draws: int | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    weights: DataLike | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
    missing: str = "raise",
    start: ParamsLike | None = None,
    fixed: ParamsLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample from the posterior distribution of a model's parameters.

    Parameters
    ----------
    model : Model
        A univariate model. A log model's mean is held at its least-squares estimate.
    y : array_like
        One series of returns, as in ``fit``.
    priors : dict, default None
        numpyro distributions by parameter name, in the data's units. One that depends on other
        parameters is a function of them: ``lambda p: Uniform(p["phi"], 1.0)``. The joint prior is
        cut to the model's range and constraints. The other parameters get wide, proper defaults.
    seed : int
        The seed of the draws.
    sampler : {"nuts", "gibbs"}, default "nuts"
        The No-U-Turn sampler, or slice sampling of one parameter at a time.
    chains : int, default 8
        How many chains run side by side, from starts that lie apart. At most 1,024.
    draws, warmup : int, default None
        The transitions of each chain that are kept, and those before them that tune the sampler.
        The defaults are 500 and 250 for NUTS, and 5,000 and 500 for Gibbs. Each is at least 20.
    target_acceptance : float, default None
        The acceptance rate that NUTS aims for, by default 0.85. Nearer 1, it is slower and
        diverges less.
    weights, mean_x, variance_x, dt, realized, midas_x : array_like, default None
        The observations' weights, the regressors and the model's other data, as in ``fit``.
    missing : {"raise", "drop"}, default "raise"
        What to do with a gap in the data, as in ``fit``.
    start, fixed, bounds : dict, default None
        Starting values, values to hold and ranges, by parameter name, as in ``fit``.
    constraints : str, callable, Equality, list or dict, default None
        Further constraints, as in ``fit``. An equality must be linear in a parameter of its own.
    progress : bool, default None
        Whether to show a progress bar. By default it appears on long work in a terminal or a
        notebook.

    Returns
    -------
    Posterior
        The draws, their summaries, and the diagnostics of mixing.

    Raises
    ------
    InputError
        If an argument cannot be used, or the density is zero at every starting point.

    Warns
    -----
    ConvergenceWarning
        If the chains mix poorly.
    BoundaryWarning
        If the draws pile up at a bound of one of ``priors``.

    See Also
    --------
    data_clone : Maximum-likelihood estimates, by sampling with the likelihood raised to a power.

    References
    ----------
    Hoffman and Gelman (2014). The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian
    Monte Carlo.

    Neal (2003). Slice sampling.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> result = jv.posterior(jv.GARCH(), returns, seed=0, draws=200, warmup=100)
    >>> result.params[["omega", "alpha[1]", "beta[1]"]].round(2).tolist()
    [0.04, 0.1, 0.89]
    >>> result.converged
    True
    """
    batch, options = read_arguments(locals())
    batch = _with_log_mean_held(batch, priors)
    (run,) = _sample(batch, priors, [1], options, progress)
    result = Posterior(batch, run)
    _warn_of_poor_mixing(result)
    if own := [label for label in result.crowded_bounds if label.startswith("the prior's")]:
        warn(
            f"The draws pile up at {'; '.join(own)}. Widen the prior, unless that is meant.",
            BoundaryWarning,
        )
    return result


def _sample(
    batch: Batch,
    priors: PriorsLike | None,
    clones: list[int],
    options: SamplerOptions,
    progress: bool | None,
) -> list[SampledChains]:
    """Run the chains for each number of clones, under one progress bar."""
    numbers = len(clones) * options.chains * options.draws * (len(batch.problem.names) + 1)
    checks.fits_in_memory("These chains", 64 * numbers, "Lower draws or chains.")
    transitions = len(clones) * (options.warmup + options.draws)
    # Each transition is a pass or more for every chain, and all the chains share one device.
    cards = accelerators_for(options.chains, transitions * len(batch.panel.y.index))[:1]
    with precision(), occupied(cards), progress_bar("Sampling", transitions, progress) as advance:
        sampler = sampling.prepare(batch, read_priors(priors, batch.problem.names), options)
        return [sampler.run(k, advance) for k in clones]


def _warn_of_poor_mixing(result: Posterior) -> None:
    if not result.converged:
        remedy = ", a higher target_acceptance" if result.divergences else ""
        warn(
            f"The chains for K = {result.clones:,} show {result.status}. Try more draws{remedy}, "
            "tighter priors or a smaller model.",
            ConvergenceWarning,
        )


def _with_log_mean_held(batch: Batch, priors: object) -> Batch:
    """Fix a log model's mean at its least-squares estimate, and leave other models as they are.

    That mean cannot be sampled, since the likelihood has a pole wherever a residual is zero.
    """
    problem, settings = batch.problem, batch.estimator.settings
    size = mean_step.mean_size(problem)
    if batch.estimator.fixed[:size].all():
        return batch
    for name in problem.names[:size]:
        if isinstance(priors, Mapping) and name in priors:
            raise InputError(f"Least squares holds {name} in a log model. Leave it out of priors.")
    if getattr(problem.model, "weighted_mean", False):
        solution, _ = batch.solve(strict=True)
        mean = solution.params[0, :size]
    else:
        mean = call(mean_step.coefficients, problem, settings, batch.first_series(), static=1)
    estimator = batch.estimator.with_settings(
        lower=np.concatenate([mean, settings.lower[size:]]),
        upper=np.concatenate([mean, settings.upper[size:]]),
        narrowed=np.concatenate([np.ones(size, bool), settings.narrowed[size:]]),
    )
    return replace(batch, estimator=estimator)
