"""Python values as strict JSON. What JSON lacks is an object with one key that starts with $."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psomh.runtime.method_table import Method

ARRAY_KINDS = "biufU"


class LoadedRecord(tuple[Any, ...]):
    """A named tuple that was read back, without its class."""

    def __new__(cls, fields: dict[str, Any]) -> "LoadedRecord":
        record = super().__new__(cls, fields.values())
        vars(record).update(fields)
        return record

    def __getnewargs__(self) -> tuple[dict[str, Any]]:
        return (self._asdict(),)

    def _asdict(self) -> dict[str, Any]:
        return dict(vars(self))


def encode(value: Any, store: Callable[[NDArray[Any]], str]) -> Any:
    """`value` for `json.dumps`. Each array is replaced by the name that `store` gives it."""
    match value:
        case np.bool_() | np.integer() | np.str_():
            return value.item()
        case None | bool() | int() | str():
            return value
        case float() | np.floating():
            return float(value) if math.isfinite(value) else {"$float": str(float(value))}
        case np.ndarray() if value.dtype.kind in ARRAY_KINDS:
            return {"$array": store(value)}
        case list():
            return [encode(item, store) for item in value]
        case tuple() if hasattr(value, "_asdict"):
            return {"$record": encode(value._asdict(), store)}
        case tuple():
            return {"$tuple": encode(list(value), store)}
        case Mapping() if all(isinstance(key, str) and key[:1] != "$" for key in value):
            return {key: encode(item, store) for key, item in value.items()}
        case Mapping():
            return {"$pairs": encode([list(pair) for pair in value.items()], store)}
        case Method():
            return {"$method": encode([value.name, value.settings], store)}
    return repr(value)  # such as a function among a method's settings


def decode(entries: dict[str, Any], fetch: Callable[[str], NDArray[Any]]) -> Any:
    """The inverse of `encode` for one JSON object, whose entries are decoded already."""
    if len(entries) != 1:
        return entries
    readers: dict[str, Callable[[Any], Any]] = {
        "$float": float,
        "$array": fetch,
        "$record": LoadedRecord,
        "$tuple": tuple,
        "$pairs": dict,
        "$method": lambda parts: Method(parts[0], **parts[1]),
    }
    [(key, content)] = entries.items()
    return readers[key](content) if key.startswith("$") else entries
