"""Turn a model into the record that a saved file holds, and back."""

import re
from dataclasses import fields, is_dataclass
from typing import Any

from jaxvol.errors import InputError
from jaxvol.models import catalogue


def model_record(model: object) -> object:
    """Return the record of a model, or of one of its arguments.

    A built-in model, mean or distribution is stored as its class's name and its arguments. Of the
    user's own code only a name is kept. A frozenset holds a multivariate model's margins by series.
    """
    if isinstance(model, tuple):
        return tuple(map(model_record, model))
    if isinstance(model, frozenset):
        return {"margins": {k: model_record(v) for k, v in sorted(model, key=lambda p: str(p[0]))}}
    if catalogue.find(name := type(model).__name__) is type(model):
        given = [f.name for f in fields(model) if f.init] if is_dataclass(model) else []
        return {"class": name, "arguments": {k: model_record(getattr(model, k)) for k in given}}
    if model is None or isinstance(model, str | int | float):
        return model
    return {"own": getattr(model, "__name__", None) or re.sub(r" at 0x\w+", "", repr(model))}


def restore_model(record: object, given: object) -> Any:
    """Invert ``model_record``, and so return a model of either kind or one of its arguments.

    ``given`` is the model that the user passed to ``load``, or None. It is returned in place of a
    rebuilt one if it matches the record, and is required if the record has the user's own code.
    """
    if given is not None:
        if not _matches(record, model_record(given)):
            remedy = "Pass that." if "'own':" in repr(record) else "Pass that, or None."
            raise InputError(f"model={given!r} is not the one that was saved. {remedy}")
        return given
    if isinstance(record, tuple):
        return tuple(restore_model(item, None) for item in record)
    if not isinstance(record, dict):
        return record
    if "own" in record:
        raise InputError(
            f"The saved model has code of your own, {record['own']}, and code is never stored. "
            "Build the model again, and pass it to load as model=."
        )
    if "margins" in record:
        return {name: restore_model(item, None) for name, item in record["margins"].items()}
    arguments = {name: restore_model(item, None) for name, item in record["arguments"].items()}
    if (kind := catalogue.find(record["class"])) is None:
        raise KeyError(record["class"])
    return kind(**arguments)


def _matches(saved: object, given: object) -> bool:
    """Tell whether two records agree, apart from arguments that a later release has added."""
    if isinstance(saved, dict) and isinstance(given, dict):
        return all(key in given and _matches(item, given[key]) for key, item in saved.items())
    if isinstance(saved, tuple) and isinstance(given, tuple) and len(saved) == len(given):
        return all(map(_matches, saved, given))
    return bool(saved == given)
