"""Build a model from its name on the command line, as in "gjr(2,1,1)" or "garchmidas(period=W)"."""

import ast
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, cast

import jaxvol as jv
from jaxvol.cli.arguments import ModelDetails
from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.models import catalogue
from jaxvol.models.multivariate import MultivariateModel

_MODELS: dict[str, Any] = {
    kind.__name__.lower().replace("garchdiffusion", "diffusion"): kind
    for kind in catalogue.univariate()
}
_JOINT_MODELS = {"ccc": jv.CCC, "dcc": jv.DCC, "bekk": jv.BEKK}
_WORDS = {"true": True, "false": False, "none": None}


def read_model(name: str | None, options: ModelDetails) -> jv.Model | MultivariateModel:
    """Build the model that ``name``, ``--dist`` and ``--mean`` describe."""
    text = name or "garch"
    call = _parsed("--model", text)
    word = checks.choice("--model", _name_of(call), [*_MODELS, *_JOINT_MODELS])
    if word not in _JOINT_MODELS:
        return _of_one_series(call, text, options)
    # The first argument is BEKK's kind, or else names the margins, which take the other flags.
    own = call.args.pop(0) if call.args else None
    if word == "bekk":
        kind = [] if own is None else [_value(own, text)]
        return _with_details(_built(call, text, *kind, among=_JOINT_MODELS), options)
    if isinstance(own, ast.Constant):
        raise InputError(f"--model {word} takes a model first, as {word}(garch); got {text!r}.")
    margins = _as_call("--model", own or ast.Name("garch"), text)
    return _built(call, text, _of_one_series(margins, text, options), among=_JOINT_MODELS)


def _of_one_series(call: ast.Call, text: str, options: ModelDetails) -> jv.Model:
    """Build a univariate model from its part of the ``text``."""
    if _name_of(call) != "markovswitching":
        return _with_details(_built(call, text), options)
    # A first argument that is no number names the regimes' model, which takes the other flags.
    own = call.args.pop(0) if call.args and not isinstance(call.args[0], ast.Constant) else None
    regime = jv.GARCH() if own is None else _built(_as_call("--model", own, text), text)
    if not (isinstance(own, ast.Call) and any(x.arg == "mean" for x in own.keywords)):
        options = replace(options, mean=options.mean or "zero")
    regime = _with_details(regime, options)
    return _built(call, text, regime)


def _built(
    call: ast.Call, text: str, *first: object, among: Mapping[str, Any] = _MODELS
) -> jv.Model:
    """Call a model's class with the orders and options in its brackets, after any ``first``."""
    word = checks.choice("--model", _name_of(call), among)
    kind, orders = among[word], _orders("--model", call, text)
    places = [f.name for f in fields(kind) if f.init and not f.kw_only and type(f.default) is int]
    places = [name for name in places if name != "truncation"]
    keywords: dict[str, object] = {str(x.arg): _value(x.value, text) for x in call.keywords}
    if kind is jv.HARCH and len(orders) > 1:
        keywords["lags"] = orders
    elif orders:
        places = ["lags"] if kind in (jv.LogARCH, jv.HARCH) else places[:3]
        if len(orders) != len(places) or keywords.keys() & places:
            wanted = f"the orders ({', '.join(places)})" if places else "no orders"
            raise InputError(f"--model {word} takes {wanted}; got {text!r}.")
        keywords |= zip(places, orders, strict=True)
    known = [f.name for f in fields(kind)[len(first) :] if f.init]
    for key in keywords:
        checks.choice(f"An option of --model {word}", key, known)
    return cast("jv.Model", kind(*first, **keywords))


def _with_details(model: Any, options: ModelDetails) -> jv.Model:
    """Give a model the mean and the distribution that the flags name."""
    if options.mean is not None:
        call = _parsed("--mean", options.mean)
        word, orders = _name_of(call), _orders("--mean", call, options.mean)
        sizes = {"constant": 0, "zero": 0, "ar": 1, "arma": 2}
        if len(orders) != sizes[checks.choice("--mean", word, sizes)] or call.keywords:
            raise InputError(f"--mean is constant, zero, ar(p) or arma(p,q); got {options.mean!r}.")
        model = replace(model, mean=jv.ARMA(*orders[:2]) if orders else word)  # type: ignore[arg-type]
    if options.dist is not None:
        if not any(f.name == "dist" and f.init for f in fields(model)):
            raise InputError(f"--dist has no effect on {model!r}, which has its own. Leave it out.")
        model = replace(model, dist=options.dist.lower())
    return cast("jv.Model", model)


def _parsed(flag: str, text: str) -> ast.Call:
    """Parse a name with any brackets. Hyphens within a name are dropped, and nothing is run."""
    try:
        node = ast.parse(re.sub(r"(?<=[A-Za-z])-(?=[A-Za-z])", "", text.strip()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        node = ast.Constant(None)
    return _as_call(flag, node, text)


def _as_call(flag: str, node: ast.expr, text: str) -> ast.Call:
    """Return a name that is called, or a bare name as one that is called with nothing."""
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        raise InputError(f"{flag} must be a name, with any orders in brackets; got {text!r}.")
    return call


def _name_of(call: ast.Call) -> str:
    return cast(ast.Name, call.func).id.lower()


def _orders(flag: str, call: ast.Call, text: str) -> list[int]:
    """Return the whole numbers that stand first in the brackets."""
    try:
        return [int(ast.unparse(node)) for node in call.args]
    except ValueError:
        raise InputError(
            f"The orders in {flag} must be numbers with commas between them; got {text!r}."
        ) from None


def _value(node: ast.expr, text: str) -> object:
    """Return an option's value: a number, a text with or without quotes, true, false or none."""
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id.lower(), node.id)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(
            f"An option in --model must be a word or a number; got {text!r}."
        ) from None
