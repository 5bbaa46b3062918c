"""Facts that a user should hear, although nothing need be wrong. They are logged, not warned of."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str], object]

# At the level of a warning, Python prints a record even where logging has not been set up.
_listener: ContextVar[Listener | None] = ContextVar(
    "listener", default=logging.getLogger("psomh").warning
)


def notify(message: str) -> None:
    if listener := _listener.get():
        listener(message)


def anyone_listening() -> bool:
    return _listener.get() is not None


@contextmanager
def notices_to(listener: Listener | None) -> Iterator[None]:
    """Send this thread's notices elsewhere, or nowhere while work that gave them is repeated."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
