"""A progress bar that appears only when a run turns out to be long."""

import sys
import threading
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY_SECONDS = 1.0  # a shorter run needs no bar, and is spared the import of tqdm


def _watched() -> bool:
    """Whether a person is likely to be looking: a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """`show` is a `progress=` argument: True, False, or None for long runs that are watched."""

    def __init__(self, show: bool | None, label: str, total: int) -> None:
        self._enabled = _watched() if show is None else show
        self._due = time.monotonic() + (0 if show else _DELAY_SECONDS)
        self._label, self._total, self._done = label, total, 0
        self._bar: tqdm | None = None
        self._lock = threading.Lock()

    def add(self, steps: int) -> None:
        """Count finished steps, from any thread."""
        if not self._enabled:
            return
        with self._lock:
            steps = min(steps, self._total - self._done)
            self._done += steps
            if self._bar is not None:
                self._bar.update(steps)
            elif time.monotonic() >= self._due:
                from tqdm import auto

                self._bar = auto.tqdm(desc=self._label, total=self._total, initial=self._done)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
