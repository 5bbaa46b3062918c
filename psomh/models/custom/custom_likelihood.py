"""The `log_likelihood` of a `Model`, for some of the observations."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.callables import as_target
from psomh._core.custom.named_call import NamedCall
from psomh._typing import Floats, Values
from psomh.models.custom.custom_data import rows_of
from psomh.models.custom.custom_prior import DensityTerm
from psomh.models.custom.functions import Function
from psomh.posterior import lacks


@dataclass(frozen=True)
class _SomeTerms:
    """The sum of some of a function's terms."""

    call: NamedCall
    rows: slice

    def __call__(self, flat: Floats) -> Any:
        return np.reshape(self.call(flat), (*flat.shape[:-1], -1))[..., self.rows].sum(axis=-1)


class Pointwise:
    """Learns how the function treats rows by trying it at `trial`, a flat vector in one row."""

    def __init__(
        self, function: Function, gradient: Function | None, data: Values, trial: Floats
    ) -> None:
        self.function, self.gradient, self.data = function, gradient, data
        terms = np.zeros(1) if function.compiled else function.each(trial, data)
        if terms.ndim == 1:
            lacks("a log_likelihood that returns a value for each observation")
        self.count = math.prod(terms.shape)
        if data and terms.shape[1:] != (rows := len(next(iter(data.values()))),):
            raise ValueError(
                f"log_likelihood must return a value for each of the {rows} rows of data, "
                f"but returned shape {terms.shape[1:]}"
            )
        self.separable = bool(data) and self._separates(trial, terms)

    def _separates(self, trial: Floats, terms: Floats) -> bool:
        """False if a row's term needs other rows, as in a time series."""
        middle = self.count // 2
        for rows in (slice(0, 1), slice(middle, middle + 1), slice(middle, None)):
            try:
                part = self.function.each(trial, rows_of(self.data, rows))
            except Exception:  # it worked on all the rows, so it needs the others
                return False
            if part.size != terms[0, rows].size or not np.allclose(part, terms[0, rows], 1e-9, 0):
                return False
        return True

    def each(self, flat: Floats, rows: slice) -> Floats:
        """The terms, shaped (draw, row)."""
        data = rows_of(self.data, rows) if self.separable else self.data
        terms = self.function.each(flat, data).reshape(len(flat), -1)
        return (terms if self.separable else terms[:, rows]).astype(np.float64)

    def term(self, rows: slice) -> DensityTerm:
        """Their sum."""
        function = self.function
        if not self.separable:
            some = _SomeTerms(function.bound(self.data), rows)
            return DensityTerm(as_target(some, function.space.size, batch=function.batch))
        # A gradient that holds its own data would be that of every row.
        needed = {name for name in function.names if name in self.data}
        gradient = self.gradient if self.gradient and needed <= {*self.gradient.names} else None
        return DensityTerm(
            function.target(rows_of(self.data, rows), gradient, True), bool(gradient)
        )
