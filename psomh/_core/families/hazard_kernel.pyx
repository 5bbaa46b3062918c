"""Proportional hazards, where the log of the cumulative baseline is a weighted sum of splines."""

from libc.math cimport exp

from psomh._core cimport simd
from psomh._core.families.curves cimport VALUES, Curve, Order, fill
from psomh._core.families.graded_kernel cimport GradedKernel
from psomh._core.families.standard_distributions cimport Standard
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, TILE, Derivatives
from psomh._core.linalg cimport add_scaled, multiply

from psomh._core.families.standard_distributions import StandardExtremeValue


cdef enum:  # the times at which a row needs the splines
    SURVIVED  # the last at which its event is known not to have happened
    EVENT  # the end of its interval; or, for an exact time, the splines' slopes there
    ENTRY


cdef class HazardKernel(GradedKernel):
    """The parameters are the logs of the weights.

    After n, the statistics are four flags: the time is exact; it lies in an interval; the time
    survived is over zero; so is that of entry. Then come the `splines` at two or three times.
    """

    cdef const double[:, :, ::1] splines
    cdef const double[::1] in_interval, has_survived, has_entry
    cdef Standard log_hazards

    def _prepare(self, splines):
        times, left = divmod(len(self.statistics) - 5, splines)
        if splines > MOST_PARAMETERS or times not in (2, 3) or left:
            raise ValueError("the statistics do not match the splines")
        self.splines = self.statistics[5:].reshape(times, splines, self.rows)
        self.in_interval, self.has_survived, self.has_entry = self.statistics[2:5]
        self.log_hazards = StandardExtremeValue() if self.statistics[2].any() else None

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef const double* n = &self.n[start]
        cdef const double* exact = &self.y[start]
        cdef double[MOST_PARAMETERS] weights
        cdef double[3][TILE] sums, pulls  # of the splines at each time, and the derivatives in them
        cdef double[TILE] eta, hazard, at_entry, log_slope
        cdef Py_ssize_t i, k, at, times = self.splines.shape[0], count = self.splines.shape[1]
        for k in range(count):
            weights[k] = exp(parameters[k])
        fill(size, 0, sums[ENTRY])
        for at in range(times):
            multiply(
                False, False, 1, size, count, 1, weights, count,
                &self.splines[at, 0, start], self.rows, 0, sums[at], size,
            )
        for i in range(size):
            eta[i] = self.eta[start + i] + shift[i]
            sums[SURVIVED][i] += eta[i]
            sums[ENTRY][i] += eta[i]
            log_slope[i] = sums[EVENT][i] if exact[i] else 1
        simd.log(size, log_slope, log_slope)
        simd.exp(size, sums[SURVIVED], hazard)
        simd.exp(size * (times > ENTRY), sums[ENTRY], at_entry)
        for i in range(size):
            hazard[i] = hazard[i] if self.has_survived[start + i] else 0
            at_entry[i] = at_entry[i] if times > ENTRY and self.has_entry[start + i] else 0
            out.curvature[0][0][i] = n[i] * (hazard[i] - at_entry[i])
            out.value[i] = n[i] * exact[i] * (sums[SURVIVED][i] + log_slope[i])
            out.value[i] -= out.curvature[0][0][i]
        for i in range(size * (order != VALUES)):
            out.score[0][i] = n[i] * exact[i] - out.curvature[0][0][i]
            pulls[SURVIVED][i], pulls[ENTRY][i] = n[i] * (exact[i] - hazard[i]), n[i] * at_entry[i]
            pulls[EVENT][i] = n[i] / sums[EVENT][i] if exact[i] else 0
        if self.log_hazards is not None:
            add_scaled(size, 1, eta, sums[EVENT])
            self.add_intervals(start, size, hazard, sums[EVENT], order, pulls[0], out)
        if order == VALUES:
            return
        for k in range(count):
            out.slope[k] = 0
            for at in range(times):
                out.slope[k] += weights[k] * simd.dot(size, pulls[at], &self.splines[at, k, start])

    cdef void add_intervals(
        self, Py_ssize_t start, Py_ssize_t size, const double* at_start, const double* log_at_end,
        Order order, double* pulls, Derivatives* out,
    ) noexcept nogil:
        """The log chance of an event in each interval, given the cumulative hazards at its ends."""
        cdef double[TILE] within, log_within, side
        cdef Curve chance
        cdef double n, ratio
        cdef Py_ssize_t i
        simd.exp(size, log_at_end, within)
        for i in range(size):
            within[i] = within[i] - at_start[i] if self.in_interval[start + i] else 1
        simd.log(size, within, log_within)
        fill(size, -1, side)
        self.log_hazards.log_tail(size, log_within, side, 0, order, &chance)
        for i in range(size):
            if not self.in_interval[start + i]:
                continue
            n, ratio = self.n[start + i], at_start[i] / within[i]
            out.value[i] += n * chance.value[i]
            if order != VALUES:
                out.score[0][i] += n * chance.slope[i]
                out.curvature[0][0][i] -= n * chance.bend[i]
                pulls[SURVIVED * TILE + i] -= n * chance.slope[i] * ratio
                pulls[EVENT * TILE + i] = n * chance.slope[i] * (1 + ratio)
