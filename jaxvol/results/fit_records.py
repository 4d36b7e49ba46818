"""Turn fits and their parts into the records that saved files hold, and back.

A record is a dict of what ``io.archive`` can write. Users' files hold these records, so a key's
name and meaning can change only with the format.
"""

import jax
import numpy as np

from jaxvol.array_types import Floats
from jaxvol.data.panel import Panel, regressors_of
from jaxvol.data.tables import Table
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch, SeriesFacts
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.methods import estimator_for
from jaxvol.filter import likelihood
from jaxvol.filter.constraints import LinearizedConstraint, read_constraints
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.io import saved_keys
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.results.model_records import model_record, restore_model
from jaxvol.runtime.devices import precision
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.snapshot import snapshot
from jaxvol.solver.settings import SEARCHES, Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status

# A file holds these keys only for a model that reads such data.
_OPTIONAL_TABLES = ("realized", "midas_x")


def table_record(table: Table | None) -> Record | None:
    """Return the record of a table's numbers and labels, or None for no table."""
    if table is None:
        return None
    record = saved_keys.TABLE.record(table)
    return record | {"values": np.asarray(table.values, float), "faults": dict(table.faults)}


def panel_record(panel: Panel) -> Record:
    """Return the record of a call's data: the returns, weights, regressors and the rest."""
    tables = saved_keys.PANEL_TABLES.record(panel)
    tables |= {name: table for name in _OPTIONAL_TABLES if (table := getattr(panel, name))}
    return {key: table_record(table) for key, table in tables.items()} | {"drop": panel.drop}


def restore_panel(record: Record, model: object = None) -> Panel:
    """Invert ``panel_record``. The panel gets any periods of the model that it was for."""
    stored = saved_keys.PANEL_TABLES.arguments(record)
    stored |= {name: record.get(name) for name in _OPTIONAL_TABLES}
    tables = {
        name: table and Table(**saved_keys.TABLE.arguments(table)) for name, table in stored.items()
    }
    periods = getattr(model, "midas_periods", None)
    return Panel(**tables, drop=record["drop"], is_private=True, periods=periods)


def settings_record(settings: Settings) -> Record:
    """Return the record of the solver's settings, with the kind of search stored by name."""
    record = {name: np.asarray(x) for name, x in saved_keys.SETTINGS.record(settings).items()}
    return record | {"search": SEARCHES[int(settings.search)]}


def restore_settings(record: Record) -> Settings:
    """Invert ``settings_record``."""
    search = np.int32(SEARCHES.index(record["search"]))
    return Settings(**saved_keys.SETTINGS.arguments({**record, "search": search}))


def batch_record(batch: Batch, params: Floats) -> Record:
    """Return the record of a model with its options and data.

    ``params`` holds estimates, of shape (n, k). A user's code is never stored, so such a
    constraint is linearised at the first finite row, and such a model leaves a ``_probe``.
    """
    problem = batch.problem
    estimates = params[np.isfinite(params).all(axis=1)]
    theta = estimates[0] if len(estimates) else np.zeros(params.shape[1])
    return {
        "model": model_record(problem.model),
        "names": list(problem.names),
        "method": problem.method,
        "covariance": batch.estimator.covariance,
        "settings": settings_record(batch.estimator.settings),
        "constraints": [_constraint_record(problem, c, theta) for c in problem.extra_constraints],
        "data": panel_record(batch.panel),
        "probe": None if is_built_in(problem.model) else _probe(batch, params),
    }


def restore_batch(record: Record, given: object) -> Batch:
    """Invert ``batch_record``, and refuse a model that is not the one that was saved.

    ``given`` is the user's own model, or None. An optax solver gives way to the default one.
    """
    given_model, names = restore_model(record["model"], given), record["names"]
    model, panel = snapshot(given_model), restore_panel(record["data"], given_model)
    constraints = tuple(_restore_constraint(model, names, item) for item in record["constraints"])
    problem = Problem(model, regressors_of(panel), constraints, None, record["method"])
    if list(problem.names) != names:
        raise InputError(
            f"model has the parameters {list(problem.names)}; the saved one had {names}."
        )
    settings = restore_settings(record["settings"])
    batch = Batch(estimator_for(problem, settings, record["covariance"], given_model), panel)
    if probe := record.get("probe"):
        now = _loglik(batch, probe["column"], probe["params"])
        if not np.isclose(now, probe["loglik"], rtol=1e-7, atol=1e-6):
            raise InputError(
                f"model={model!r} has changed since the result was saved: its log-likelihood at "
                f"the estimates is {now:.4f}, and was {probe['loglik']:.4f}. Restore its code and "
                "the variables that it reads."
            )
    return batch


