"""The base of every result that ``save`` writes and ``load`` brings back."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

from jaxvol.io import archive
from jaxvol.results.report import Reported


class Saved(Reported):
    """A result that ``jaxvol.load`` can bring back."""

    # Subclasses by name, for a record that holds another result.
    _kinds: ClassVar[dict[str, type["Saved"]]] = {}

    def __init_subclass__(cls) -> None:
        Saved._kinds.setdefault(cls.__name__, cls)

    def save(self, path: Any) -> None:
        """Write the result, with its data, to one file. An existing file is replaced whole."""
        archive.write(archive.as_path("path", path), type(self).__name__, self._record())

    def _record(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        """The result again. ``model`` is the user's own, or None."""
        raise NotImplementedError


Result = TypeVar("Result", bound=Saved)


def record_of_result(result: Saved) -> dict[str, Any]:
    """Return what a saved file holds of a result."""
    return result._record()


def restore_result(kind: type[Result], record: dict[str, Any], model: object) -> Result:
    """Rebuild a result of this class from its record. ``model`` is the user's own, or None."""
    return kind._restore(record, model)


def nested(result: Saved) -> dict[str, Any]:
    """The record of a result within another's."""
    return {"kind": type(result).__name__, "record": result._record()}


def restore_nested(record: Mapping[str, Any], model: Any) -> Any:
    """The inverse of ``nested``."""
    return Saved._kinds[record["kind"]]._restore(record["record"], model)
