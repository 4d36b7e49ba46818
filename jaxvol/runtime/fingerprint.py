"""The record by which a snapshot recognises a user's code that has not changed."""

import hashlib
from dataclasses import dataclass, field

from jaxvol.runtime.ownership import Names, Ownership, package_of

# Code that uses one of these may read what lies outside the process, which cannot be copied.
_OUTSIDE_MODULES = {"os", "posix", "nt", "sys", "io", "_io", "time", "random", "pathlib"}
_OUTSIDE_NAMES = {"open", "load", "loadtxt", "genfromtxt", "read_csv"}


@dataclass
class Fingerprint:
    """Everything that one deep copy met, in order. It is valid in this process only.

    Attributes
    ----------
    parts : list
        The values, bytecode, digests and identities that were met. Copies with equal parts behave
        alike, unless one of the flags below is set.
    reads_outside : bool
        Whether the code may depend on something that the parts leave out, such as a file, the
        clock, or a variable whose name it computes. Such a snapshot is never reused.
    has_uncopied_code : bool
        Whether a user's class with methods had to be shared with the original, not copied.
    """

    parts: list[object] = field(default_factory=list)
    reads_outside: bool = False
    has_uncopied_code: bool = False

    def add(self, part: object) -> None:
        """Record a hashable value that is compared by equality."""
        self.parts.append(part)

    def add_bytes(self, content: bytes) -> None:
        """Record an array's or a pickle's bytes by their digest, which takes less memory."""
        self.parts.append(hashlib.sha256(content).digest())

    def add_identity(self, value: object) -> None:
        """Record an object by its ``id``, which is unique as long as the snapshot holds it."""
        self.parts.append(("same", id(value)))

    def check_module(self, module: str) -> None:
        """Set ``reads_outside`` if this module gives access to files, the clock or the like."""
        self.reads_outside |= package_of(module) in _OUTSIDE_MODULES

    def check_names(self, names: Names, ownership: Ownership) -> None:
        """Set ``reads_outside`` if a function's code may read a file or import uncopied code."""
        self.reads_outside |= not _OUTSIDE_NAMES.isdisjoint(names.attributes) or any(
            ownership.is_users(module) or module in _OUTSIDE_MODULES for module in names.imports
        )
