"""Static arguments whose numbers and names are data, so that they share one compiled program."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
from jax import Array

Tree = TypeVar("Tree")


class Split(NamedTuple):
    """A static argument, taken apart into a template and the data that fill it.

    Attributes
    ----------
    template : Templated
        The argument without its numbers and names. It is equal for all arguments that can share a
        program.
    numbers : tuple of float
        The numbers that were taken out, which the program gets as an input.
    names : mapping of str to str
        What the template calls each name that was taken out. Keys of dicts in the other arguments
        are changed to these, and those in the result are changed back.
    """

    template: "Templated"
    numbers: tuple[float, ...]
    names: Mapping[str, str]


class Templated(ABC):
    """A static argument that can be taken apart into a template, numbers and names."""

    @property
    @abstractmethod
    def split(self) -> Split:
        """This argument's template, with the numbers and names that were taken out of it."""

    @abstractmethod
    def filled(self, numbers: Sequence[Array]) -> Self:
        """Return this template with traced scalars in the places of ``split.numbers``, in order."""


def renamed(tree: Tree, names: Mapping[str, str]) -> Tree:
    """Return a pytree in which every dict has its keys changed by ``names``, from old to new."""

    def rename(node: object) -> object:
        if type(node) is not dict:
            return node
        return {names.get(key, key): renamed(value, names) for key, value in node.items()}

    if not names:
        return tree
    changed: Tree = jax.tree.map(rename, tree, is_leaf=lambda node: type(node) is dict)
    return changed
