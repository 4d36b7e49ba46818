"""Read the parameters and data of a pure function. Their values may not be known yet."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import DataLike, ParamsLike, as_operand
from jaxvol.data import named_values
from jaxvol.data.column_checks import check_realized
from jaxvol.data.panel import BESIDE, Panel, read_panel, regressors_of
from jaxvol.data.series import Row
from jaxvol.data.tables import Table, as_table
from jaxvol.errors import InputError, shown
from jaxvol.filter import validation
from jaxvol.filter.problem import Problem
from jaxvol.filter.process import panel_to_simulate
from jaxvol.models.base import Model
from jaxvol.models.parameter import Params, entries_of
from jaxvol.runtime import arrays as xp


def read_series(
    model: Model,
    y: DataLike,
    weights: DataLike | None,
    mean_x: DataLike | None,
    variance_x: DataLike | None,
    dt: DataLike | None,
    realized: DataLike | None,
    midas_x: DataLike | None,
) -> tuple[Problem, Row]:
    """Validate and align the data as ``fit`` does, and return them in arrays of shape (nobs,).

    A JAX array's values may not be known yet, so its row numbers go through the validation in its
    place, and then say which of its rows to take.
    """
    validation.require_model(model)
    table = as_table("y", _row_numbers(y)).require_readable()
    if len(table.columns) != 1:
        raise InputError(f"y has shape {table.values.shape}. Pass one series, and use jax.vmap.")
    if len(table.index) <= model.skip:
        raise InputError(
            f"y has {len(table.index)} observations; at least {model.skip + 1} are needed."
        )
    data = {"weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    data |= {"realized": realized, "midas_x": midas_x}
    panel = read_panel(table, **{name: _row_numbers(x) for name, x in data.items()})
    panel = validation.panel_for(model, panel)
    if panel.periods and panel.period:
        panel.periods.check("y", panel.period.values[model.skip :, 0], estimating=False)
    return _problem_and_rows(model, panel, data | {"y": y})


def read_design(
    model: Model,
    nobs: int,
    mean_x: DataLike | None,
    variance_x: DataLike | None,
    dt: DataLike | None,
    midas_x: DataLike | None,
) -> tuple[Problem, Row]:
    """Do as ``read_series`` for the rows of a simulation, whose ``y`` is zero."""
    validation.require_model(model)
    data = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt, "midas_x": midas_x}
    validation.refuse_unread(model, midas_x=midas_x)
    numbered = {name: _row_numbers(x) for name, x in data.items()}
    panel = panel_to_simulate(nobs, periods=model.midas_periods, **numbered)
    return _problem_and_rows(model, panel, data | {"y": None, "weights": None})


def read_params(problem: Problem, params: ParamsLike) -> Array | dict[str, Array]:
    """Check the names and shapes of the caller's parameters, which ``named`` then reads.

    A vector stays one, and an array that is given whole is never taken apart into its entries.
    """
    if isinstance(params, Array | np.ndarray) and params.shape == (len(problem.names),):
        return as_array("params", params)
    arrays, names = {}, problem.names
    if isinstance(params, Mapping):
        for parameter in problem.declared:
            if parameter.shape and parameter.name in params:
                value = as_array(f"params[{parameter.name!r}]", params[parameter.name])
                named_values.require_shape("params", parameter.name, value, parameter.shape)
                arrays[parameter.name] = value
        params = {name: value for name, value in params.items() if name not in arrays}
        names = tuple(
            x.name for x in entries_of(p for p in problem.declared if p.name not in arrays)
        )
    given = named_values.all_by_name("params", params, names)
    for name, entry in given.items():
        if np.ndim(entry) != 0 or entry is None or isinstance(entry, str):
            raise InputError(f"params[{name!r}] must be a number. Use jax.vmap for many.")
    for parameter in problem.declared:
        if parameter.name not in arrays:
            entries = [as_floats(given[entry.name]) for entry in parameter.entries()]
            arrays[parameter.name] = (
                xp.stack(entries).reshape(parameter.shape) if parameter.shape else entries[0]
            )
    return arrays


def named(problem: Problem, params: Array | dict[str, Array]) -> Params:
    """Return the result of ``read_params`` as the model receives it."""
    if isinstance(params, dict):
        return {parameter.name: params[parameter.name] for parameter in problem.declared}
    return problem.named(params)


def validity(rows: Row) -> Array | int:
    """Return 1, or NaN if a time gap is not positive, since traced gaps cannot be refused."""
    return 1 if rows.dt is None else jnp.where(rows.dt.min() > 0, 1.0, jnp.nan)


def as_array(name: str, value: object) -> Array:
    """Convert an array or nested lists of numbers, traced or not, to the caller's precision."""
    try:
        leaves = jax.tree.leaves(value)
        array = (
            jnp.asarray(value) if any(isinstance(x, Array) for x in leaves) else np.asarray(value)
        )
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be an array of numbers; got {shown(value)}.")
    return as_floats(array)


def _problem_and_rows(
    model: Model, panel: Panel, given: Mapping[str, object]
) -> tuple[Problem, Row]:
    """Put the ``given`` JAX arrays, by argument, in a panel that holds their row numbers."""
    regressors = regressors_of(panel)
    mean_x, variance_x = (_columns(getattr(panel, x), given[x]) for x in ("mean_x", "variance_x"))
    if not isinstance(given.get("midas_x"), jax.Array):
        panel.check_driver(0, np.arange(len(panel.y.index)))
    if panel.realized and not isinstance(given["realized"], jax.Array):
        check_realized(panel.realized, np.arange(len(panel.y.index)))
    beside = {name: _columns(table, given.get(name))[0] for name, table in panel.beside.items()}
    rows = Row(
        y=_columns(panel.y, given["y"])[0],
        weight=None if panel.weights is None else _columns(panel.weights, given["weights"])[0],
        mean_x=dict(zip(regressors.mean, mean_x, strict=True)),
        variance_x=dict(zip(regressors.variance, variance_x, strict=True)),
        **{name: beside.get(name) for name in BESIDE},
    )
    return validation.read_problem(model, regressors, given["dt"] is not None), rows


def _row_numbers(data: object) -> Any:
    """Replace each JAX array in an argument by its row numbers, in its shape; a scalar by 1."""
    if isinstance(data, Mapping):
        return {name: _row_numbers(column) for name, column in data.items()}
    if not isinstance(data, jax.Array):
        return data
    return np.indices(data.shape)[0] if data.ndim else 1.0


def _columns(table: Table | None, given: object) -> list[Array]:
    """Return the columns of the table that was read from ``_row_numbers(given)``.

    Each has shape (nobs,). Where it holds row numbers, those rows of the JAX array take its place.
    """
    if table is None:
        return []
    sources = list(given.values()) if isinstance(given, Mapping) else [given]
    columns = []
    for j, values in enumerate(table.values.T):
        source = sources[j if len(sources) > 1 else 0]
        if not isinstance(source, jax.Array):
            columns.append(as_floats(values))
        elif source.ndim == 0:
            columns.append(jnp.full(len(values), source, float))
        else:
            column = source if source.ndim == 1 else source[:, j]
            in_order = np.array_equal(values, np.arange(len(column)))
            columns.append((column if in_order else column[values.astype(int)]).astype(float))
    return columns


def as_floats(values: ArrayLike) -> Array:
    """Convert to the caller's precision, with NumPy where possible, since JAX would compile."""
    if isinstance(values, jax.Array):
        return jnp.asarray(values, jnp.result_type(float))
    return as_operand(np.asarray(values, jnp.result_type(float)))
