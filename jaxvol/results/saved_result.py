"""The base of every result that ``save`` writes and ``load`` brings back."""

from os import PathLike
from typing import Any, ClassVar, Self, TypeVar

from jaxvol.io import archive
from jaxvol.io.saved_keys import Record
from jaxvol.results.report import Reported


class Saved(Reported):
    """A result that can be saved. A subclass writes ``_record`` and ``_restore``."""

    # Subclasses by name, for a record that holds another result.
    _kinds: ClassVar[dict[str, type["Saved"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Saved._kinds.setdefault(cls.__name__, cls)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, to one file that ``jaxvol.load`` can read.

        The file holds no code and no pickle, and every later release opens it. Standard errors
        that were still pending are computed first.

        Parameters
        ----------
        path : str or path-like
            The file. One that exists is replaced whole, or not at all.
        """
        archive.write(archive.as_path("path", path), type(self).__name__, self._record())

    def _record(self) -> Record:
        """Return all that ``_restore`` needs, in values that ``io.archive`` can write."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        """Rebuild a result from its record. ``model`` is the user's own, or None."""
        raise NotImplementedError


Result = TypeVar("Result", bound=Saved)


def record_of_result(result: Saved) -> Record:
    """Return what a saved file holds of a result."""
    return result._record()


def restore_result(kind: type[Result], record: Record, model: object) -> Result:
    """Rebuild a result of this class from its record. ``model`` is the user's own, or None."""
    return kind._restore(record, model)


def nested(result: Saved) -> Record:
    """Return a result's record with the name of its class, to be stored inside another's."""
    return {"kind": type(result).__name__, "record": result._record()}


def restore_nested(record: Record, model: object) -> Any:
    """Invert ``nested``, whose caller knows the class. ``model`` is the user's own, or None."""
    return Saved._kinds[record["kind"]]._restore(record["record"], model)
