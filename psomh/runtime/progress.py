"""A progress bar that appears only when a run turns out to be long."""

import logging
import sys
import threading
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY_SECONDS = 1.0  # a shorter run needs no bar, and is spared the import of tqdm
_SLOW_SECONDS = 10.0  # a run that will take longer says so, and why


def _watched() -> bool:
    """Whether a person is likely to be looking: a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """`show` is a `progress=` argument: True, False, or None for long runs that are watched.

    If the run will be slow, that is said once with its `reason`: in the log, and above any bar.
    """

    def __init__(self, show: bool | None, label: str, total: int, reason: str = "") -> None:
        self._begun, self._reason = time.monotonic(), reason
        self._enabled = _watched() if show is None else show
        self._due = time.monotonic() + (0 if show else _DELAY_SECONDS)
        self._label, self._total, self._done = label, total, 0
        self._bar: tqdm | None = None
        self._lock = threading.Lock()

    def add(self, steps: int) -> None:
        """Count finished steps, from any thread."""
        if not (self._enabled or self._reason):
            return
        with self._lock:
            steps = min(steps, self._total - self._done)
            self._done += steps
            if self._bar is not None:
                self._bar.update(steps)
            elif self._enabled and time.monotonic() >= self._due:
                from tqdm import auto

                self._bar = auto.tqdm(desc=self._label, total=self._total, initial=self._done)
            if self._reason and self._done:
                self._announce_if_slow()

    def _announce_if_slow(self) -> None:
        spent = time.monotonic() - self._begun
        if spent < _DELAY_SECONDS or (seconds := spent * self._total / self._done) < _SLOW_SECONDS:
            return
        message = f"Sampling with {self._label!r} will take about {seconds:.0f} s. {self._reason}"
        self._reason = ""
        logging.getLogger("psomh").info(message)
        if self._bar is not None:
            self._bar.write(message, sys.stderr)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