def _probe(batch: Batch, params: Floats) -> Record | None:
    """Return a log-likelihood by which ``load`` can tell whether a user's model is unchanged.

    The record also says which column and which row of ``params``, of shape (n, k), gave it. It is
    None if none of the first few estimates gives a stable value.
    """
    for row in np.flatnonzero(np.isfinite(params).all(axis=1))[:8].tolist():
        column = batch.panel.y.column_for(row)
        # A chaotic filter would give another value on another machine.
        value, nearby = (_loglik(batch, column, params[row] * x) for x in (1, 1 + 1e-13))
        if abs(value - nearby) < 1e-8:
            return {"column": column, "params": params[row], "loglik": value}
    return None


def _loglik(batch: Batch, column: int, theta: Floats) -> float:
    """Return the log-likelihood of one of a batch's series at ``theta``, of shape (k,)."""
    one = batch.single(column)
    series = one.pad(range(1), 1, one.single_plan.capacity).series
    with precision():
        return float(likelihood.logliks_on_host(batch.problem, series, [theta])[0])


def state_record(state: FittedState) -> Record:
    """Return the record of a fit's model, options, data and solution, without its covariances."""
    solution, facts = state.solution, state.facts
    outcome = saved_keys.SOLUTION.record(solution) | saved_keys.SERIES_FACTS.record(facts)
    # A status is stored by its name, and a fault only for the series that has one.
    codes, outcome["status"] = np.unique(solution.status, return_inverse=True)
    outcome["statuses"] = [Status(code).name for code in codes]
    outcome["fault"] = {i: facts.fault[i] for i in np.flatnonzero(facts.fault != "").tolist()}
    return {"batch": batch_record(state.batch, solution.theta), "outcome": outcome}


def restore_state(record: Record, given: object, covariances: Floats) -> FittedState:
    """Invert ``state_record``.

    ``given`` is the user's own model, or None, and ``covariances`` has shape (n, k, k).
    """
    outcome = dict(record["outcome"])
    codes = np.array([Status[name] for name in outcome["statuses"]], np.int32)
    outcome["status"] = codes[outcome["status"]]
    faults = [outcome["fault"].get(i, "") for i in range(len(outcome["status"]))]
    outcome["fault"] = np.array(faults, object)
    solution = Solution(**saved_keys.SOLUTION.arguments(outcome))
    facts = SeriesFacts(**saved_keys.SERIES_FACTS.arguments(outcome))
    return FittedState(restore_batch(record["batch"], given), solution, facts, covariances)


def _constraint_record(problem: Problem, constraint: Constraint, theta: Floats) -> str | Record:
    """Return a named constraint's name, or the values and slopes at ``theta`` of any other."""
    if isinstance(constraint.key, str):
        return constraint.key
    with precision():
        values = constraint.function(problem.named(jax.numpy.asarray(theta)))
        slopes = jax.jacfwd(lambda x: list(constraint.function(problem.named(x)).values()))(theta)
    tangent = {"labels": list(values), "theta": theta, "slopes": np.array(slopes)}
    tangent["values"] = np.array(list(values.values()), float)
    return {"equality": constraint.equality, "tangent": tangent}


def _restore_constraint(model: Model, names: list[str], record: str | Record) -> Constraint:
    """Invert ``_constraint_record``. ``names`` are those of the parameters."""
    if isinstance(record, str):
        return read_constraints(model, names, record)[0]
    linearized = LinearizedConstraint(names, **record["tangent"])
    return Constraint(object(), linearized, record["equality"])
