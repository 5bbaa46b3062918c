"""The fixed coefficients, as a term with no hyperparameters."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from psomh._core.latent.precisions import Precision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ColumnMoments, check_size
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, SparseMatrix, Term, TermPoints
from psomh.posterior import Variable
from psomh.priors import Normal, Priors, prior_for, read_distribution, saved_distribution
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

COEF = "coef"
_PRIOR_WIDTH = 2.5
"""A coefficient's default prior sd, in response scales per sd of its column, as in rstanarm."""
_SAMPLED_ROWS = 5000
"""The cross-product only conditions the coordinates, so this many rows serve as well as all."""
_ROWS_AT_ONCE = 1 << 14
"""Squares are summed in pieces, which keeps the temporary copies small."""
_MOST_PRINTED = 30


def fixed_rows(X: ArrayLike, count: int, names: Sequence[str] | None) -> TermRows:
    """A user's matrix of predictors, checked. `names` are for messages."""
    matrix = X.toarray() if hasattr(X, "toarray") else X
    if np.ndim(matrix) == 1:
        matrix = np.asanyarray(matrix)[:, None]
    return TermRows(values=validate.float_array("X", matrix, ndim=2, rows=count, columns=names))


class _Conditioning:
    """Coordinates x in which data and prior together are close to uncorrelated and unit scale.

    The coefficients of the centred predictors are `mean + root @ x`, so x has a centred prior.
    Taking the prior into account keeps the map regular when predictors are collinear.
    """

    def __init__(self, term: "FixedTerm") -> None:
        moments, size = term.moments, term.size
        self.uncentring = np.eye(size)
        if (intercept := moments.intercept) is not None:
            self.uncentring[intercept] = -moments.means / moments.means[intercept]
            self.uncentring[intercept, intercept] = 1 / moments.means[intercept]
        self.mean = np.array([prior.mean for prior in term.priors], dtype=np.float64)
        standardise = np.diag([1 / prior.sd for prior in term.priors]).reshape(size, size)
        if term.centred is None:
            self.mean, standardise = moments.centring @ self.mean, standardise @ self.uncentring
        data_root = np.diag(moments.sds) if moments.root is None else moments.root
        stacked = np.concatenate([data_root / term.response.scale, standardise])
        self.inverse_root = np.asarray(np.linalg.qr(stacked, mode="r"))
        self.root = solve_triangular(self.inverse_root, np.eye(size))
        self.prior_root = standardise @ self.root
        """Turns x into a standard normal, under the prior."""
        self.log_jacobian = -float(np.log(np.abs(self.inverse_root.diagonal())).sum())
        self.log_constant = self.log_jacobian + float(np.linalg.slogdet(standardise)[1])
        if intercept is not None:
            self.log_jacobian -= math.log(abs(moments.means[intercept]))


