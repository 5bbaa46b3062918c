"""Models made directly from a density on unconstrained space, for tests of the mode search."""

import numpy as np

from psomh._core.callables import as_target
from psomh.posterior import Posterior
from support.models import BareModel


class Density(Posterior, BareModel):
    """`function` scores a point per row. The one variable is "x"."""

    def __init__(self, function, start, gradient=None, hessian=None):
        self.start = np.array(start, dtype=float)
        self.target = as_target(function, len(self.start), gradient=gradient, batch=True)
        self._hessian = hessian

    @property
    def names(self):
        return [f"x[{j}]" for j in range(len(self.start))]

    def record(self, points, rng=None):
        return {"x": points}

    def locate(self, values, rng):
        return values["x"]

    def hessian(self, point):
        return self._hessian and self._hessian(point)

    def posterior(self):
        return self


class Gaussian(Density):
    """Its integral is exp(`constant`)."""

    def __init__(self, mean, covariance, constant=0.0, analytic=False):
        self.mean, self.covariance = np.asarray(mean, dtype=float), covariance
        self.precision = np.linalg.inv(covariance)
        self.top = constant - 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]
        derivatives = (self.slope, self.curvature) if analytic else ()
        super().__init__(self.value, np.zeros(len(mean)), *derivatives)

    def value(self, points):
        return self.top + 0.5 * np.sum((points - self.mean) * self.slope(points), axis=1)

    def slope(self, points):
        return (self.mean - points) @ self.precision

    def curvature(self, point):
        return -self.precision


class PoissonRegression(Density):
    """Three coefficients with N(0, 10²) priors, on simulated data."""

    def __init__(self, analytic=True, intercept=1.0):
        rng = np.random.default_rng(0)
        self.design = np.column_stack([np.ones(200), rng.normal(0.5, 1, (200, 2))])
        self.counts = rng.poisson(np.exp(self.design @ [intercept, 0.5, -0.3]))
        derivatives = (self.slope, self.curvature) if analytic else ()
        super().__init__(self.value, np.zeros(3), *derivatives)

    def value(self, points, rows=slice(None), prior=0.01):
        eta = points @ self.design[rows].T
        return eta @ self.counts[rows] - np.exp(eta).sum(1) - 0.5 * prior * np.sum(points**2, 1)

    def slope(self, points, rows=slice(None), prior=0.01):
        design = self.design[rows]
        return (self.counts[rows] - np.exp(points @ design.T)) @ design - prior * points

    def curvature(self, point):
        return -(self.design.T * np.exp(self.design @ point)) @ self.design - 0.01 * np.eye(3)

    def likelihood(self, rows):
        return as_target(self.value, 3, gradient=self.slope, batch=True, args=(rows, 0.0))

    def prior(self):
        return as_target(self.value, 3, gradient=self.slope, batch=True, args=(slice(0), 0.01))

    def row_count(self):
        return len(self.counts)
