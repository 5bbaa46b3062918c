"""CMA-ES, which learns the covariance of its steps, and so follows a rotated valley."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, fmod, sqrt
from libc.string cimport memcpy, memset

from psomh._core.linalg cimport add_scaled, cholesky, dot, multiply
from psomh._core.stream cimport fill_normal
from psomh._core.swarm.search_population cimport SearchPopulation

cdef double ROUNDING = 1e-14  # a smaller relative spread of costs, or step, is no more than noise
cdef double HOPELESS = 1e-3  # a spread of costs, as a share of the gap that is left to close
cdef double DIVERGED = 1e100  # a step that is on its way to overflow


cdef inline double reflect(double x, double low, double high) noexcept nogil:
    """Fold the line into [low, high]. Whatever cannot be folded, such as NaN, becomes `low`."""
    if low <= x <= high:
        return x
    cdef double width = high - low
    cdef double beyond = fmod(low - x if x < low else x - high, 2 * width)
    if beyond > width:
        beyond = 2 * width - beyond
    x = low + beyond if x < low else high - beyond
    return x if low <= x <= high else low


cdef class CmaEs(SearchPopulation):
    """CMA-ES with negative weights, and a Cholesky factor in place of the symmetric root.

    A point is `mean + scale * sigma * L z`, reflected into the bounds, with L L' the covariance.
    It has converged when its costs no longer differ, or when their spread is so small that it
    cannot hope to reach `rival`, the best cost found before it.
    """

    cdef double sigma, rival, mass, path_rate, sigma_rate, damping, rank_one, rank_many, decay
    cdef Py_ssize_t parents, refresh
    cdef double[::1] mean, scale, weights, path, sigma_path
    cdef double[:, ::1] covariance, factor, normals, steps, weighted
    cdef Py_ssize_t[::1] order

    def __init__(self, Py_ssize_t size, mean, scale, lower, upper, double rival, record, stream):
        SearchPopulation.__init__(self, size, lower, upper, record, stream)
        self.mean = np.broadcast_to(mean, self.dim).copy()
        self.scale = np.broadcast_to(scale, self.dim).copy()
        self.sigma, self.rival = 1, rival
        self.path, self.sigma_path = np.zeros((2, self.dim))
        self.covariance, self.factor = np.eye(self.dim), np.eye(self.dim)
        self.normals, self.steps, self.weighted = np.empty((3, size, self.dim))
        self.order = np.arange(size, dtype=np.intp)
        self.choose_rates()

    cdef choose_rates(self):
        """The standard settings, which depend only on the dimension and the population size."""
        cdef double n = self.dim
        raw = np.log((self.size + 1) / 2) - np.log(np.arange(1, self.size + 1))
        self.parents = self.size // 2
        good, bad = raw[:self.parents], raw[self.parents:]
        cdef double mass = good.sum() ** 2 / (good @ good)
        self.mass = mass
        self.sigma_rate = (mass + 2) / (n + mass + 3)
        self.damping = 1 + self.sigma_rate + 2 * max(0.0, sqrt((mass - 1) / (n + 1)) - 1)
        self.path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        self.rank_one = 2 / ((n + 1.3) ** 2 + mass)
        self.rank_many = min(
            1 - self.rank_one, 2 * (mass + 1 / mass - 1.75) / ((n + 2) ** 2 + mass)
        )
        cdef double learning = self.rank_one + self.rank_many
        cdef double negative = min(
            learning / self.rank_many,
            1 + 2 * bad.sum() ** 2 / (bad @ bad) / (mass + 2),
            (1 - learning) / (n * self.rank_many),  # keeps the covariance positive definite
        )
        self.weights = np.concatenate([good / good.sum(), -negative * bad / bad.sum()])
        self.decay = 1 - learning + self.rank_many * negative
        self.refresh = 1 + int(1 / (10 * n * learning))

    cdef void propose(self) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.dim
        fill_normal(self.stream.bits, self.size * n, &self.normals[0, 0])
        multiply(
            False, True, self.size, n, n, 1.0, &self.normals[0, 0], n, &self.factor[0, 0], n, 0.0,
            &self.steps[0, 0], n,
        )
        for i in range(self.size):
            for j in range(n):
                self.positions[i, j] = reflect(
                    self.mean[j] + self.scale[j] * self.sigma * self.steps[i, j],
                    self.lower[j], self.upper[j],
                )

    cdef void absorb(self) noexcept nogil:
        self.rank()
        self.move_mean()
        self.learn_covariance()
        self.tuning = self.sigma
        if self.record.batches % self.refresh == 0:
            self.refactor()
        cdef double best = self.costs[self.order[0]]
        cdef double spread = self.costs[self.order[self.parents]] - best
        if best == INFINITY or spread <= max(ROUNDING * fabs(best), HOPELESS * (best - self.rival)):
            self.converged = True

    cdef void rank(self) noexcept nogil:
        """Shell sort of `order` by cost."""
        cdef Py_ssize_t i, k, moving, gap = self.size
        while gap > 1:
            gap = gap // 3 + 1
            for i in range(gap, self.size):
                moving, k = self.order[i], i
                while k >= gap and self.costs[self.order[k - gap]] > self.costs[moving]:
                    self.order[k] = self.order[k - gap]
                    k -= gap
                self.order[k] = moving

    cdef void move_mean(self) noexcept nogil:
        """Move to the weighted parents, extend both paths, and adapt sigma."""
        cdef Py_ssize_t j, k, n = self.dim
        cdef double step, whitened, c = self.path_rate, s = self.sigma_rate
        # While sigma is far too small, the path says nothing about the shape.
        cdef bint steady = dot(n, &self.sigma_path[0], &self.sigma_path[0]) < 2.0 * n + 4
        for j in range(n):
            step = whitened = 0
            for k in range(self.parents):
                step += self.weights[k] * self.steps[self.order[k], j]
                whitened += self.weights[k] * self.normals[self.order[k], j]
            self.mean[j] += self.scale[j] * self.sigma * step
            self.path[j] = (1 - c) * self.path[j] + steady * sqrt(c * (2 - c) * self.mass) * step
            self.sigma_path[j] *= 1 - s
            self.sigma_path[j] += sqrt(s * (2 - s) * self.mass) * whitened
        cdef double length = sqrt(dot(n, &self.sigma_path[0], &self.sigma_path[0]))
        cdef double expected = sqrt(<double> n) * (1 - 0.25 / n + 1 / (21.0 * n * n))
        self.sigma *= exp(min(1.0, s / self.damping * (length / expected - 1)))

    cdef void learn_covariance(self) noexcept nogil:
        cdef Py_ssize_t i, j, k, n = self.dim
        cdef double weight
        for k in range(self.size):
            i, weight = self.order[k], self.weights[k]
            if weight < 0:
                weight *= n / dot(n, &self.normals[i, 0], &self.normals[i, 0])
            for j in range(n):
                self.weighted[i, j] = weight * self.steps[i, j]
        multiply(
            True, False, n, n, self.size, self.rank_many, &self.weighted[0, 0], n,
            &self.steps[0, 0], n, self.decay, &self.covariance[0, 0], n,
        )
        for j in range(n):
            add_scaled(n, self.rank_one * self.path[j], &self.path[0], &self.covariance[j, 0])

    cdef void refactor(self) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        cdef double widest = 0
        memcpy(&self.factor[0, 0], &self.covariance[0, 0], n * n * sizeof(double))
        self.converged = not cholesky(n, &self.factor[0, 0])
        for j in range(n):
            memset(&self.factor[j, j] + 1, 0, (n - 1 - j) * sizeof(double))
            widest = max(widest, self.covariance[j, j])
        if not ROUNDING < self.sigma * sqrt(widest) < DIVERGED:
            self.converged = True
