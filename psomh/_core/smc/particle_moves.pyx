"""One Metropolis-Hastings move of a whole population: propose, score, accept."""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, log1p, sqrt
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.linalg cimport dot, multiply_lower
from psomh._core.smc.label_ordering cimport Ordering
from psomh._core.stream cimport Stream, below, fill_normal, gamma, uniform
from psomh._core.target cimport Target

FAMILIES = ("rw", "lw", "t-lw", "de")

cdef enum:
    RANDOM_WALK, LIU_WEST, T_LIU_WEST, DIFFERENTIAL

cdef enum:
    BATCH = 64  # points scored between two looks for Ctrl-C
    SMALL = 16  # up to this dimension, a plain loop is quicker than `multiply_lower`

cdef double DIFFERENTIAL_NOISE = 1e-6  # so that a particle moves even if its two partners coincide
cdef double LEAST_LOG_RATIO = -700  # below it, the acceptance probability would underflow


cdef inline void times_lower(Py_ssize_t dim, const double* factor, double* x) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double total
    if dim > SMALL:
        multiply_lower(False, dim, factor, x)
        return
    for i in range(dim - 1, -1, -1):
        total = 0
        for j in range(i + 1):
            total += factor[i * dim + j] * x[j]
        x[i] = total


cdef double liu_west(
    Py_ssize_t dim, const double* z, double scale, double tail, bitgen_t* bits, double* step
) noexcept nogil:
    """Turn the standard normals in `step` into a step from `z`. Returns the log Hastings ratio.

    The proposal is reversible for a t with 1 / `tail` degrees of freedom and unit covariance
    (a normal if `tail` is 0), so the ratio is that density at the old point over the new.
    """
    cdef double pull = sqrt(1 - scale * scale) - 1, before = dot(dim, z, z), after = 0
    cdef double shape = 0, spread = 0
    cdef Py_ssize_t j
    if tail > 0:  # a t is a normal with an inverse gamma variance, which is drawn given z
        shape, spread = 0.5 * (1 / tail + dim), 1 / tail - 2
        scale *= sqrt(0.5 * (spread + before) / gamma(bits, shape))
    for j in range(dim):
        step[j] = pull * z[j] + scale * step[j]
        after += (z[j] + step[j]) * (z[j] + step[j])
    if tail > 0:
        return shape * (log1p(after / spread) - log1p(before / spread))
    return 0.5 * (after - before)


cdef class Proposer:
    """One family of proposals, shaped by the particles' moments under one ordering.

    The covariance is `root @ root.T`, with `root` lower triangular and `inverse` its inverse.
    Only differential evolution needs `partners`: the standardised particles whose differences it
    takes as steps.
    """

    cdef int family
    cdef Py_ssize_t dim
    cdef Ordering ordering
    cdef const double[::1] mean
    cdef const double[:, ::1] root, inverse, partners

    def __init__(self, str family, Ordering ordering not None, mean, root, inverse, partners):
        self.family, self.ordering, self.dim = FAMILIES.index(family), ordering, ordering.dim
        self.mean, self.root, self.inverse, self.partners = mean, root, inverse, partners
        if {*mean.shape, *root.shape, *inverse.shape} != {self.dim}:
            raise ValueError(f"the moments must match the ordering's {self.dim} coordinates")
        if self.family == DIFFERENTIAL and not (len(partners) and partners.shape[1] == self.dim):
            raise ValueError(f"partners must have points of {self.dim} coordinates")

    cdef double draw_step(
        self, const double* point, double scale, double tail, bitgen_t* bits, double* step,
        double* z,
    ) noexcept nogil:
        """Fill `step`, in standard coordinates, and return the log Hastings ratio."""
        cdef Py_ssize_t j, a, b
        fill_normal(bits, self.dim, step)
        if self.family == RANDOM_WALK:
            for j in range(self.dim):
                step[j] *= scale
            return 0
        if self.family == DIFFERENTIAL:
            a, b = below(bits, self.partners.shape[0]), below(bits, self.partners.shape[0])
            for j in range(self.dim):
                step[j] *= DIFFERENTIAL_NOISE
                step[j] += scale * (self.partners[a, j] - self.partners[b, j])
            return 0
        for j in range(self.dim):
            z[j] = point[j] - self.mean[j]
        times_lower(self.dim, &self.inverse[0, 0], z)
        return liu_west(self.dim, z, scale, tail if self.family == T_LIU_WEST else 0, bits, step)

    cdef int propose(
        self, Py_ssize_t kernel, const Py_ssize_t[::1] kernels, const double[::1] scales,
        const double[::1] tails, double[:, ::1] points, double[:, ::1] proposals,
        double[::1] log_ratios, double[::1] jumps, Stream stream, double* work,
    ) except -1 nogil:
        """Fill the rows of the particles whose entry of `kernels` is `kernel`."""
        cdef Py_ssize_t i, j
        cdef double* new
        for i in range(points.shape[0]):
            if i % BATCH == 0:
                stream.poll()
            if kernels[i] != kernel:
                continue
            new = &proposals[i, 0]
            self.ordering.sort(&points[i, 0])
            log_ratios[i] = self.draw_step(
                &points[i, 0], scales[i], tails[i], stream.bits, new, work
            )
            jumps[i] = dot(self.dim, new, new)
            times_lower(self.dim, &self.root[0, 0], new)
            for j in range(self.dim):
                new[j] += points[i, j]
            # Sorting the proposal instead would need its density summed over all labellings.
            if not self.ordering.holds(new):
                log_ratios[i] = -INFINITY
        return 0


