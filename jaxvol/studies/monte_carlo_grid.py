"""The function ``monte_carlo_grid``, which expands a grid into designs and runs each in turn."""

import hashlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import fields, replace
from itertools import product
from typing import Any

import numpy as np

from jaxvol.array_types import ParamsLike
from jaxvol.data import checks, named_values
from jaxvol.errors import InputError, suggest
from jaxvol.estimators.options import OPTION_NAMES
from jaxvol.filter import validation
from jaxvol.filter.process import read_rows
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.multivariate.multi_simulation import changed_params
from jaxvol.studies.checkpoint import as_folder
from jaxvol.studies.monte_carlo_results import Labels, MonteCarloGrid
from jaxvol.studies.monte_carlo_study import Study, StudyArguments, read_study
from jaxvol.studies.runner import Resources

_RESOURCE_NAMES = tuple(field.name for field in fields(Resources))
_STUDY_NAMES = tuple(field.name for field in fields(StudyArguments) if field.name != "fit_options")
# The arguments that a grid can vary. Any other key is taken for a parameter's name.
_ARGUMENT_NAMES = (*_STUDY_NAMES, *OPTION_NAMES)


def monte_carlo_grid(
    model: Model | MultivariateModel,
    params: ParamsLike,
    *,
    grid: Mapping[str, Collection[object]],
    **arguments: Any,
) -> MonteCarloGrid:
    """Run ``monte_carlo`` for every combination of some of its arguments.

    Designs with one seed share their random numbers, which sharpens comparisons between them. Every
    design is checked before the first one runs.

    Parameters
    ----------
    model : Model or multivariate model
        As in ``monte_carlo``.
    params : dict, pandas.Series or sequence of float
        As in ``monte_carlo``. The grid's values take the place of those that it varies.
    grid : dict
        For each thing to vary, a list of its values or a dict that labels them. A key is an
        argument of ``monte_carlo``, such as ``"nobs"`` or ``"model"``, or a parameter's name.
        For a multivariate model a block, such as ``"omega"`` or ``"rho"``, varies all its members.
    **arguments
        The other arguments of ``monte_carlo``. A checkpoint gets one subfolder for each design.

    Returns
    -------
    MonteCarloGrid
        The study of each design, by its labels.

    Raises
    ------
    InputError
        If the grid or any design cannot be used.

    Warns
    -----
    ConvergenceWarning
        Once for each design in which any replication fails.

    Examples
    --------
    >>> import jaxvol as jv
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.2, "beta[1]": 0.7}
    >>> grid = {"beta[1]": [0.5, 0.7]}
    >>> studies = jv.monte_carlo_grid(jv.GARCH(), params, grid=grid, nobs=500, reps=20, seed=0)
    >>> studies.statistics()["rmse"].xs("beta[1]", level="parameter").round(2).to_dict()
    {0.5: 0.21, 0.7: 0.12}
    """
    resources = Resources(
        **{name: arguments.pop(name) for name in _RESOURCE_NAMES if name in arguments}
    )
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('grid must map names to lists of values, such as {"nobs": [250, 500]}.')
    axes = {}
    for name, values in grid.items():
        if name in arguments:
            raise InputError(f"{name} is given both in grid and on its own. Keep one.")
        axes[name] = _labelled_values(name, values)

    studies = {}
    for labels in product(*axes.values()):
        cell = {name: axes[name][label] for name, label in zip(axes, labels, strict=True)}
        studies[labels] = _read_cell({"model": model, "params": params, **arguments}, cell)

    results = {}
    for labels, study in studies.items():
        folder = None
        if resources.checkpoint is not None:
            folder = as_folder(resources.checkpoint) / _subfolder_name(tuple(grid), labels)
        results[labels] = study.run(replace(resources, checkpoint=folder))
    return MonteCarloGrid(tuple(grid), results)


def _labelled_values(name: str, values: Collection[object]) -> dict[Hashable, object]:
    """Check the values of one key of the grid, and return them by label.

    In a list, a number or a string is its own label, and anything else has its name or ``repr``.
    """
    sized = hasattr(values, "__len__") and getattr(values, "shape", None) != ()
    if isinstance(values, str) or not sized or not len(values):
        raise InputError(f"grid[{name!r}] must be a list of values, or a dict that labels them.")
    if isinstance(values, Mapping):
        return dict(values)
    pairs = [(x if np.isscalar(x) else getattr(x, "__name__", repr(x)), x) for x in values]
    labelled: dict[Hashable, object] = dict(pairs)
    if len(labelled) < len(pairs):
        raise InputError(f"grid[{name!r}] has values that look alike. Label them in a dict.")
    return labelled


def _read_cell(shared: Mapping[str, object], cell: Mapping[str, object]) -> Study:
    """Check one design, made of the ``shared`` arguments and a value for each key of the grid."""
    arguments: dict[str, Any] = dict(shared)
    arguments |= {name: value for name, value in cell.items() if name in _ARGUMENT_NAMES}
    if absent := [name for name in ("nobs", "reps", "seed") if name not in arguments]:
        raise InputError(f"{absent[0]} is needed, in grid or on its own.")
    if changes := {name: value for name, value in cell.items() if name not in _ARGUMENT_NAMES}:
        true_model = arguments.get("true_model") or arguments["model"]
        if isinstance(true_model, MultivariateModel):
            data = {name: arguments.get(name) for name in ("mean_x", "variance_x")}
            regressors = read_rows(checks.integer("nobs", arguments["nobs"], 1), **data).regressors
            params = changed_params(true_model, arguments["params"], changes, regressors)
        else:
            params = _changed_params(true_model, arguments["params"], changes)
        arguments["params"] = params
    of_study = {name: arguments.pop(name) for name in _STUDY_NAMES if name in arguments}
    return read_study(StudyArguments(**of_study, fit_options=arguments))


def _changed_params(model: Model, params: Any, changes: Mapping[str, object]) -> dict[str, object]:
    """Return the true model's parameters by name, with the values that a cell gives some."""
    validation.require_model(model)
    names = model.parameter_names
    named = (
        dict(params) if hasattr(params, "keys") else named_values.by_name("params", params, names)
    )
    if unknown := [name for name in changes if name not in (*named, *names)]:
        hint = suggest(unknown[0], dict.fromkeys([*named, *_ARGUMENT_NAMES]))
        raise InputError(f"grid has the unknown key {unknown[0]!r}. {hint}")
    return {**named, **changes}


def _subfolder_name(names: tuple[str, ...], labels: Labels) -> str:
    """Name a design's checkpoint, whatever the order of the keys. It is part of the format."""
    text = str(sorted(zip(names, map(str, labels), strict=True)))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
