"""Static arguments whose numbers and names are data, so that they share one compiled program."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
from jax import Array

Tree = TypeVar("Tree")


class Split(NamedTuple):
    """A static argument, taken apart.

    Attributes:
        template: What is left, equal for all arguments that can share a program.
        numbers: The numbers that were taken out, which the program gets as an input.
        names: What the template calls each name that was taken out. Keys of dicts in the other
            arguments are changed to these, and those in the result are changed back.
    """

    template: "Templated"
    numbers: tuple[float, ...]
    names: Mapping[str, str]


class Templated(ABC):
    """A static argument that can be taken apart into a template, numbers and names."""

    @property
    @abstractmethod
    def split(self) -> Split:
        """The parts."""

    @abstractmethod
    def filled(self, numbers: Sequence[Array]) -> Self:
        """A template with these traced numbers in the places that ``split`` emptied."""


def renamed(tree: Tree, names: Mapping[str, str]) -> Tree:
    """A pytree with these keys changed in all its dicts."""

    def rename(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return {names.get(key, key): renamed(value, names) for key, value in node.items()}

    if not names:
        return tree
    changed: Tree = jax.tree.map(rename, tree, is_leaf=lambda node: type(node) is dict)
    return changed
