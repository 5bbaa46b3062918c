"""Chain states as bytes, for checkpoints and for other processes.

A state may refer to parts of its sampler, such as the model's data or a user's function. Those
are written as paths from the sampler, so they are neither copied nor required to pickle.
"""

import io
import pickle
from collections import deque
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from psomh.runtime.forks import cached_property

_PLAIN = (str, bytes, int, float, type(None), type, ModuleType, np.generic, np.dtype, slice, range)
_LONGEST_CONTAINER = 1000  # a longer list or dict holds data, and is not worth searching
# All that a state may be built from, besides the package's own classes.
_FOREIGN = {
    "builtins": {"slice", "range", "complex", "bytearray"},
    "collections": {"deque"},
    "numpy": {"ndarray", "dtype"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
}


def _in_package(module: object) -> bool:
    return str(module).startswith("psomh.")


def _parts(value: object) -> Iterator[tuple[object, object]]:
    """What a container or one of the package's objects holds, by index or name."""
    if isinstance(value, list | tuple | dict):
        if len(value) <= _LONGEST_CONTAINER:
            yield from value.items() if isinstance(value, dict) else enumerate(value)
    elif _in_package(type(value).__module__):
        if hasattr(value, "__dict__"):
            yield from list(vars(value).items())
        elif type(value).__reduce__ is not object.__reduce__:
            yield from enumerate(value.__reduce__()[1])


def _shared_objects(root: object) -> dict[str, object]:
    """Everything that `root` holds, by its shortest path."""
    found: dict[str, object] = {"": root}
    seen, waiting = {id(root)}, deque([""])
    while waiting:
        path = waiting.popleft()
        for key, part in _parts(found[path]):
            if not isinstance(part, _PLAIN) and id(part) not in seen:
                seen.add(id(part))
                found[f"{path}/{key}"] = part
                waiting.append(f"{path}/{key}")
    return found


class StatePickler:
    """Writes and reads values that may refer to `root`, or to anything that it holds."""

    def __init__(self, root: object, shared: dict[str, object] | None = None) -> None:
        self.root, self._shared = root, shared or _shared_objects(root)
        self._paths = {id(value): path for path, value in self._shared.items()}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return StatePickler, (self.root, self._shared)  # the objects have new ids elsewhere

    def dumps(self, value: object) -> bytes:
        paths, buffer = self._paths, io.BytesIO()

        class Writer(pickle.Pickler):
            def persistent_id(self, item: object) -> str | None:
                return paths.get(id(item))

        Writer(buffer, protocol=5).dump(value)
        return buffer.getvalue()

    def loads(self, data: bytes) -> Any:
        """Rebuilds only arrays and the package's own classes, so it calls no foreign function."""
        shared = self._shared

        class Reader(pickle.Unpickler):
            def persistent_load(self, path: str) -> object:
                return shared[path]

            def find_class(self, module: str, name: str) -> object:
                if name in _FOREIGN.get(module, ()):
                    return super().find_class(module, name)
                if _in_package(module) and "." not in name and "__" not in module:
                    found = super().find_class(module, name)
                    if _in_package(found.__module__) and not isinstance(found, FunctionType):
                        return found
                raise pickle.UnpicklingError(f"{module}.{name} is not part of a chain's state")

        return Reader(io.BytesIO(data)).load()


def without_cache(value: object) -> dict[str, object]:
    """An object's attributes, less those that a `cached_property` would compute again."""
    return {
        name: item
        for name, item in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }
