"""An independent proposal for the hyperparameters theta, which are skewed and few."""

import numpy as np

from numpy.random cimport bitgen_t

from psomh._core.t_mixture cimport TMixture
from psomh._core.stream cimport Stream

cdef double REACH = 4  # in standard deviations: a normal has 6e-5 of its mass beyond
SCORES = np.linspace(-REACH, REACH, 33)


cdef class ThetaProposal:
    """A t mixture, with each coordinate then bent by an increasing, piecewise linear map.

    Row j of `knots` is where the map sends `SCORES`; it carries straight on beyond them.
    """

    def __init__(self, TMixture mixture not None, knots):
        self.mixture, self.dim = mixture, mixture.dim
        self.knots = np.ascontiguousarray(knots, dtype=np.float64)
        if self.knots.shape != (self.dim, len(SCORES)) or not (np.diff(self.knots) > 0).all():
            raise ValueError("knots must increase, with a row for each coordinate")
        self.values, self.log_slopes = self.knots, np.log(np.diff(self.knots) / np.diff(SCORES))

    def __reduce__(self):
        return ThetaProposal, (self.mixture, self.knots)

    cdef double draw(self, bitgen_t* bits, double* theta, double* work) noexcept nogil:
        """Fill `theta` and return its log density. `work` has 2 dim doubles."""
        cdef Py_ssize_t j, piece, pieces = self.log_slopes.shape[1]
        cdef double at, density = self.mixture.draw(bits, work, work + self.dim) if self.dim else 0
        for j in range(self.dim):
            at = (work[j] + REACH) * (pieces / (2 * REACH))
            piece = <Py_ssize_t> min(at, pieces - 1.0) if at > 0 else 0
            theta[j] = self.values[j, piece] + (at - piece) * (
                self.values[j, piece + 1] - self.values[j, piece]
            )
            density -= self.log_slopes[j, piece]
        return density

    def sample(self, Py_ssize_t count, Stream stream not None):
        """Draws of theta, their log densities, and the mixture's points behind them."""
        cdef double[:, ::1] theta = np.empty((count, self.dim + 1))
        cdef double[:, ::1] work = np.empty((count, 2 * self.dim + 1))
        cdef double[::1] densities = np.empty(count)
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                densities[i] = self.draw(stream.bits, &theta[i, 0], &work[i, 0])
        return (
            np.asarray(theta)[:, :self.dim], np.asarray(densities), np.asarray(work)[:, :self.dim]
        )
