"""Describes a function, class or attribute, and tells whether a later one can stand in for it."""

import builtins
import inspect
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

import psomh

_POSITIONAL = ("positional_only", "positional_or_keyword")
_VARIADIC = ("var_positional", "var_keyword")
_TYPES = {
    "bool": bool | np.bool_,
    "number": Real,
    "text": str,
    "array": np.ndarray,
    "table": pd.DataFrame,
    "mapping": Mapping,
    "list": list,
    "tuple": tuple,
    "sequence": Sequence,
    "object": object,
}


def describe(thing):
    """An exception's public bases, a callable's parameters, or else the type of a value."""
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__[1:-1] if _public(base)]}
    if callable(thing):
        return {"class": inspect.isclass(thing), "parameters": _parameters(thing)}
    return {"type": next(name for name, kind in _TYPES.items() if isinstance(thing, kind))}


def _public(cls):
    return any(getattr(home, cls.__name__, None) is cls for home in (builtins, psomh))


def _parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name.lower()}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(old, thing):
    """Each way in which `thing` could fail a program written for what `old` describes."""
    if "type" in old:
        if not isinstance(thing, _TYPES[old["type"]]):
            yield f"is no longer of type {old['type']}"
    elif "bases" in old:
        bases = describe(thing).get("bases", [])
        yield from (f"is no longer a {base}" for base in old["bases"] if base not in bases)
    elif not callable(thing):
        yield "can no longer be called"
    else:
        if old["class"] and not inspect.isclass(thing):
            yield "is no longer a class"
        yield from _parameter_breaks(old["parameters"], _parameters(thing))


def _parameter_breaks(old, new):
    """`**options` may give way to named parameters: the recorded calls use each such option."""
    before, after = ([p["name"] for p in ps if p["kind"] in _POSITIONAL] for ps in (old, new))
    star, star_now = (any(p["kind"] == "var_positional" for p in ps) for ps in (old, new))
    if (after if star else after[: len(before)]) != before:
        yield f"took {before} by position, and now takes {after}"
    if star and not star_now:
        yield "has lost its *arguments"
    old, new = ({p["name"]: p for p in ps if p["kind"] not in _VARIADIC} for ps in (old, new))
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"has lost the parameter {name}"
        elif now["kind"] != was["kind"]:
            yield f"has changed {name} from {was['kind']} to {now['kind']}"
        elif "default" in was and not _same_default(was["default"], now.get("default")):
            yield f"has changed the default of {name} from {was['default']} to {now.get('default')}"
    for name, now in new.items():
        if name not in old and "default" not in now:
            yield f"has a new required parameter {name}"


def _same_default(old, new):
    """Both are reprs. 1 and 1.0 are the same."""
    return new is not None and old.removesuffix(".0") == new.removesuffix(".0")
