"""Turn what the user passes as ``constraints=`` into the ``Constraint`` objects of a problem.

A user's function is traced at once, so that it keeps the meaning that it had at the call.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.errors import InputError, shown, suggest
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.models.base import Model, Params
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.models.parameter import Parameter, looked_up
from jaxvol.runtime.capture import Captured
from jaxvol.runtime.devices import precision
from jaxvol.runtime.snapshot import snapshot


@dataclass(frozen=True)
class Equality:
    """An equality constraint for ``constraints=``: a function of the parameters that must be zero.

    A bare function in ``constraints=`` is an inequality, which must not be negative. ``wald_test``
    takes the same object as a restriction to test.

    Parameters
    ----------
    function : callable
        Takes a dict of the parameters by name, in the data's units, and returns a number, or an
        array of numbers that must all be zero. It may be nonlinear, and must be written with
        arithmetic and ``jax.numpy``, since it is differentiated.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> target = jv.Equality(lambda p: p["alpha[1]"] + p["beta[1]"] - 0.99)
    >>> fit = jv.fit(jv.GARCH(), returns, constraints=target)
    >>> round(float(fit.params["alpha[1]"] + fit.params["beta[1]"]), 4)
    0.99
    """

    function: Callable[[Params], object]


# What ``constraints=`` takes: one, several, or several under the user's labels.
_OneConstraint = str | Equality | Callable[[Params], object]
ConstraintsLike = _OneConstraint | Iterable[_OneConstraint] | Mapping[str, _OneConstraint]
# The shape of each parameter that a function may read, by name and in order.
_Shapes = Mapping[str, tuple[int, ...]]


def read_constraints(
    model: Model | MultivariateModel, readable: Sequence[str | Parameter], given: object
) -> tuple[Constraint, ...]:
    """Check and convert ``given``: None, one constraint, several, or a mapping from labels to them.

    Each is the name of a constraint that the model offers, a function that must not be negative, or
    an ``Equality``. ``readable`` lists the parameters that a function may read, with a scalar's
    name in place of its declaration if need be.
    """
    if given is None:
        return ()
    if isinstance(given, Mapping):
        labelled = [(str(label), item) for label, item in given.items()]
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        labelled = [(_default_label(item, i), item) for i, item in enumerate(items)]
    shapes = dict((x, ()) if isinstance(x, str) else (x.name, x.shape) for x in readable)
    return tuple(
        _from_name(model, item) if isinstance(item, str) else _from_function(label, item, shapes)
        for label, item in labelled
    )


def _default_label(item: object, position: int) -> str:
    """Return the name of a constraint's function, or its position if the function has no name."""
    name = getattr(getattr(item, "function", item), "__name__", "<lambda>")
    return f"constraints[{position}]" if name == "<lambda>" else name


def _from_name(model: Model | MultivariateModel, name: str) -> Constraint:
    """Return the constraint that the model offers under this name, or raise ``InputError``."""
    offered = model.named_constraints() if isinstance(model, Model) else {}
    if name not in offered:
        others = suggest(name, offered) if offered else "It has no named constraints."
        raise InputError(
            f"constraints={name!r} is not available for {model!r}. {others} "
            "Any other condition can be given as a function of the parameters."
        )
    return Constraint(name, offered[name])


def _from_function(label: str, item: object, shapes: _Shapes) -> Constraint:
    """Trace a user's function or ``Equality``, and raise ``InputError`` if it is no constraint."""
    names = list(shapes)
    function = item.function if isinstance(item, Equality) else item
    if not callable(function):
        raise InputError(
            f"{label} must be a name, a function of the parameters or an Equality; "
            f"got {shown(item)}."
        )

    def flat(*values: Array) -> Array:
        # What does not depend on the parameters, such as a sample variance, becomes a constant.
        with jax.ensure_compile_time_eval():
            found = function(looked_up(dict(zip(names, values, strict=True))))
        return jnp.ravel(jnp.asarray(found))

    try:
        inputs = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes.values())
        captured = Captured(flat, *inputs)
    except KeyError as error:
        raise InputError(
            f"{label} reads the unknown parameter {error}. {suggest(error.args[0], names)}"
        ) from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{label} must compute a number from a dict of parameters, with arithmetic and "
            f"jax.numpy only. It raised: {str(error).splitlines()[0]}"
        ) from error
    if captured.results[0].dtype.kind == "b":
        raise InputError(
            f"{label} returns True or False. Return a number that must not be negative: "
            "write b - a for a <= b."
        )

    formula = _UserFormula(label, snapshot(item), shapes, captured)
    return Constraint(captured.form, formula, isinstance(item, Equality), captured.numbers, label)


@dataclass(frozen=True)
class _UserFormula:
    """A user's traced function, as the ``formula`` of a ``Constraint``.

    ``item`` is a snapshot of what the user gave, and is kept only for pickling. A function that
    returns several values gets the labels ``label[0]``, ``label[1]`` and so on.
    """

    label: str
    item: object
    shapes: _Shapes
    captured: Captured

    def __call__(
        self, params: Params, numbers: Sequence[Array | float] | None = None
    ) -> dict[str, Array]:
        (values,) = self.captured(*(params[name] for name in self.shapes), numbers=numbers)
        label = self.label
        return {label if len(values) == 1 else f"{label}[{i}]": x for i, x in enumerate(values)}

    def __reduce__(self) -> tuple[object, ...]:
        # A traced program cannot travel to another process, but its function's snapshot can.
        return _captured_again, (self.label, self.item, self.shapes)


def _captured_again(label: str, item: object, shapes: _Shapes) -> Callable[..., dict[str, Array]]:
    """Rebuild a pickled ``_UserFormula`` by tracing the snapshot of its function."""
    with precision():
        return _from_function(label, item, shapes).formula


@dataclass(frozen=True, eq=False)
class LinearizedConstraint:
    """The first-order expansion at the estimate that stands for a user's constraint after loading.

    A saved file holds no code, and the standard errors need no more than this.

    Attributes
    ----------
    names, theta
        The names of the k parameters, and the estimate, of shape (k,).
    labels, values
        The labels of the constraint's m values, and those values at the estimate, of shape (m,).
    slopes
        Their gradients there, of shape (m, k).
    """

    names: list[str]
    labels: list[str]
    theta: Floats
    values: Floats
    slopes: Floats

    def __call__(self, params: Params) -> dict[str, Array]:
        params = looked_up(params)
        moves = [params[name] - at for name, at in zip(self.names, self.theta, strict=True)]
        return {
            label: value + sum(slope * move for slope, move in zip(row, moves, strict=True))
            for label, value, row in zip(self.labels, self.values, self.slopes, strict=True)
        }


def has_linearized(problem: Problem) -> bool:
    """Whether a problem was loaded from a file without the functions among its constraints."""
    return any(isinstance(x.formula, LinearizedConstraint) for x in problem.extra_constraints)
