"""Check the arguments of one Monte Carlo design, and make a study of them that is ready to run.

Checking is apart from running so that a grid can check all its designs before it runs the first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxvol.array_types import DataLike, ParamsLike, as_operand
from jaxvol.data import checks, named_values
from jaxvol.errors import ConvergenceWarning, InputError, shown, warn
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import FitOptions
from jaxvol.filter import validation
from jaxvol.filter.process import Process, read_process
from jaxvol.models.base import Model
from jaxvol.models.bekk import BEKK
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.joint_estimator import read_joint_estimator
from jaxvol.multivariate.multi_simulation import JointProcess, read_joint_process
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.devices import precision
from jaxvol.studies import runner
from jaxvol.studies.joint.joint_samples import SimulatedTables
from jaxvol.studies.log_monte_carlo import LogMonteCarlo, true_elnz2, true_elnz2_by_series
from jaxvol.studies.monte_carlo_results import MonteCarlo
from jaxvol.studies.simulated_fits import SimulatedFits, SimulatedLogFits
from jaxvol.studies.simulated_statistics import SimulatedStatistics, Statistic
from jaxvol.studies.vectorized_statistics import VectorizedStatistics

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyArguments:
    """The arguments of ``monte_carlo`` that decide its results, as given and not yet checked."""

    model: Model | MultivariateModel
    params: ParamsLike
    nobs: int
    reps: int
    seed: int
    true_model: Model | MultivariateModel | None = None
    statistic: Statistic | None = None
    vectorized: bool = False
    truth: "Mapping[str, float] | pd.Series[float] | None" = None
    burn: int | None = None
    mean_x: DataLike | None = None
    variance_x: DataLike | None = None
    dt: DataLike | None = None
    midas_x: DataLike | None = None
    method: str | None = None
    fit_options: Mapping[str, object]


@dataclass(frozen=True, eq=False)
class Study:
    """One checked Monte Carlo design.

    Attributes
    ----------
    job
        What each replication does with its sample.
    title
        The heading of the result's summary.
    nobs, reps
        The length of a sample, and the number of samples.
    implied_truth
        The true values that follow from the process: its parameters, and for a log model E ln z².
    given_truth
        The true values that the user gave, which take precedence.
    """

    job: SimulatedFits | SimulatedTables | SimulatedStatistics
    title: str
    nobs: int
    reps: int
    implied_truth: dict[str, float]
    given_truth: dict[str, float]

    def run(self, resources: runner.Resources) -> MonteCarlo:
        """Compute the replications, and warn of any that fail."""
        job, process = self.job, self.job.process
        caveats: tuple[str, ...] = ()
        has_elnz2 = isinstance(job, SimulatedLogFits)
        if isinstance(job, SimulatedFits):
            job = job.routed(self.reps, process.seed, process.params.values())
            caveats = job.estimator.model_caveats
        elif isinstance(job, SimulatedTables):
            values = np.array(list(process.params.values()))
            estimator = job.estimator.routed(self.reps, self.nobs, False, values, process.seed)
            job, caveats = replace(job, estimator=estimator), estimator.model_caveats
            has_elnz2 = estimator.has_log_statistics

        replications = runner.run(job, self.reps, "Replications", resources)
        if failures := replications.failures():
            warn(f"Of {self.reps:,} replications, {'; '.join(failures)}", ConvergenceWarning)
        unused = self.given_truth.keys() - set(replications.names)
        if unused and len(replications.names):
            warn(f"truth names {sorted(unused)}, which the statistic does not give.", UserWarning)
        result_class = LogMonteCarlo if has_elnz2 else MonteCarlo
        truth = self.implied_truth | self.given_truth
        return result_class(self.title, self.nobs, truth, replications, caveats)


def read_study(given: StudyArguments) -> Study:
    """Check every argument of a design, and return its study."""
    if not isinstance(given.model, MultivariateModel):
        validation.require_model(given.model)
    reps = checks.integer("reps", given.reps, 1, checks.MAX_REPLICATIONS)
    options = FitOptions.from_keywords("monte_carlo", {**given.fit_options, "method": given.method})
    process = _read_process(given)
    checks.fits_in_memory("This study", 48 * reps * (len(process.params) + 1), "Lower reps.")
    implied_truth = process.params
    if checks.flag("vectorized", given.vectorized) and given.statistic is None:
        raise InputError("vectorized has no effect without statistic. Leave it out.")
    if given.statistic is not None:
        _check_statistic(given)
        given_truth = _read_truth(given, list(process.params))
        kind = VectorizedStatistics if given.vectorized else SimulatedStatistics
        statistics = kind(process, given.statistic)
        title = f"A statistic of samples of {given.model!r}"
        return Study(statistics, title, given.nobs, reps, implied_truth, given_truth)

    job: SimulatedFits | SimulatedTables
    if isinstance(process, JointProcess):
        job = _read_joint_job(cast(MultivariateModel, given.model), process, options)
        way = "by the likelihood method" if isinstance(given.model, BEKK) else "in two steps"
        given_truth, title = _read_joint_truth(given, job), f"{given.model!r} {way}"
        if job.estimator.has_log_statistics:
            implied_truth = implied_truth | true_elnz2_by_series(process)
    else:
        given_truth = _read_truth(given, list(process.params))
        estimator = _read_estimator(cast(Model, given.model), process, options)
        names, job_class = estimator.problem.names, SimulatedFits
        if estimator.has_log_statistics:
            names, job_class = (*names, "elnz2"), SimulatedLogFits
            implied_truth = implied_truth | {"elnz2": true_elnz2(process)}
        # This refuses a true value for anything that is not estimated.
        named_values.by_name("truth", given_truth, names)
        job = job_class(estimator, process.rows, process)
        title = f"{given.model!r} by the {estimator.problem.method} method"
    if given.true_model:
        title += f", on samples of {given.true_model!r}"
    return Study(job, title, given.nobs, reps, implied_truth, given_truth)


def _read_process(given: StudyArguments) -> Process | JointProcess:
    """Check the arguments that decide the samples, and return the process that makes them."""
    model, true_model = given.model, given.true_model or given.model
    data = {"mean_x": given.mean_x, "variance_x": given.variance_x, "dt": given.dt}
    arguments = given.params, given.nobs, given.seed, given.burn, data
    if isinstance(model, MultivariateModel) != isinstance(true_model, MultivariateModel):
        raise InputError(
            f"Of {model!r} and {true_model!r}, only one is a model of several series. Give two "
            "models of one series, or two of several."
        )
    if isinstance(true_model, MultivariateModel):
        validation.refuse_unread(true_model, midas_x=given.midas_x)
        return read_joint_process(true_model, *arguments)
    validation.require_model(true_model)
    model = cast(Model, model)
    if true_model.uses_dt != model.uses_dt:
        raise InputError(
            f"Of {model!r} and {true_model!r}, only one counts time by dt, so they cannot share a "
            "design. Simulate the samples, and fit them with fit_many."
        )
    if model.uses_realized and not true_model.uses_realized:
        raise InputError(
            f"{model!r} needs realized variances, and {true_model!r} does not simulate any. "
            "Choose a true_model that does."
        )
    own, true = model.midas_periods, true_model.midas_periods
    if own and true and own.length != true.length:
        raise InputError(
            f"{model!r} and {true_model!r} have different periods, so they cannot share a "
            "design. Simulate the samples, and fit them with fit_many."
        )
    data["midas_x"] = given.midas_x
    return read_process(true_model, *arguments, periods=own)


def _read_truth(given: StudyArguments, names: list[str]) -> dict[str, float]:
    """Return the user's true values as finite numbers by name. ``names`` are the process's."""
    if given.truth is None:
        return {}
    if not hasattr(given.truth, "keys"):
        raise InputError(f"truth must map names to true values; got {shown(given.truth)}.")
    truth = dict(given.truth)
    arrays = {
        name: truth.pop(name)
        for name in list(truth)
        if np.ndim(truth[name]) and named_values.shape_among(name, names)
    }
    values = named_values.by_name("truth", arrays, names) | truth
    return {name: checks.number(f"truth[{name!r}]", x) for name, x in values.items()}


def _read_joint_truth(given: StudyArguments, job: SimulatedTables) -> dict[str, float]:
    """Return the user's true values by full name, where a block such as ``omega`` names all."""
    if given.truth is None or not hasattr(given.truth, "keys"):
        return _read_truth(given, [])
    truth, of_logs = dict(given.truth), job.names[len(job.estimator.names) :]
    values: dict[str, object] = {}
    if of_logs and "elnz2" in truth:
        values = dict.fromkeys(of_logs, truth.pop("elnz2"))
    values |= {name: truth.pop(name) for name in of_logs if name in truth}
    values |= job.estimator.layout.read("truth", truth)
    return {name: checks.number(f"truth[{name!r}]", x) for name, x in values.items()}


