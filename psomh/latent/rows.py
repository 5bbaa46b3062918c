"""A mixed model's data, row by row."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.runtime import validate

ROW_ARGUMENTS = {"offset": 0, "trials": 1, "weights": 1}
"""The numbers that go with each row, and their values in a model that was not given them."""
CENSORING = {"left": -1, "none": 0, "right": 1, "interval": 2}
"""The codes in the addition "censoring", which are those of brms."""


@dataclass(frozen=True)
class TermRows:
    """One term's data. Rows that agree in both arrays must get the same share of the predictor."""

    codes: Ints | None = None
    """Each row's level, from 0, or a few for each row; None if the term has no levels."""
    values: Floats | None = None
    """What the effects multiply, (row, column); None for one column of ones."""
    unseen: Floats | None = None
    """Where each level lies that follows the term's own, if a code alone does not say."""

    def __len__(self) -> int:
        return len(self.matrix if self.codes is None else self.codes)

    @property
    def matrix(self) -> Floats:
        """The `values` of a term that must have them."""
        assert self.values is not None
        return self.values

    @property
    def levels(self) -> Ints:
        """The `codes` of a term that must have them."""
        assert self.codes is not None
        return self.codes

    def take(self, rows: slice | Ints) -> "TermRows":
        codes = None if self.codes is None else self.codes[rows]
        return TermRows(codes, None if self.values is None else self.values[rows], self.unseen)

    def followed_by(self, other: "TermRows") -> "TermRows":
        codes = self.codes
        if codes is None and other.codes is not None:  # a dense term's rows, before unseen levels
            codes = np.full(len(self), -1, other.codes.dtype)
        pairs = (codes, other.codes), (self.values, other.values)
        codes, values = (None if a is None else np.concatenate([a, b]) for a, b in pairs)
        return TermRows(codes, values, other.unseen)


@dataclass(frozen=True)
class Rows:
    """Checked arrays with one row per observation. `y` is NaN for rows that are to be predicted."""

    y: Floats
    """Multinomial counts are (row, category)."""
    terms: dict[str, TermRows]
    """By each term's `variable`."""
    offset: Floats
    trials: Floats
    weights: Floats
    additions: Mapping[str, Floats] = field(default_factory=dict)
    """What a formula adds to the response: "censoring" and its "upper" end, "lb", "ub" and "se"."""

    @classmethod
    def checked(
        cls, y: Floats, terms: dict[str, TermRows], additions: Mapping[str, Floats] | None = None,
        **given: ArrayLike | None,
    ) -> "Rows":  # fmt: skip
        """Rows with the `ROW_ARGUMENTS` that a user has `given`. The rest are checked already."""
        columns = {name: _column(name, given.get(name), len(y)) for name in ROW_ARGUMENTS}
        rows = cls(y, terms, **columns, additions=additions or {})
        whole = (rows.trials >= 0) & (rows.trials == np.floor(rows.trials))
        validate.require("trials", rows.trials, whole, "be whole numbers, zero or more")
        validate.require("weights", rows.weights, rows.weights >= 0, "be zero or more")
        return rows

    def __len__(self) -> int:
        return len(self.y)

    @property
    def arguments(self) -> dict[str, Floats]:
        return {"offset": self.offset, "trials": self.trials, "weights": self.weights}

    def take(self, rows: slice | Ints) -> "Rows":
        """Some of the rows."""
        terms = {name: term.take(rows) for name, term in self.terms.items()}
        columns = {k: v[rows] for k, v in self.arguments.items()}
        additions = {k: v[rows] for k, v in self.additions.items()}
        return Rows(self.y[rows], terms, **columns, additions=additions)

    def followed_by(self, other: "Rows") -> "Rows":
        """These rows and then `other`'s, whose terms must have the same levels."""
        terms = {name: term.followed_by(other.terms[name]) for name, term in self.terms.items()}
        columns = {k: np.concatenate([v, other.arguments[k]]) for k, v in self.arguments.items()}
        additions = {k: np.concatenate([v, other.additions[k]]) for k, v in self.additions.items()}
        return Rows(np.concatenate([self.y, other.y]), terms, **columns, additions=additions)


def _column(name: str, value: ArrayLike | None, count: int) -> Floats:
    """One number per row. A single number is repeated without taking memory."""
    if isinstance(value, str):
        raise TypeError(f"{name} can name a column only in a formula model; pass an array")
    if value is None or np.ndim(value) == 0:
        single = ROW_ARGUMENTS[name] if value is None else value
        return np.broadcast_to(validate.float_array(name, single), count)
    return validate.float_array(name, value, ndim=1, rows=count)