class FixedTerm(Term):
    """A coefficient for each of the columns `names`, with independent normal priors."""

    dense = selectable = True
    priors: list[Normal]
    centred: int | None
    """The intercept, if its prior is for the linear predictor at the means of the columns."""

    def __init__(self, names: list[str], name: str = COEF, predictor: int = 0) -> None:
        self.names, self.name, self.predictor, self.size = names, name, predictor, len(names)

    @property
    def variable(self) -> str:
        return self.name

    def variables(self) -> dict[str, Variable]:
        return {self.name: Variable({self.name.replace(COEF, "coefficient"): self.names})}

    def x_names(self) -> list[str]:
        return [f"{self.name}[{name}]" for name in self.names]

    @cached_property
    def _map(self) -> _Conditioning:
        return _Conditioning(self)

    def dense_design(self, rows: TermRows) -> DenseDesign:
        centred = self.moments.centred(rows.matrix)
        return DenseDesign(self._map.root.T @ centred.T, centred @ self._map.mean)

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        return effects @ rows.matrix.T

    def measure(self, rows: TermRows, shares: Floats) -> ColumnMoments:
        X = rows.matrix
        low, high = X.min(axis=0), X.max(axis=0)
        check_size("X", np.concatenate([low, high]))
        means = np.where(low == high, low, shares @ X)
        pieces = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(X), _ROWS_AT_ONCE)]
        variances = [shares[piece] @ np.square(X[piece] - means) for piece in pieces]
        moments = ColumnMoments(means, np.sqrt(np.sum(variances, axis=0)))
        sample = X[:: max(1, len(X) // max(_SAMPLED_ROWS, 4 * self.size))]
        return moments.with_root(moments.centred(sample), len(X) / len(sample))

    def prior_keys(self) -> dict[str, list[str]]:
        return {"coef": self.names}

    def choose_prior(self, priors: Priors) -> None:
        given, intercept = [prior_for(priors.coef, n) for n in self.names], self.moments.intercept
        self.priors = [prior or self._default_prior(j, intercept) for j, prior in enumerate(given)]
        self.centred = intercept if intercept is not None and given[intercept] is None else None

    def _default_prior(self, column: int, intercept: int | None) -> Normal:
        mean, sd = self.moments.means[column], self.moments.sds[column]
        if column == intercept:
            return Normal(self.response.location, _PRIOR_WIDTH * self.response.scale)
        if intercept is None:  # the coefficients must then carry the response's level too
            return Normal(0, _PRIOR_WIDTH * self.response.size / (math.hypot(mean, sd) or 1.0))
        return Normal(0, _PRIOR_WIDTH * self.response.scale / (sd or abs(mean) or 1.0))

    def describe_prior(self) -> dict[str, str]:
        lines = {}
        for j, label in enumerate(self.x_names()[:_MOST_PRINTED]):
            note = " at the means of the predictors" if j == self.centred and self.size > 1 else ""
            lines[label] = f"{self.priors[j]}{note}"
        if self.size > _MOST_PRINTED:
            lines[f"{self.size - _MOST_PRINTED} more coefficients"] = "Normal"
        return lines

    def log_densities_at_zero(self, optional: Ints) -> Floats:
        if self.centred in optional:
            raise NotApplicableError(
                "the default prior of the intercept depends on the other coefficients, so it "
                "cannot be left out: set its inclusion to 1, or give it a prior"
            )
        means, sds = np.array([(prior.mean, prior.sd) for prior in self.priors])[optional].T
        return -0.5 * (means / sds) ** 2 - np.log(sds * math.sqrt(2 * math.pi))

    def precision(self) -> Precision:
        return Precision()

    def matrices(self) -> Iterator[SparseMatrix]:
        (rows, columns), root = np.tril_indices(self.size), self._map.prior_root
        yield SparseMatrix(rows, columns, (root.T @ root)[rows, columns])

    def log_constant(self) -> float:
        return self._map.log_constant

    def start(self) -> TermPoints:
        """The prior means, with the intercept moved to the level of the response."""
        change = np.zeros(self.size)
        if (intercept := self.moments.intercept) is not None:
            change[intercept] = self.response.location - self._map.mean[intercept]
        return _points((self._map.inverse_root @ change)[None])

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        z = rng.standard_normal((self.size, count))
        return _points(np.asarray(np.linalg.solve(self._map.prior_root, z).T, np.float64))

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        uncentring = self._map.uncentring
        return {self.name: points.x @ (uncentring @ self._map.root).T + uncentring @ self._map.mean}

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        centred = values[self.name] @ self.moments.centring.T
        return _points((centred - self._map.mean) @ self._map.inverse_root.T)

    def log_jacobian(self, theta: Floats) -> float:
        return self._map.log_jacobian

    def saved(self, rows: TermRows) -> Saved:
        return {"names": self.names, "X": rows.values}

    def saved_prior(self) -> Saved:
        return {"coef": [saved_distribution(each) for each in self.priors], "centred": self.centred}

    def read_prior(self, saved: Saved) -> None:
        self.priors = [read_distribution(prior, Normal) for prior in saved["coef"]]
        self.centred = saved["centred"]
        if len(self.priors) != self.size or self.centred not in (None, self.moments.intercept):
            raise ValueError("the priors do not match the coefficients")


def _points(x: Floats) -> TermPoints:
    return TermPoints(x, np.empty((len(x), 0)))
