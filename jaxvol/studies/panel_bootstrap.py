"""``bootstrap`` for a ``PanelFit``: which series can take part, and the job that draws them all."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.errors import BoundaryWarning, ConvergenceWarning, InputError, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.results.panel_fit import PanelFit, panel_state
from jaxvol.results.single_fit import Fit
from jaxvol.studies import runner
from jaxvol.studies.bootstrap_arguments import (
    checked_spread,
    read_draws,
    read_job,
    read_weight_table,
    require_refittable,
    warn_of_method,
)
from jaxvol.studies.draws import Draws, Sampler
from jaxvol.studies.panel_bootstrap_results import PanelBootstrap, series_on_bounds
from jaxvol.studies.panel_draws import PanelDraws
from jaxvol.studies.runner import Resources


def bootstrap_panel(
    fits: PanelFit,
    scheme: str | Sampler | DataLike,
    draws: int | None,
    seed: int | None,
    search: str,
    resources: Resources,
) -> PanelBootstrap:
    """Bootstrap every series that can be, as one batch, with the arguments of ``bootstrap``."""
    fitted = panel_state(fits)
    # A state without what the fit has computed since, which need not travel to a worker.
    state, names = FittedState(fitted.batch, fitted.solution, fitted.facts), fits.params.index
    state.require_unchanged()
    converged = np.flatnonzero(state.solution.converged).tolist()
    if not converged:
        raise InputError(
            f"fit has no estimate to bootstrap: no series converged, such as {names[0]} "
            f"({fits.status.iloc[0]})."
        )
    require_refittable(Fit(state.single(converged[0])))
    source = scheme
    if not (isinstance(source, str) or callable(source)):
        source = _read_table(source, state, converged)
    table = source if isinstance(source, np.ndarray) else None
    draws = read_draws(draws, table, fits.params.shape[1])
    size = 32 * draws * len(converged) * (fits.params.shape[1] + 1)
    checks.fits_in_memory("This bootstrap", size, "Lower draws, or take fewer series.")
    seed = 0 if table is not None and seed is None else checks.seed(seed)

    skipped = dict(enumerate(fits.status.tolist()))
    spreads, jobs, has_frequencies = np.full(len(names), np.nan), list[Draws](), False
    for column in converged:
        try:
            own = _job_of(state.single(column), source, seed, search)
            spreads[column] = checked_spread(own, draws, own_weights=not isinstance(scheme, str))
        except InputError as error:
            skipped[column] = str(error)
            continue
        del skipped[column]
        has_frequencies |= own.has_frequencies
        jobs = [max([*jobs, own], key=lambda job: len(job.rows.y))]
    if not jobs:
        # What no series can take is a fault of the arguments.
        raise InputError(skipped[converged[0]])
    columns = np.flatnonzero(~np.isnan(spreads))
    longest = jobs[0].routed(len(columns) * draws, seed, state.solution.theta[columns[0]])
    job = PanelDraws(state, columns, draws, longest, table)
    warn_of_method(state.problem.method, has_frequencies)
    if bounded := series_on_bounds(state, columns):
        warn(f"{bounded} Consider a model without that term.", BoundaryWarning)

    replications = runner.run(job, job.total, "Draws", resources)
    name = scheme if isinstance(scheme, str) else "own weights"
    covariances = partial(_covariances_of, _LazyCovariances(fitted, job))
    result = PanelBootstrap(fits, name, spreads, skipped, replications, covariances)
    _warn_of_failures(result, replications.failures(), job.total)
    return result


def _read_table(given: DataLike, state: FittedState, columns: list[int]) -> Floats:
    """Check a user's weights on the rows that any of these series has, and put 0 on the others."""
    panel = state.batch.panel
    used = np.zeros(len(panel.y.index), bool)
    for column in columns:
        used[panel.positions(column)] = True
    weights = read_weight_table(given, panel.y, np.flatnonzero(used))
    table = np.zeros((len(used), weights.shape[1]))
    table[used] = weights
    return table


def _job_of(state: FittedState, source: str | Sampler | Floats, seed: int, search: str) -> Draws:
    """Return the job of one series alone, which takes its own rows from a table of weights."""
    if isinstance(source, np.ndarray):
        panel = state.batch.panel
        source = source[rows := panel.positions(0)]
        if len(empty := np.flatnonzero(~source.any(axis=0))):
            raise InputError(
                f"Draw {empty[0]} of scheme is all zeros from {panel.y.place(rows[0])} to "
                f"{panel.y.place(rows[-1])}. A draw needs some weight."
            )
    return read_job(Fit(state), source, seed, search)


def _warn_of_failures(result: PanelBootstrap, failures: list[str], total: int) -> None:
    """Give one warning for the series that were skipped and the draws that failed."""
    sentences = []
    if len(skipped := result.skipped):
        sentences.append(
            f"{len(skipped):,} of {len(result):,} series were not bootstrapped; see skipped. The "
            f"first is {skipped.index[0]} ({skipped.iloc[0]})."
        )
    if failures:
        sentences.append(f"Of {total:,} draws, {'; '.join(failures)}")
    if sentences:
        warn(" ".join(sentences), ConvergenceWarning)


class _LazyCovariances:
    """Runs the draws again, locally and when first called, to find their covariance matrices.

    A call returns each series' estimate's and then its draws', of shape (series, 1 + draws, k, k).
    """

    def __init__(self, fitted: FittedState, job: PanelDraws) -> None:
        self.fitted = fitted
        self.job = replace(job, longest=replace(job.longest, studentized=True))

    @cached_property
    def matrices(self) -> Floats:
        """The result of a call."""
        job = self.job
        self.fitted.require_unchanged()
        of_estimates = self.fitted.covariances[job.columns, None]
        of_draws = runner.run(job, job.total, "Studentising", Resources()).extras
        of_draws = of_draws.reshape(len(job.columns), job.draws, *of_draws.shape[1:])
        return np.concatenate([of_estimates, of_draws], axis=1)

    def __call__(self) -> Floats:
        return self.matrices


def _covariances_of(whole: _LazyCovariances, place: int | None) -> Callable[[], Floats]:
    """Return the function for all the series, or one that holds and runs a single series alone."""
    if place is None:
        return whole
    if "matrices" in vars(whole):
        return partial(np.asarray, whole.matrices[place : place + 1])
    job = whole.job.only(place)
    return _LazyCovariances(job.state, job)
