"""A mixed model's data, row by row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.models.glmm.terms import Term
from psomh.runtime import validate


@dataclass(frozen=True)
class Rows:
    """Checked arrays with one row per observation. `y` is NaN for rows that are to be predicted."""

    y: Floats
    X: Floats
    terms: dict[str, Term]
    offset: Floats
    trials: Floats
    weights: Floats

    @classmethod
    def checked(
        cls,
        y: Floats,
        X: Any,
        terms: Mapping[str, Term],
        names: Sequence[str] | None,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
    ) -> "Rows":
        """Rows from a user's arrays; `y` has been converted already."""
        count = len(y)
        matrix = X.toarray() if hasattr(X, "toarray") else X
        if np.ndim(matrix) == 1:
            matrix = np.asanyarray(matrix)[:, None]
        for name, term in terms.items():
            if not isinstance(name, str) or not isinstance(term, Term):
                raise TypeError(
                    f"effects must map names to Grouped or Basis terms, not {name!r} to "
                    f"{type(term).__name__}"
                )
            if len(term) != count:
                raise ValueError(f"effects[{name!r}] must have {count} rows, but has {len(term)}")
        rows = cls(
            y,
            validate.float_array("X", matrix, ndim=2, rows=count, columns=names),
            dict(terms),
            _column("offset", offset, count, 0.0),
            _column("trials", trials, count, 1.0),
            _column("weights", weights, count, 1.0),
        )
        whole = (rows.trials >= 0) & (rows.trials == np.floor(rows.trials))
        validate.require("trials", rows.trials, whole, "be whole numbers, zero or more")
        validate.require("weights", rows.weights, rows.weights >= 0, "be zero or more")
        return rows

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: slice | Ints) -> "Rows":
        """Some of the rows."""
        terms = {name: term._take(rows) for name, term in self.terms.items()}
        return Rows(
            self.y[rows], self.X[rows], terms, self.offset[rows], self.trials[rows],
            self.weights[rows],
        )  # fmt: skip

    def followed_by(self, other: "Rows") -> "Rows":
        """These rows and then `other`'s, whose terms must have the same levels."""

        def join(first: object, second: object, name: str) -> Any:
            array = getattr(first, name)
            return None if array is None else np.concatenate([array, getattr(second, name)])

        terms = {
            name: term._with(*(join(term, other.terms[name], a) for a in ("codes", "values")))
            for name, term in self.terms.items()
        }
        columns = ("y", "X", "offset", "trials", "weights")
        return Rows(terms=terms, **{name: join(self, other, name) for name in columns})

    def linear_predictor(self, values: Values) -> Floats:
        """(draw, row), from draws of the coefficients and of each term's effects."""
        needed = ["coef", *(f"effect_{name}" for name in self.terms)]
        if missing := [name for name in needed if name not in values]:
            raise ValueError(f"this needs draws of {', '.join(missing)}, which keep= left out")
        eta = values["coef"] @ self.X.T + self.offset
        for name, term in self.terms.items():
            eta += term._contribution(values[f"effect_{name}"])
        return eta


def _column(name: str, value: Any, count: int, default: float) -> Floats:
    """One number per row. A single number is repeated without taking memory."""
    if isinstance(value, str):
        raise TypeError(f"{name} can name a column only in a formula model; pass an array")
    if value is None or np.ndim(value) == 0:
        single = default if value is None else validate.float_array(name, value)
        return np.broadcast_to(single, count)
    return validate.float_array(name, value, ndim=1, rows=count)
