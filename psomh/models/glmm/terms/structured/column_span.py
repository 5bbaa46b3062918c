"""Keeps a term's unpenalised part from repeating what its predictor already has."""

from collections.abc import Callable

import numpy as np

from psomh._typing import Floats
from psomh.runtime.forks import cached_property

_NEW = 1e-6
"""A column that keeps less than this share of its length outside a span is in it."""


class ColumnSpan:
    """Starts as the span of a constant and the `fixed` columns, which are made only if needed."""

    def __init__(self, fixed: Callable[[], Floats]) -> None:
        self._fixed = fixed

    @cached_property
    def _columns(self) -> Floats:
        """Centred, and of unit length."""
        centred = (fixed := self._fixed()) - fixed.mean(axis=0)
        return centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(np.float64).tiny)

    @cached_property
    def _basis(self) -> list[Floats]:
        rows, width = (fixed := self._columns).shape
        basis = [np.full((rows, 1), rows**-0.5)]
        if 0 < 2 * width < rows:  # more columns would span nearly anything, and rely on their prior
            axes, lengths, _ = np.linalg.svd(fixed, False)
            basis.append(axes[:, lengths > _NEW])
        return basis

    def admits(self, column: Floats) -> bool:
        """Whether it is outside the span, which then takes it in."""
        left = column - column.mean()
        if (np.abs(left @ self._columns) > (1 - _NEW) * np.linalg.norm(left)).any():
            return False
        for part in self._basis:
            left = left - part @ (part.T @ left)
        if is_new := bool((length := np.linalg.norm(left)) > _NEW * np.linalg.norm(column)):
            self._basis.append(left[:, None] / length)
        return is_new
