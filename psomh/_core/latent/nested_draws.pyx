"""Draws from the nested proposal: theta first, and then x given theta."""

import numpy as np

from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from psomh._core.latent.batched_normal cimport BatchedNormal
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.theta_draws cimport ThetaProposal
from psomh._core.linalg cimport dot
from psomh._core.normals cimport bulk_normal
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream


def propose(
    ThetaProposal thetas not None, ConditionalNormal conditional not None, Py_ssize_t count,
    Stream stream not None, BatchedNormal batched=None,
):
    """Points with theta from `thetas` and x from `conditional`, and their log densities."""
    theta, densities, _ = thetas.sample(count, stream)
    points, given_theta = draw_effects(theta, conditional, stream, batched)
    return points, densities + given_theta


def draw_effects(
    theta, ConditionalNormal conditional not None, Stream stream not None,
    BatchedNormal batched=None,
):
    """A point for each row of `theta`, with x from `conditional`, and the log density of that x.

    Where the factorisation fails, the point is the anchor and its density is infinite. It is
    quicker with the conditional's `batched` form.
    """
    cdef Py_ssize_t i, j, first, size, count = len(theta)
    cdef Py_ssize_t latent = conditional.latent, dim = conditional.dim
    if theta.shape[1] != dim - latent or not conditional.pattern.exact:
        raise ValueError("theta does not match the conditional, or its factor is not exact")
    if batched is not None and batched.conditional is not conditional:
        raise ValueError("the batched normal is that of another conditional")
    cdef Py_ssize_t lanes = 1 if batched is None else WIDE
    points, densities = np.empty((count, dim)), np.empty(count)
    points[:, latent:] = theta
    cdef double[:, ::1] x = points
    cdef double[::1] out = densities, z = np.empty(lanes * (latent + 1))
    size = conditional.state_size if batched is None else batched.work_size(WIDE)
    cdef double[::1] state = np.empty(size)
    cdef double[2 * WIDE] log_dets
    cdef double[WIDE] squares
    with nogil:
        for first from 0 <= first < count by lanes:
            size = min(lanes, count - first)
            bulk_normal(stream.bits, lanes * latent, &z[0])
            if batched is None:
                if dim > latent or first == 0:
                    log_dets[0] = conditional.prepare(&x[first, 0] + latent, &state[0])
                conditional.place(&z[0], &x[first, 0], &state[0])
                squares[0] = dot(latent, &z[0], &z[0])
            else:
                for i in range(WIDE):
                    squares[i] = 0
                for j in range(latent):
                    for i in range(WIDE):
                        squares[i] += z[j * WIDE + i] * z[j * WIDE + i]
                batched.prepare(WIDE, size, &x[first, latent], dim, True, log_dets, &state[0])
                batched.place(WIDE, size, &z[0], &x[first, 0], &state[0])
            for i in range(size):
                out[first + i] = log_dets[i] - 0.5 * squares[i] - 0.91893853320467274178 * latent
                if not isfinite(log_dets[i]):
                    memcpy(&x[first + i, 0], &conditional.anchor[0], dim * sizeof(double))
                    out[first + i] = INFINITY
            stream.poll()
    return points, densities
