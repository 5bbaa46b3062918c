"""The coefficients in the engine's coordinates, when some of them have scale mixtures as priors."""

import copy
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from psomh._core.latent.precisions import Precision
from psomh._core.latent.shrinkage_densities import HeldPrecision
from psomh._typing import Floats, Ints, Values
from psomh.latent.rows import TermRows
from psomh.latent.scale_mixtures import ScaleMixtureTerm
from psomh.latent.term import DenseDesign, SparseMatrix, Term, TermPoints
from psomh.log_form import LogForm
from psomh.models.glmm.terms.coefficient_prior import PRIOR_WIDTH
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.posterior import Variable


def for_engine(term: Term) -> Term:
    """The term that takes this one's place in a layout."""
    return ShrunkTerm(term) if isinstance(term, FixedTerm) and term.shrinkage else term


class ShrunkTerm(ScaleMixtureTerm):
    """x is that of the `normal_part` of `fixed`, and then the others in their priors' units.

    Nothing here takes time or memory that grows faster than the number of those others.
    """

    def __init__(self, fixed: FixedTerm) -> None:
        assert fixed.shrinkage is not None
        self.fixed, self.shrinkage, self.normal_part = fixed, fixed.shrinkage, fixed.normal_part
        self.name, self.predictor = fixed.name, fixed.predictor
        self.normal_size, self.pooled = self.normal_part.size, self.shrinkage.pooled
        self.centres, self.units, self.dfs = self.shrinkage.standard_forms(
            fixed.moments, fixed.response
        )
        self.kept, self.variances = np.arange(len(self.dfs)), np.ones(len(self.dfs))
        self.size, priors = fixed.size, self.shrinkage.scale_priors()
        self._scales = {name + fixed.suffix: prior.form for name, prior in priors.items()}

    def held(self, kept: Ints, variances: Floats | None = None) -> Self:
        term = copy.copy(self)
        variances = self._wide_variances()[kept] if variances is None else variances
        # A model must have some coordinate, so a term with none gets one that no row uses.
        size = max(self.normal_size + len(kept), 1)
        vars(term).update(kept=kept, variances=variances, size=size, _scales={})
        return term

    def _wide_variances(self) -> Floats:
        """As wide as the default priors. A horseshoe's are as wide as the response."""
        moments, response, own = self.fixed.moments, self.fixed.response, self.shrinkage.shrunk
        sds = np.where(moments.sds > 0, moments.sds, np.inf)
        widths = response.scale / sds
        if (j := moments.intercept) is not None:
            far = 0 if self.shrinkage.centred else widths @ np.abs(moments.means)
            widths[j] = (response.size + far) / (self.shrinkage.centred or abs(moments.means[j]))
        widths = np.maximum((PRIOR_WIDTH * widths[own] + np.abs(self.centres)) / self.units, 1)
        widths[: self.pooled] = 1
        return widths**2

    @property
    def variable(self) -> str:
        return self.name

    def variables(self) -> dict[str, Variable]:
        return self.fixed.variables()

    def x_names(self) -> list[str]:
        names = self.fixed.x_names()
        own = [names[j] for j in (*self.shrinkage.normal, *self.shrinkage.shrunk[self.kept])]
        return own or ["no coefficient"]

    def theta_names(self) -> list[str]:
        return list(self._scales)

    def _columns(self, rows: TermRows) -> Floats:
        return self.shrinkage.columns(rows.matrix, self.fixed.moments, self.shrinkage.shrunk).T

    def shrunk_columns(self, rows: TermRows) -> Floats:
        return np.ascontiguousarray(self._columns(rows) * self.units[:, None])

    def dense_design(self, rows: TermRows) -> DenseDesign:
        normal, own = self.normal_part.dense_design(rows), self._columns(rows)
        columns = np.zeros((self.size, len(rows)))
        columns[: self.normal_size] = normal.columns
        columns[self._shrunk] = own[self.kept] * self.units[self.kept, None]
        return DenseDesign(columns, normal.offset + self.centres @ own)

    @property
    def _shrunk(self) -> slice:
        return slice(self.normal_size, self.normal_size + len(self.kept))

    def precision(self) -> Precision:
        return HeldPrecision(len(self._scales))

    def matrices(self) -> Iterator[SparseMatrix]:
        own = np.arange(self.normal_size, self.size)
        diagonal = 1 / self.variances if len(self.kept) else np.ones(len(own))
        rows, columns, values = next(self.normal_part.matrices())
        yield SparseMatrix(np.r_[rows, own], np.r_[columns, own], np.r_[values, diagonal])

    def hyperpriors(self) -> list[LogForm]:
        return list(self._scales.values())

    def log_constant(self) -> float:
        return self.normal_part.log_constant() - 0.5 * float(np.log(self.variances).sum())

    def start(self) -> TermPoints:
        """The intercept is at the level of the response, and no slope is at a horseshoe's pole."""
        theta = np.array([form.peak for form in self._scales.values()])
        own = np.zeros(len(self.dfs))
        own[: self.pooled] = math.exp(theta[0]) if len(theta) else 0
        moments, level = self.fixed.moments, self.fixed.response.location
        for k in np.flatnonzero(self.shrinkage.shrunk == moments.intercept):
            column = 1 if self.shrinkage.centred else moments.means[moments.intercept]
            own[k] = (level / column - self.centres[k]) / self.units[k]
        x = np.zeros((1, self.size))
        x[:, : self.normal_size], x[:, self._shrunk] = self.normal_part.start().x, own[self.kept]
        return TermPoints(x, theta[None])

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        shape = count, len(self.dfs)
        theta = np.reshape([form.sample(count, rng) for form in self.hyperpriors()], (-1, count)).T
        own = rng.standard_t(np.where(self.dfs, self.dfs, 1), shape)
        own[:, self.dfs == 0] = rng.laplace(size=(count, np.count_nonzero(self.dfs == 0)))
        if self.pooled:
            overall, slab = np.exp(theta).T[:, :, None]
            precisions = (overall * own[:, : self.pooled]) ** -2 + slab**-2
            own[:, : self.pooled] = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
        return TermPoints(np.hstack([self.normal_part.sample_prior(count, rng).x, own]), theta)

    def coefficients(self, x: Floats) -> Floats:
        """One for each column."""
        whole, shrunk = np.empty((len(x), self.fixed.size)), self.shrinkage.shrunk
        whole[:, self.shrinkage.normal] = self.normal_part.coefficients(x[:, : self.normal_size])
        if len(self.kept) < len(shrunk):
            whole[:, shrunk] = self.centres
        own = self.centres[self.kept] + self.units[self.kept] * x[:, self._shrunk]
        whole[:, shrunk[self.kept]] = own
        if (j := self._centred_intercept) is not None:
            level, whole[:, j] = whole[:, j].copy(), 0
            whole[:, j] = (level - whole @ self.fixed.moments.means) / self.fixed.moments.means[j]
        return whole

    @property
    def _centred_intercept(self) -> int | None:
        return self.fixed.moments.intercept if self.shrinkage.centred else None

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        scales = dict(zip(self._scales, np.exp(points.theta).T, strict=True))
        return self.fixed.reported(self.coefficients(points.x)) | scales

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        whole = np.array(self.fixed.every_coefficient(values), np.float64)
        if (j := self._centred_intercept) is not None:
            whole[:, j] = whole @ self.fixed.moments.means
        normal = self.normal_part.locate({self.name: whole[:, self.shrinkage.normal]}, rng)
        own = (whole[:, self.shrinkage.shrunk] - self.centres) / self.units
        theta = np.log([values[name] for name in self._scales]).reshape(-1, len(whole)).T
        return TermPoints(np.hstack([normal.x, own]), theta)

    def log_jacobian(self, theta: Floats) -> Floats:
        total = self.normal_part.log_jacobian(theta) + float(np.log(self.units).sum())
        if (j := self._centred_intercept) is not None:
            total -= math.log(abs(self.fixed.moments.means[j]))
        return total + self.fixed.log_reported_scale + theta.sum(axis=1)