def _check_statistic(given: StudyArguments) -> None:
    """Refuse a statistic that is no function, or that comes with an argument of the fit."""
    if not callable(given.statistic):
        raise InputError(f"statistic must be a function of a sample; got {shown(given.statistic)}.")
    unused = list(given.fit_options)
    if given.method:
        unused.append("method")
    if given.true_model:
        unused.append("true_model")
    if unused:
        raise InputError(f"{unused[0]} has no effect with statistic, which replaces the fit.")


def _read_estimator(model: Model, process: Process, options: FitOptions) -> Estimator:
    """Set up the estimator for the process's samples, and refuse samples that it cannot fit."""
    rows = process.rows
    with precision():
        estimator = read_estimator(model, rows.regressors, rows.dt is not None, options)
    checks.enough("A sample", len(rows.y), estimator.skip, int(np.sum(~estimator.fixed)))
    if model.equal_gaps:
        checks.equal_gaps(rows.dt)
    if (periods := model.midas_periods) and rows.period is not None:
        numbers = np.asarray(rows.period[estimator.skip :])
        periods.check("A sample", numbers, estimating=not estimator.fixed.all())
    return estimator


def _read_joint_job(
    model: MultivariateModel, process: JointProcess, options: FitOptions
) -> SimulatedTables:
    """Set up the fits of a process's tables, and refuse tables that are too short for them."""
    rows, series = process.rows, process.layout.series
    estimator = read_joint_estimator(Layout(model, series, rows.regressors), rows, options)
    nobs = len(rows.y)
    for each in estimator.first.estimators:
        checks.enough("A sample", nobs, each.skip, int(np.sum(~each.fixed)))
    if nobs <= len(series):
        raise InputError(
            f"A sample has {len(series):,} series and only {nobs:,} rows. A correlation matrix "
            "needs more rows than series. Raise nobs."
        )
    blank = rows._replace(y=as_operand(np.zeros((nobs, len(series)))))
    return SimulatedTables(estimator, blank, process)
