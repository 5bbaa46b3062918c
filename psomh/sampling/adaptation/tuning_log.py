"""The course of a chain's tuning through warm-up, for `fit.stats["adaptation"]`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from psomh._typing import Values

_SIZES = ("step_size", "scale", "covariance", "temperatures")
"""The statistics that say how far a move reaches. Those of a block have its name after them."""
_MOST_ENTRIES = 100
"""Enough for a plot. An entry can cost a product of matrices, so a long warm-up skips some."""


@dataclass
class TuningLog:
    """Each entry has the geometric mean of each size, and the mean change in its elements' logs."""

    iterations: int = 0
    entries: list[dict[str, float]] = field(default_factory=list)
    last_logs: Values = field(default_factory=dict)

    def note(self, iterations: int, warmup: int, summary: Callable[[], Values]) -> None:
        """Count a stretch of warm-up, and add an entry from the chain's `summary` if one is due."""
        self.iterations += iterations
        if self.iterations * _MOST_ENTRIES < len(self.entries) * warmup:
            return
        entry: dict[str, float] = {"iteration": self.iterations}
        for name, value in summary().items():
            if (stem := name.partition("[")[0]) in _SIZES:
                with np.errstate(all="ignore"):
                    logs = np.log(np.sqrt(value.diagonal()) if stem == "covariance" else value)
                    change = np.abs(logs - self.last_logs.get(name, math.nan)).mean()
                    entry |= {name: np.exp(logs.mean()), f"{name} change": change}
                self.last_logs[name] = logs
        self.entries.append(entry)


def course_of_tuning(logs: Sequence[TuningLog]) -> Values:
    """A table of every chain's entries, or nothing if no size was ever changed."""
    rows = [{"chain": k, **entry} for k, log in enumerate(logs) for entry in log.entries]
    table = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
    changed = any((table[name] > 0).any() for name in table if name.endswith(" change"))
    return table if changed else {}
