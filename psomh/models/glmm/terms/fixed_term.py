"""The fixed coefficients, as a term with no hyperparameters."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from psomh._core.latent.precisions import Precision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ColumnMoments, check_size
from psomh.latent.family import LEVEL
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, NormalSlab, SparseMatrix, Term, TermPoints
from psomh.models.glmm.terms.coefficient_prior import CoefficientPrior, coefficient_prior
from psomh.models.glmm.terms.column_space import ColumnSpace
from psomh.posterior import Variable
from psomh.priors import Priors
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property

COEF = "coef"
_MOST_PRINTED = 30
_INVOLVED = 1e-5
"""A column with less than this share of a combination is in it only by rounding."""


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
        self.mean, standardise = term.prior.means, term.prior.whitener
        if term.prior.centred is None:
            self.mean, standardise = moments.centring @ self.mean, standardise @ self.uncentring
        data_root = np.diag(moments.sds) if moments.root is None else moments.root
        data_root = data_root * math.sqrt(moments.count or 1)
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
    """A coefficient for each of the columns `names`, with a normal prior."""

    dense = selectable = True
    prior: CoefficientPrior

    multiplies_values = True

    def __init__(self, names: list[str], name: str = COEF, predictor: int = 0) -> None:
        self.names, self.name, self.predictor, self.size = names, name, predictor, len(names)

    @property
    def variable(self) -> str:
        return self.name

    def variables(self) -> dict[str, Variable]:
        return {self.name: Variable({f"coefficient{self.suffix}": self.names})}

    @property
    def suffix(self) -> str:
        return self.name.removeprefix(COEF)

    def x_names(self) -> list[str]:
        return [f"{self.name}[{name}]" for name in self.names]

    @cached_property
    def _map(self) -> _Conditioning:
        return _Conditioning(self)

    @cached_property
    def space(self) -> ColumnSpace:
        return ColumnSpace(self.moments)

    def involved_in(self, combinations: Floats) -> list[str]:
        """The coefficients that change along these combinations of the centred columns."""
        lengths = np.linalg.norm(combinations.T * self.space.sizes, axis=1)
        shares = np.abs(self._map.uncentring @ combinations / lengths).max(axis=1, initial=0)
        return list(compress(self.x_names(), shares * self.space.sizes > _INVOLVED))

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
        # Far from zero, a mean's rounding could hide that two centred columns are the same.
        for j in np.flatnonzero((low < high) & (high - low < np.abs(means))):
            means[j] += shares @ (X[:, j] - means[j])
        return ColumnMoments.of(X, shares, means)

    def prior_keys(self) -> dict[str, list[str]]:
        keys = [name + self.suffix for name in self.names]
        return {
            "coef": keys,
            "slopes": [k for j, k in enumerate(keys) if j != self.moments.intercept],
        }

    def choose_prior(self, priors: Priors) -> None:
        self.prior = coefficient_prior(priors, self.names, self.moments, self.space, self.response)

    def stated_prior(self, column: int) -> str:
        """One coefficient's marginal prior, in words."""
        centred = column == self.prior.centred and self.size > 1
        return f"{self.prior.marginals[column]}{' at the means of the predictors' * centred}"

    def describe_prior(self) -> dict[str, str]:
        labels = self.x_names()[:_MOST_PRINTED]
        lines = {label: self.stated_prior(j) for j, label in enumerate(labels)}
        if self.size > _MOST_PRINTED:
            lines[f"{self.size - _MOST_PRINTED} more coefficients"] = "Normal"
        if self.prior.joint is not None:
            lines[self.name] = "jointly normal, with these marginals: the defaults are Zellner's"
        return lines

    def slab(self, optional: Ints) -> NormalSlab:
        if self.prior.centred in optional:
            raise NotApplicableError(
                "the default prior of the intercept depends on the other coefficients, so it "
                "cannot be left out: set its inclusion to 1, or give it a prior"
            )
        prior = self.prior
        joint = None if prior.joint is None else prior.correlations()[np.ix_(optional, optional)]
        return NormalSlab(prior.means[optional], prior.sds[optional], joint)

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
        return {self.name: self.coefficients(points.x)}

    def coefficients(self, x: Floats) -> Floats:
        """One for each column."""
        uncentring = self._map.uncentring
        return x @ (uncentring @ self._map.root).T + uncentring @ self._map.mean

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        centred = values[self.name] @ self.moments.centring.T
        return _points((centred - self._map.mean) @ self._map.inverse_root.T)

    def log_jacobian(self, theta: Floats) -> float:
        return self._map.log_jacobian

    def saved(self, rows: TermRows) -> Saved:
        return {"names": self.names, "X": rows.values}

    def saved_prior(self) -> Saved:
        return self.prior.saved()

    def read_prior(self, saved: Saved) -> None:
        self.prior = CoefficientPrior.read(saved, self.moments)


class SlopesTerm(FixedTerm):
    """Coefficients whose intercept the family absorbs. It is handed over as `LEVEL`."""

    selectable = False

    @cached_property
    def _intercept(self) -> int:
        if self.moments.intercept is None:
            raise ValueError(
                "the cutpoints take the place of the intercept, so the formula must keep it: "
                "leave out the 0 + or the - 1"
            )
        return self.moments.intercept

    def choose_prior(self, priors: Priors) -> None:
        super().choose_prior(priors)
        self.variables()  # which refuses a model without an intercept

    def variables(self) -> dict[str, Variable]:
        slopes = [name for j, name in enumerate(self.names) if j != self._intercept]
        return {self.name: Variable({"coefficient": slopes})}

    def x_names(self) -> list[str]:
        names = super().x_names()
        names[self._intercept] = "minus the cutpoints' weighted mean"
        return names

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        return effects @ np.delete(rows.matrix, self._intercept, axis=1).T

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        whole, j = self.coefficients(points.x), self._intercept
        return {self.name: np.delete(whole, j, axis=1), LEVEL: whole[:, j] * self.moments.means[j]}

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        j = self._intercept
        whole = np.insert(values[self.name], j, values[LEVEL] / self.moments.means[j], axis=1)
        return super().locate({self.name: whole}, rng)

    def log_jacobian(self, theta: Floats) -> float:
        return super().log_jacobian(theta) + math.log(abs(self.moments.means[self._intercept]))


def _points(x: Floats) -> TermPoints:
    return TermPoints(x, np.empty((len(x), 0)))
