"""The fixed coefficients, as a term with no hyperparameters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from psomh.models.glmm.terms.coefficient_prior import (
    CoefficientPrior,
    coefficient_prior,
    given_priors,
)
from psomh.models.glmm.terms.column_space import ColumnSpace
from psomh.models.glmm.terms.shrinkage import GLOBAL, SLAB, Shrinkage
from psomh.posterior import Variable
from psomh.priors import Normal, Priors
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
    """A coefficient for each of the columns `names`, with a normal prior.

    If it has `shrinkage`, then `prior` is that of its `normal_part`, and a `ShrunkTerm` takes its
    place in a layout.
    """

    dense = selectable = True
    prior: CoefficientPrior
    shrinkage: Shrinkage | None = None
    log_reported_scale = 0.0
    """The log Jacobian of `reported`."""

    multiplies_values = True

    def __init__(self, names: list[str], name: str = COEF, predictor: int = 0) -> None:
        self.names, self.name, self.predictor, self.size = names, name, predictor, len(names)

    @property
    def variable(self) -> str:
        return self.name

    def variables(self) -> dict[str, Variable]:
        own = Variable({f"coefficient{self.suffix}": self._reported_names})
        scales = (GLOBAL, SLAB) if self.shrinkage and self.shrinkage.pooled else ()
        return {self.name: own} | {name + self.suffix: Variable({}) for name in scales}

    @property
    def _reported_names(self) -> list[str]:
        return self.names

    @property
    def normal_part(self) -> "FixedTerm":
        """The coefficients that have normal priors, as a term."""
        return self._normal_part if self.shrinkage else self

    @cached_property
    def _normal_part(self) -> "FixedTerm":
        return _NormalPart(self)

    def centred_columns(self, X: Floats) -> Floats:
        """Of its rows' `matrix`."""
        return self.moments.centred(X)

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
        centred = self.centred_columns(rows.matrix)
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
        given, centred = given_priors(priors, self.names, self.moments.intercept)
        self.shrinkage = Shrinkage.chosen(given, centred, self.moments.count)
        part = self.normal_part
        normal = [prior for prior in given if isinstance(prior, Normal | None)]
        self.prior = part.prior = coefficient_prior(
            normal, centred, part.moments, part.space, part.response
        )

    def stated_prior(self, column: int) -> str:
        """One coefficient's marginal prior, in words."""
        if (shrinkage := self.shrinkage) is None:
            prior, centred = str(self.prior.marginals[column]), self.prior.centred is not None
        else:
            normal = int(np.searchsorted(shrinkage.normal, column))
            prior = str(shrinkage.priors[column] or self.prior.marginals[normal])
            centred = shrinkage.centred
        centred &= column == self.moments.intercept and self.size > 1
        return prior + " at the means of the predictors" * centred

    def describe_prior(self) -> dict[str, str]:
        labels = self.x_names()[:_MOST_PRINTED]
        lines = {label: self.stated_prior(j) for j, label in enumerate(labels)}
        if self.size > _MOST_PRINTED:
            others = self.shrinkage.priors[_MOST_PRINTED:] if self.shrinkage else [None]
            kinds = dict.fromkeys(type(prior or Normal()).__name__ for prior in others)
            lines[f"{self.size - _MOST_PRINTED} more coefficients"] = " or ".join(kinds)
        for name, prior in (self.shrinkage.scale_priors() if self.shrinkage else {}).items():
            lines |= prior.described(name + self.suffix)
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
        return self.reported(self.coefficients(points.x))

    def reported(self, coefficients: Floats) -> Values:
        """The variables that hold `coefficients`, which has one for each column."""
        return {self.name: coefficients}

    def every_coefficient(self, values: Values) -> Floats:
        """The inverse of `reported`."""
        return values[self.name]

    def coefficients(self, x: Floats) -> Floats:
        """One for each column."""
        uncentring = self._map.uncentring
        return x @ (uncentring @ self._map.root).T + uncentring @ self._map.mean

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        centred = self.every_coefficient(values) @ self.moments.centring.T
        return _points((centred - self._map.mean) @ self._map.inverse_root.T)

    def log_jacobian(self, theta: Floats) -> float:
        return self._map.log_jacobian + self.log_reported_scale

    def saved(self, rows: TermRows) -> Saved:
        return {"names": self.names, "X": rows.values}

    def saved_prior(self) -> Saved:
        more = {"shrinkage": self.shrinkage.saved()} if self.shrinkage else {}
        return {**self.prior.saved(), **more}

    def read_prior(self, saved: Saved) -> None:
        entry = saved.get("shrinkage")
        self.shrinkage = None if entry is None else Shrinkage.read(entry, self.moments)
        self.prior = self.normal_part.prior = CoefficientPrior.read(saved, self.normal_part.moments)


class _NormalPart(FixedTerm):
    """The coefficients of `whole` that have no shrinkage. It takes the rows of `whole`."""

    def __init__(self, whole: FixedTerm) -> None:
        assert whole.shrinkage is not None
        self._shrinkage, self._whole_moments = whole.shrinkage, whole.moments
        names = [whole.names[j] for j in whole.shrinkage.normal]
        super().__init__(names, whole.name, whole.predictor)
        self.moments, self.response = whole.shrinkage.normal_moments(whole.moments), whole.response
        if whole.moments.intercept is not None and self.moments.intercept is None:
            self.response = replace(whole.response, location=0.0)
        if hasattr(whole, "prior"):  # unless that is still to be chosen
            self.prior = whole.prior

    def centred_columns(self, X: Floats) -> Floats:
        own = self._shrinkage.columns(X, self._whole_moments, self._shrinkage.normal)
        return self.moments.centred(own)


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

    @property
    def _reported_names(self) -> list[str]:
        return [name for j, name in enumerate(self.names) if j != self._intercept]

    def x_names(self) -> list[str]:
        names = super().x_names()
        names[self._intercept] = "minus the cutpoints' weighted mean"
        return names

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        return effects @ np.delete(rows.matrix, self._intercept, axis=1).T

    def reported(self, coefficients: Floats) -> Values:
        j = self._intercept
        level = coefficients[:, j] * self.moments.means[j]
        return {self.name: np.delete(coefficients, j, axis=1), LEVEL: level}

    def every_coefficient(self, values: Values) -> Floats:
        j = self._intercept
        return np.insert(values[self.name], j, values[LEVEL] / self.moments.means[j], axis=1)

    @property
    def log_reported_scale(self) -> float:  # type: ignore[override]
        return math.log(abs(self.moments.means[self._intercept]))


def _points(x: Floats) -> TermPoints:
    return TermPoints(x, np.empty((len(x), 0)))