def propose(
    list proposers, const Py_ssize_t[::1] kernels, const double[::1] scales,
    const double[::1] tails, double[:, ::1] points, Stream stream not None,
):
    """A proposal for each particle, its log Hastings ratio and its squared Mahalanobis jump.

    Particle i uses `proposers[kernels[i]]`, and is first relabelled in place to suit it.
    """
    cdef Py_ssize_t kernel, count = points.shape[0], dim = points.shape[1]
    if not count == kernels.shape[0] == scales.shape[0] == tails.shape[0]:
        raise ValueError("each particle needs a kernel, a scale and a tail")
    result = np.empty((count, dim)), np.full(count, -np.inf), np.zeros(count)
    cdef double[:, ::1] proposals = result[0]
    cdef double[::1] log_ratios = result[1], jumps = result[2], work = np.empty(dim)
    cdef Proposer proposer
    for kernel, proposer in enumerate(proposers):
        if proposer.dim != dim:
            raise ValueError(f"points must have {proposer.dim} coordinates, not {dim}")
        with nogil:
            proposer.propose(
                kernel, kernels, scales, tails, points, proposals, log_ratios, jumps, stream,
                &work[0],
            )
    return result


def score(
    Target target not None, const double[:, ::1] points, const double[::1] gate,
    Stream stream not None,
):
    """The log density of each row; -inf where it, or the row's entry of `gate`, is not finite."""
    cdef Py_ssize_t k, size, i = 0, count = points.shape[0], dim = points.shape[1]
    if dim != target.dim or gate.shape[0] != count:
        raise ValueError("target, points and gate do not match")
    # A Python function looks for Ctrl-C itself, and is quickest with every point at once.
    cdef Py_ssize_t batch = max(count, 1) if target.needs_gil else BATCH
    result = np.empty(count)
    cdef double[::1] out = result, values = np.empty(batch), work = target.workspace()
    cdef double[:, ::1] gathered = np.empty((batch, dim))
    cdef const double* chosen
    cdef Py_ssize_t[::1] rows = np.empty(batch, dtype=np.intp)
    with nogil:
        while i < count:
            size = 0
            while i < count and size < batch:
                out[i] = -INFINITY
                if isfinite(gate[i]):
                    rows[size] = i
                    size += 1
                i += 1
            if size == 0:
                break
            chosen = &points[rows[0], 0]
            if rows[size - 1] - rows[0] >= size:  # some rows were left out
                chosen = &gathered[0, 0]
                for k in range(size):
                    memcpy(&gathered[k, 0], &points[rows[k], 0], dim * sizeof(double))
            target.evaluate(chosen, size, &values[0], &work[0])
            for k in range(size):
                if isfinite(values[k]):
                    out[rows[k]] = values[k]
            stream.poll()
    return result


def accept(
    double[:, ::1] points, double[:, ::1] scores, double[:, ::1] proposals,
    const double[:, ::1] new_scores, const double[::1] powers, const double[::1] log_ratios,
    Stream stream not None,
):
    """Swap accepted proposals with their particles, and update `scores`.

    The log target is `powers @ scores`. Returns each acceptance probability, and the decision.
    """
    cdef Py_ssize_t i, j, count = points.shape[0], parts = powers.shape[0]
    if not (
        count == proposals.shape[0] == log_ratios.shape[0] == scores.shape[1] == new_scores.shape[1]
        and parts == scores.shape[0] == new_scores.shape[0]
        and points.shape[1] == proposals.shape[1]
    ):
        raise ValueError("the particles, proposals and scores do not match")
    result = np.zeros(count), np.zeros(count, dtype=np.bool_)
    cdef double[::1] chances = result[0]
    cdef unsigned char[::1] accepted = result[1].view(np.uint8)
    cdef double log_ratio
    with nogil:
        for i in range(count):
            log_ratio = log_ratios[i]
            for j in range(parts):
                log_ratio += powers[j] * (new_scores[j, i] - scores[j, i])
            if not log_ratio > LEAST_LOG_RATIO:  # NaN too
                continue
            chances[i] = 1 if log_ratio >= 0 else exp(log_ratio)
            if uniform(stream.bits) < chances[i]:
                accepted[i] = True
                for j in range(parts):
                    scores[j, i] = new_scores[j, i]
                for j in range(points.shape[1]):
                    points[i, j], proposals[i, j] = proposals[i, j], points[i, j]
    return result
