"""State that threads share, in forms that survive a fork.

A forked child has only the thread that forked. A lock that any other thread held stays locked in
the child for ever, and whatever that thread was about to undo is never undone.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """As from Python 3.12 on: without the lock that all instances of a class share.

        Two threads may compute a value at once. Both get the one that was stored first.
        """

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class ProcessLock:
    """A lock for an object that outlives a call. Each process has its own, which starts free."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.Lock] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._by_process.setdefault(os.getpid(), threading.Lock()):
            yield


class SharedSetting:
    """A change to the whole process, which lasts for as long as any thread holds it.

    Make one only at the top level of a module, since it is never freed.

    Args:
        apply: Makes the change, and returns a function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], None]]) -> None:
        self._apply, self._lock = apply, threading.Lock()
        self._holders: list[int] = []  # a thread's identifier for each `held` block that it is in
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire,
                after_in_parent=self._lock.release,
                after_in_child=self._forget_other_threads,
            )

    @contextmanager
    def held(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._lock:
            if not self._holders:
                self._undo = self._apply()
            self._holders.append(thread)
        try:
            yield
        finally:
            with self._lock:
                self._holders.remove(thread)
                if not self._holders:
                    self._undo()

    def _forget_other_threads(self) -> None:
        self._lock.release()
        applied = bool(self._holders)
        self._holders = [each for each in self._holders if each == threading.get_ident()]
        if applied and not self._holders:
            self._undo()
