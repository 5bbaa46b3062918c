"""The normal approximation from which a sweep's updates are built. It only makes proposals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from psomh._core.collapsed.sweep import matrix_weights
from psomh._core.composite_targets import ProductTarget
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats
from psomh.latent.quadratic import Quadratic
from psomh.numerics.finite_differences import changes
from psomh.numerics.newton import inverse_root
from psomh.sampling.latent.collapsed.working_model import WorkingModel, WorkingTerm

_SLICE_WIDTH = 7.0
"""In standard deviations. A slice step then takes about three densities, and seldom falls short."""
_AVERAGED_POINTS = 32
"""Their mean curvature is right to a few percent, even in a row whose predictor is unsure."""
_PARAMETER_STEP = 1e-4
"""For differences of the gradient, in the parameters' logarithms."""


@dataclass(frozen=True)
class Anchor:
    """A central `point` of a working model, a quadratic for each row, and theta's `covariance`."""

    model: WorkingModel
    point: Floats
    covariance: Floats
    likelihood: RowLikelihood
    value: float
    score: Floats
    curvature: Floats
    """As in `RowDerivatives`. For a quadratic family, these three are for a residual sd of 1."""

    @classmethod
    def of_quadratic(cls, model: WorkingModel, fitted: Quadratic) -> "Anchor":
        point = model.point_from(model.whole, fitted.point)
        covariance, rows = fitted.root @ fitted.root.T, fitted.expansion.by_row
        if model.family.quadratic:
            return cls.of_draws(model, point[None], covariance)
        assert rows is not None
        rows = rows.take(model.order)
        return cls(model, point, covariance, model.likelihood(point), 0, rows.score, rows.curvature)

    @classmethod
    def of_draws(cls, model: WorkingModel, points: Floats, covariance: Floats) -> "Anchor":
        """The mean of some draws, with the rows' derivatives averaged over them."""
        if not model.family.quadratic:
            points = points[:: -(-len(points) // _AVERAGED_POINTS)]
        centre = points.mean(axis=0)
        likelihood = model.likelihood(centre)
        if model.family.quadratic:
            value, score, curvature = likelihood.family.at_base(np.zeros(1))
            return cls(model, centre, covariance, likelihood, value.sum(), score, curvature)
        node = np.ones((1, len(model.family.predictors)))
        score, curvature = np.zeros((2, 1))
        for point in points:
            shift = model.predictors(point - centre)
            rows = likelihood.family.averaged(
                point[model.parameters], shift, node, np.ones(1), True
            )
            score, curvature = score + rows.score, curvature + rows.curvature
        count = len(points)
        return cls(model, centre, covariance, likelihood, 0, score / count, curvature / count)

    @property
    def noise_scale(self) -> float:
        """The factor that takes `curvature` to the point's own residual sd."""
        return (
            float(np.exp(-2 * self.point[self.model.theta][-1]))
            if self.model.has_residual_sd
            else 1.0
        )

    @property
    def sds(self) -> Floats:
        """Of theta."""
        return np.sqrt(self.covariance.diagonal())

    def weights(self, point: Floats | None = None) -> Floats:
        """Of all the prior's matrices, here or at another `point`."""
        return matrix_weights(self.model.prior, self.point if point is None else point)

    def prior(self, term: WorkingTerm, point: Floats | None = None) -> sparse.csr_array:
        """One term's precision, here or at another `point`."""
        pairs = zip(self.weights(point)[term.matrices], term.symmetric_matrices, strict=True)
        return sum(weight * matrix for weight, matrix in pairs)

    def gram(self, first: WorkingTerm, second: WorkingTerm) -> sparse.csr_array:
        """The rows' `curvature` in the coordinates of two terms."""
        if self.model.family.quadratic and (first, second) in self.model.grams:
            return self.model.grams[first, second]
        by_row = sparse.diags_array(self.curvature[first.predictor, second.predictor])
        gram = sparse.csr_array(first.columns.T @ (by_row @ second.columns))
        if self.model.family.quadratic:
            self.model.grams[first, second] = gram
        return gram

    def parameter_root(self) -> Floats | None:
        """A root of the covariance of the family's parameters given x, if they have a peak here."""
        own = self.model.parameters
        steps = _PARAMETER_STEP * np.eye(own.stop - own.start, own.stop, own.start)
        joint = ProductTarget(self.likelihood, self.model.prior)
        slopes = changes(lambda point: joint.gradient(point)[1][own], self.point[: own.stop], steps)
        root, definite = inverse_root(-(slopes + slopes.T) / (2 * _PARAMETER_STEP))
        return np.ascontiguousarray(root) if definite else None

    def axes(self, coordinates: list[int]) -> Floats:
        """Uncorrelated directions in some coordinates of theta, for `Update.slice_theta`."""
        axes = np.zeros((len(coordinates), self.model.thetas))
        block = self.covariance[np.ix_(coordinates, coordinates)]
        axes[:, coordinates] = _SLICE_WIDTH * np.linalg.cholesky(block).T
        return axes
