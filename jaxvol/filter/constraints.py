"""The user's constraints, from what ``constraints=`` accepts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.errors import InputError, shown, suggest
from jaxvol.filter.problem import Constraint
from jaxvol.models.base import Model, Params
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.runtime.capture import Captured
from jaxvol.runtime.devices import precision
from jaxvol.runtime.snapshot import snapshot


@dataclass(frozen=True)
class Equality:
    """For ``constraints=``: a function of the named parameters that must be zero.

    Example:
        ``jv.Equality(lambda p: p["alpha[1]"] + p["beta[1]"] - 0.99)``
    """

    function: Callable[[Params], object]


# What ``constraints=`` takes: one, several, or several under the user's labels.
_OneConstraint = str | Equality | Callable[[Params], object]
ConstraintsLike = _OneConstraint | Iterable[_OneConstraint] | Mapping[str, _OneConstraint]


def read_constraints(
    model: Model | MultivariateModel, names: Sequence[str], given: object
) -> tuple[Constraint, ...]:
    """One constraint, a sequence of them, or a mapping from labels to them."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        labelled = [(str(label), item) for label, item in given.items()]
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        labelled = [(_default_label(item, i), item) for i, item in enumerate(items)]
    return tuple(
        _from_name(model, item) if isinstance(item, str) else _from_function(label, item, names)
        for label, item in labelled
    )


def _default_label(item: object, position: int) -> str:
    name = getattr(getattr(item, "function", item), "__name__", "<lambda>")
    return f"constraints[{position}]" if name == "<lambda>" else name


def _from_name(model: Model | MultivariateModel, name: str) -> Constraint:
    offered = model.named_constraints() if isinstance(model, Model) else {}
    if name not in offered:
        others = suggest(name, offered) if offered else "It has no named constraints."
        raise InputError(
            f"constraints={name!r} is not available for {model!r}. {others} "
            "Any other condition can be given as a function of the parameters."
        )
    return Constraint(name, offered[name])


def _from_function(label: str, item: object, names: Sequence[str]) -> Constraint:
    function = item.function if isinstance(item, Equality) else item
    if not callable(function):
        raise InputError(
            f"{label} must be a name, a function of the parameters or an Equality; "
            f"got {shown(item)}."
        )

    def flat(*values: Array) -> Array:
        # What does not depend on the parameters, such as a sample variance, becomes a constant.
        with jax.ensure_compile_time_eval():
            found = function(dict(zip(names, values, strict=True)))
        return jnp.ravel(jnp.asarray(found))

    try:
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        captured = Captured(flat, *[scalar] * len(names))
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

    formula = _UserFormula(label, snapshot(item), names, captured)
    return Constraint(captured.form, formula, isinstance(item, Equality), captured.numbers, label)


@dataclass(frozen=True)
class _UserFormula:
    label: str
    item: object
    names: Sequence[str]
    captured: Captured

    def __call__(
        self, params: Params, numbers: Sequence[Array | float] | None = None
    ) -> dict[str, Array]:
        (values,) = self.captured(*(params[name] for name in self.names), numbers=numbers)
        label = self.label
        return {label if len(values) == 1 else f"{label}[{i}]": x for i, x in enumerate(values)}

    def __reduce__(self) -> tuple[object, ...]:
        # A traced program cannot travel to another process, but its function's snapshot can.
        return _captured_again, (self.label, self.item, self.names)


def _captured_again(
    label: str, item: object, names: Sequence[str]
) -> Callable[..., dict[str, Array]]:
    with precision():
        return _from_function(label, item, names).formula


@dataclass(frozen=True, eq=False)
class LinearizedConstraint:
    """What is left of a user's constraint in a loaded result: its tangent at the estimate."""

    names: list[str]
    labels: list[str]
    theta: Floats
    values: Floats
    slopes: Floats

    def __call__(self, params: Params) -> dict[str, Array]:
        moves = [params[name] - at for name, at in zip(self.names, self.theta, strict=True)]
        return {
            label: value + sum(slope * move for slope, move in zip(row, moves, strict=True))
            for label, value, row in zip(self.labels, self.values, self.slopes, strict=True)
        }
