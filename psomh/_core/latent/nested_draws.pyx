"""Draws from the nested proposal: theta first, and then x given theta."""

import numpy as np

from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from psomh._core.latent.batched_cholesky cimport lane_work_size, place_in_lanes
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.latent.theta_draws cimport ThetaProposal
from psomh._core.linalg cimport dot
from psomh._core.normals cimport bulk_normal
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream

cdef enum:
    # Beyond these sizes LAPACK is quicker than lanes, or the lanes' factors overflow the cache.
    WIDEST_LANE_BORDER = 64
    LARGEST_LANE_FACTOR = 100_000


def propose(
    ThetaProposal thetas not None, ConditionalNormal conditional not None, Py_ssize_t count,
    Stream stream not None, lanes=None,
):
    """Points with theta from `thetas` and x from `conditional`, and their log densities.

    Where the factorisation fails, the point is the anchor and its density is infinite. `lanes`
    says whether to factorise several at once; by default, if they are small.
    """
    cdef Py_ssize_t i, j, first, latent = conditional.latent, dim = conditional.dim
    if thetas.dim != dim - latent or not conditional.pattern.exact:
        raise ValueError("theta does not match the conditional, or its factor is not exact")
    cdef CholeskyPattern pattern = conditional.pattern
    if lanes is None:
        lanes = thetas.dim > 0 and pattern.border <= WIDEST_LANE_BORDER
        lanes = lanes and pattern.size <= LARGEST_LANE_FACTOR
    lanes = lanes and pattern.width == pattern.border
    cdef Py_ssize_t wide = WIDE if lanes else 1
    points, densities = np.empty((count + wide, dim)), np.empty(count + wide)
    cdef double[:, ::1] x = points
    cdef double[::1] out = densities, z = np.empty(wide * latent + 2 * thetas.dim)
    cdef Py_ssize_t size = lane_work_size(conditional) if lanes else conditional.state_size
    cdef double[::1] state = np.empty(size)
    cdef double[WIDE] log_dets, squares
    with nogil:
        for first from 0 <= first < count by wide:
            for i in range(wide):
                out[first + i] = thetas.draw(stream.bits, &x[first + i, 0] + latent, &z[0])
                squares[i] = 0
            bulk_normal(stream.bits, wide * latent, &z[0])
            if wide > 1:
                place_in_lanes(conditional, &x[first, 0], &z[0], log_dets, &state[0])
                for j in range(latent):
                    for i in range(WIDE):
                        squares[i] += z[j * WIDE + i] * z[j * WIDE + i]
            else:
                if thetas.dim or first == 0:
                    log_dets[0] = conditional.prepare(&x[first, 0] + latent, &state[0])
                conditional.place(&z[0], &x[first, 0], &state[0])
                squares[0] = dot(latent, &z[0], &z[0])
            for i in range(wide):
                out[first + i] += log_dets[i] - 0.5 * squares[i] - 0.91893853320467274178 * latent
                if not isfinite(log_dets[i]):
                    memcpy(&x[first + i, 0], &conditional.anchor[0], dim * sizeof(double))
                    out[first + i] = INFINITY
            stream.poll()
    return points[:count], densities[:count]
