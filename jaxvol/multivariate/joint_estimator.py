"""The two-step estimator for many tables at once, which studies of a multivariate model run.

Each table gets the estimates and the standard errors that ``fit`` would give it, whatever lies
beside it. Where ``fit`` would raise, the table gets a status instead. ``batched`` has the steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Literal, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxvol.array_types import Bools, Floats
from jaxvol.data.panel import Panel
from jaxvol.data.series import Row
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import FitOptions
from jaxvol.models.bekk import BEKK
from jaxvol.models.log.multi_loggarch import MultiLogARCH, MultiLogGARCH, MultiLogModel
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import margins, second_step
from jaxvol.multivariate.batched.correlation_errors import second_influence
from jaxvol.multivariate.batched.correlation_fits import SecondSteps, refuse_dependent
from jaxvol.multivariate.batched.equation_fits import read_equations
from jaxvol.multivariate.batched.margin_fits import MarginEstimator, MarginGroup
from jaxvol.multivariate.batched.separate_steps import SeparateSteps
from jaxvol.multivariate.batched.stacked_tables import FirstSteps, Outcomes, StackedTables
from jaxvol.multivariate.batched.varma_fits import VarmaEstimator
from jaxvol.multivariate.bekk.bekk_estimation import read_bekk
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.log.varma_options import read_varma
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.multivariate.two_step import require_estimable
from jaxvol.runtime.devices import precision
from jaxvol.solver.settings import Settings
from jaxvol.solver.status import Status

Uncertainty = Literal["std_err", "covariance"] | None

# A batch has at most so many tables, and its influence functions at most so many numbers.
_MOST_TABLES = 256
_MOST_NUMBERS = 2**22
# With fewer tables than this, the solver's own overhead outweighs the passes.
_FEWEST_TABLES = 32
# The recursions whose likelihood is written out for many tables side by side.
_IN_LANES = Dynamics(), Dynamics(corrected=True)


class JointSolution(NamedTuple):
    """How the estimation of each of some tables ended, for a model of k parameters and n series.

    Attributes
    ----------
    estimates
        Of shape (tables, k), in the order of the layout. A table with no estimate has NaN.
    converged, status
        Whether both steps are certified, of shape (tables,), and the same in words.
    uncertainty
        The standard errors, of shape (tables, k), or covariances, of shape (tables, k, k), as was
        asked. Otherwise its shape is (tables, 0).
    elnz2, elnz2_std_err
        A log model's E ln z² and its standard error, of shape (tables, n). Otherwise (tables, 0).
    """

    estimates: Floats
    converged: Bools
    status: list[str]
    uncertainty: Floats
    elnz2: Floats
    elnz2_std_err: Floats


@dataclass(frozen=True, eq=False)
class JointEstimator:
    """A multivariate model with the checked options of its fit.

    Attributes
    ----------
    layout
        The model, and the names of its parameters.
    first
        The estimator of the means and variances.
    settings, held
        Those of the second step, as ``second_step.read_options`` returns them.
    fixed_names
        The full names of the parameters that the user has fixed.
    covariance
        The kind of the first step's standard errors.
    composite
        Whether the second step maximises the composite likelihood.
    """

    layout: Layout
    first: MarginEstimator | VarmaEstimator
    settings: Settings
    held: Floats
    fixed_names: Sequence[str]
    covariance: str
    composite: bool = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The full names of the k parameters."""
        return tuple(self.layout.entries)

    @property
    def fixed(self) -> Bools:
        """Which parameters the user has fixed, of shape (k,)."""
        return np.isin(self.names, self.fixed_names)

    @property
    def has_own_code(self) -> bool:
        """Whether a model or a constraint is the user's own."""
        return self.first.has_own_code

    @property
    def has_log_statistics(self) -> bool:
        """Whether the model is a multivariate log model, whose fit estimates E ln z²."""
        return isinstance(self.layout.margins, MultiLogModel)

    @property
    def model_caveats(self) -> tuple[str, ...]:
        """The margins' own caveats, which every summary shows."""
        return tuple(dict.fromkeys(x for each in self.first.estimators for x in each.model_caveats))

    def routed(self, count: int, nobs: int, weighted: bool, data: Floats, seed: int = 0) -> Self:
        """Return the estimator with the routes for a job of ``count`` tables of ``nobs`` rows.

        ``data`` and ``seed`` tell a new call from a repeat of an earlier one.
        """
        return replace(self, first=self.first.routed(count, nobs, weighted, data, seed))

    def chunk_sizes(self, nobs: int) -> tuple[int, int]:
        """Return the fewest tables that are fitted efficiently, and the most in one batch."""
        series, size = len(self.layout.labels), len(self.names)
        # Each coefficient of the VARMA form moves the z of every series.
        numbers = nobs * size * (series if isinstance(self.first, VarmaEstimator) else 1)
        most = min(max(_MOST_NUMBERS // numbers, 1), _MOST_TABLES)
        if most > _FEWEST_TABLES:
            most -= most % _FEWEST_TABLES
        return min(most, _FEWEST_TABLES), most

    def solve(
        self,
        rows: Row,
        length: ArrayLike,
        *,
        uncertainty: Uncertainty = None,
        shift: Floats | None = None,
    ) -> JointSolution:
        """Fit any number of tables, a batch at a time.

        Parameters
        ----------
        rows
            NumPy arrays: ``y`` of shape (tables, time, n), and the others of shape (tables, time).
            A NaN marks a row that a series lacks. A weight serves both steps, and S too.
        length
            How many leading rows each table has, of shape (tables,).
        uncertainty
            What to compute besides the estimates, if anything.
        shift
            What to add to each table's sample correlations to make S, of shape (tables, n, n).
        """
        count, time, series = rows.y.shape
        shifts = np.zeros((count, series, series)) if shift is None else shift
        most, parts = self.chunk_sizes(time)[1], []
        with precision(), np.errstate(all="ignore"):
            for first in range(0, count, most):
                pick = itemgetter(slice(first, first + most))
                some = jax.tree.map(pick, rows), pick(np.asarray(length))
                tables = StackedTables.read(self.layout, *some)
                parts.append(self._solve_batch(tables, pick(shifts), uncertainty))
        whole = JointSolution._make(map(np.concatenate, zip(*parts, strict=True)))
        return whole._replace(status=list(map(str, whole.status)))

    def _solve_batch(
        self, tables: StackedTables, shift: Floats, uncertainty: Uncertainty
    ) -> JointSolution:
        """Take both steps for tables that fit in memory together."""
        count, size = len(tables.y), len(self.names)
        outcomes = Outcomes(count)
        refuse_dependent(tables, tables.y, "values", outcomes)
        first = self.first.solve(tables, outcomes)
        second: SecondSteps | SeparateSteps
        arguments = tables, first, self.settings, self.held, shift, outcomes
        if self.composite or Dynamics.of(self.layout.model) not in _IN_LANES:
            second = SeparateSteps(*arguments, composite=self.composite)
        else:
            second = SecondSteps(*arguments)

        estimates = np.full((count, size), np.nan)
        later = [i for i, name in enumerate(self.names) if name not in first.params]
        estimates[:, self._places(list(first.params))] = np.transpose(list(first.params.values()))
        # Constant correlations have no names for the last two values, a and b.
        estimates[second.tables[:, None], later] = second.values[:, : len(later)]
        shape = {None: (0,), "std_err": (size,), "covariance": (size, size)}[uncertainty]
        errors = np.full((count, *shape), np.nan)
        if uncertainty and len(second.tables):
            weight = tables.weight[second.tables]
            errors[second.tables] = self._uncertainty(first, second, later, weight, uncertainty)
        log_statistics = np.empty((2, count, 0))
        if first.log_statistics:
            log_statistics = np.array(first.log_statistics())
        for array in (estimates, errors, *log_statistics):
            array[outcomes.void] = np.nan
        converged = np.array([not failed for failed in outcomes.failures])
        status = outcomes.statuses(Status.EVALUATED if self.fixed.all() else Status.CONVERGED)
        return JointSolution(estimates, converged, status, errors, *log_statistics)

    def _places(self, names: Sequence[str]) -> list[int]:
        """Return the positions of some parameters in the layout."""
        places = {name: i for i, name in enumerate(self.names)}
        return [places[name] for name in names]

    def _uncertainty(
        self,
        first: FirstSteps,
        second: SecondSteps | SeparateSteps,
        later: list[int],
        weight: Floats,
        kind: Uncertainty,
    ) -> Floats:
        """Return what ``MultiFit`` has as ``std_err`` or ``param_cov``, for ``second.tables``.

        ``later`` has the positions of the second step's parameters.
        """
        groups = first.sensitivities()
        if len(weight) < len(first.z):
            arrays = "covariance", "influence", "slopes"
            groups = [
                group._replace(**{name: getattr(group, name)[second.tables] for name in arrays})
                for group in groups
            ]
        if isinstance(second, SecondSteps):
            of_second = second_influence(second, groups)[..., : len(later)]
        else:
            of_second = second.influence(groups)
        places = [self._places(group.names) for group in groups]
        if kind == "std_err":
            variances = np.empty((len(weight), len(self.names)))
            variances[:, later] = (weight[:, None] @ of_second**2)[:, 0]
            for group, own in zip(groups, places, strict=True):
                variances[:, own] = np.diagonal(group.covariance, axis1=1, axis2=2)
            return np.sqrt(variances)

        influence = np.empty((*weight.shape, len(self.names)))
        influence[..., later] = of_second
        for group, own in zip(groups, places, strict=True):
            influence[..., own] = group.influence
        matrices = (influence * weight[..., None]).mT @ influence
        for group, own in zip(groups, places, strict=True):
            if self.covariance != "robust":
                matrices[:, own] = matrices[..., own] = np.nan
            matrices[:, np.c_[own], own] = group.covariance
        known = ~np.isnan(np.diagonal(matrices, axis1=1, axis2=2))
        return np.where(known[:, None] & known[..., None], matrices, np.nan)


def read_joint_estimator(layout: Layout, data: Panel | Row, options: FitOptions) -> JointEstimator:
    """Check the options of a multivariate fit, as the user gave them, and set up its estimator.

    ``data`` only says whether the tables will have time gaps.
    """
    require_estimable(layout)
    joint, has_dt = JointOptions.read(layout, options), data.dt is not None
    first: MarginEstimator | VarmaEstimator
    with precision():
        settings, held = second_step.read_options(layout, joint)
        if isinstance(layout.margins, MultiLogGARCH):
            first = VarmaEstimator(layout, read_varma(layout, has_dt, joint))
        elif isinstance(layout.margins, MultiLogARCH):
            first = read_equations(layout, has_dt, joint)
        elif isinstance(layout.margins, BEKK):
            first = read_bekk(layout, has_dt, joint)
        else:
            first = _read_margins(layout, has_dt, joint)
    others = list(joint.fixed), options.covariance, joint.composite
    return JointEstimator(layout, first, settings, held, *others)


def _read_margins(layout: Layout, has_dt: bool, options: JointOptions) -> MarginEstimator:
    """Set up one estimator for each set of series that share a model and its options."""
    groups = []
    for model, own, columns in margins.alike_margins(layout, options):
        with margins.errors_naming(f"y[{layout.series[columns[0]]!r}]"):
            usable = margins.usable_options(layout, model, own)
            estimator = read_estimator(model, layout.regressors, has_dt, usable)
        names = {i: [layout.name(i, name) for name in estimator.problem.names] for i in columns}
        groups.append(MarginGroup(estimator, names))
    return MarginEstimator(groups)
