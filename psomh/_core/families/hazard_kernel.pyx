"""Proportional hazards, with a baseline that is a weighted sum of fixed functions of time."""

import numpy as np

from libc.math cimport exp

from psomh._core cimport simd
from psomh._core.families.curves cimport VALUES, Curve, Order, fill
from psomh._core.families.graded_kernel cimport GradedKernel
from psomh._core.families.standard_distributions cimport Standard
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, TILE, Derivatives
from psomh._core.linalg cimport add_scaled

from psomh._core.families.standard_distributions import StandardExtremeValue


cdef class HazardKernel(GradedKernel):
    """The weights sum to 1. Each parameter is the log odds of one's share of what is left.

    After n, the statistics are whether the event's time is known; whether it is known only to lie
    in an interval; each function's integral over the time survived; and each function at the
    event, or its integral over that interval, or 1 if there was no event.
    """

    cdef const double[:, ::1] survived, at_event
    cdef const double[::1] in_interval
    cdef Standard log_hazards

    def _prepare(self):
        self.survived, self.at_event = np.split(self.statistics[3:], 2)
        self.in_interval = self.statistics[2]
        self.log_hazards = StandardExtremeValue() if self.statistics[2].any() else None
        if len(self.statistics) > 3 + 2 * (MOST_PARAMETERS + 1):
            raise ValueError("the baseline has too many functions")

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef const double* n = &self.n[start]
        cdef const double* exact = &self.y[start]
        cdef double[MOST_PARAMETERS + 1] weights, shares
        cdef double[TILE] risk, exposure, hazard, log_hazard, side
        cdef Curve event  # its log density or log probability, as a function of `log_hazard`
        cdef double pull, later = 0, left = 1
        cdef Py_ssize_t i, k, last = self.survived.shape[0] - 1
        fill(size, 0, exposure)
        fill(size, 0, hazard)
        for k in range(last + 1):
            shares[k] = 1 / (1 + exp(-parameters[k])) if k < last else 1
            weights[k] = left * shares[k]
            left /= 1 + exp(parameters[k]) if k < last else 1
            add_scaled(size, weights[k], &self.survived[k, start], exposure)
            add_scaled(size, weights[k], &self.at_event[k, start], hazard)
        simd.log(size, hazard, log_hazard)
        for i in range(size):
            risk[i] = self.eta[start + i] + shift[i]
            log_hazard[i] += risk[i]
        simd.exp(size, risk, risk)
        if self.log_hazards is None:
            for i in range(size):
                event.value[i], event.slope[i] = exact[i] * log_hazard[i], exact[i]
                event.bend[i] = 0
        else:
            fill(size, -1, side)
            self.log_hazards.log_tail(size, log_hazard, side, 0, order, &event)
            for i in range(size):
                if not self.in_interval[start + i]:
                    event.value[i], event.slope[i] = exact[i] * log_hazard[i], exact[i]
                    event.bend[i] = 0
        for i in range(size):
            exposure[i] *= risk[i]
            out.value[i] = n[i] * (event.value[i] - exposure[i])
        if order == VALUES:
            return
        for i in range(size):
            out.score[0][i] = n[i] * (event.slope[i] - exposure[i])
            out.curvature[0][0][i] = n[i] * (exposure[i] - event.bend[i])
            hazard[i], risk[i] = n[i] * event.slope[i] / hazard[i], n[i] * risk[i]
        for k in range(last, -1, -1):
            pull = weights[k] * (  # the derivative in the log of this weight alone
                simd.dot(size, hazard, &self.at_event[k, start])
                - simd.dot(size, risk, &self.survived[k, start])
            )
            if k < last:
                out.slope[k] = (1 - shares[k]) * pull - shares[k] * later
            later += pull
