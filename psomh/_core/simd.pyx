"""Chooses the vector loops for this processor at run time. simd.pxd describes each loop."""

import numpy as np


cdef extern from "simd.h" nogil:
    ctypedef void (*Map "psomh_map")(Py_ssize_t, const double*, double*) noexcept nogil
    ctypedef void (*Curves "psomh_curves")(
        Py_ssize_t, const double*, double*, double*, double*
    ) noexcept nogil

    ctypedef struct Table "psomh_table":
        Map exp, log, exp_excess, softplus
        Curves logistic, log_gamma, log_normal_cdf
        void (*log_rising)(
            Py_ssize_t, const double*, const double*, double*, double*, double*
        ) noexcept nogil
        double (*dot)(Py_ssize_t, const double*, const double*) noexcept nogil
        double (*softplus_sum)(Py_ssize_t, const double*) noexcept nogil
        void (*wide_form)(
            Py_ssize_t, Py_ssize_t, const double*, const double*, const double*, double*
        ) noexcept nogil

    const Table* table_for "psomh_table_for" (int level)


_LEVELS = ("baseline", "avx2", "avx512")
cdef const Table* active


def paths():
    """The instruction sets that this processor can run, widest last."""
    return [name for level, name in enumerate(_LEVELS) if table_for(level) != NULL]


def select(path):
    """Use one of `paths()` from now on. For tests and benchmarks."""
    global active
    if path not in paths():
        raise ValueError(f"this processor cannot run {path!r}")
    active = table_for(_LEVELS.index(path))


def level():
    """The place of the chosen instruction set among all, for loops that are compiled elsewhere."""
    return next(level for level in range(len(_LEVELS)) if table_for(level) == active)


select(paths().pop())


cdef void exp(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    active.exp(n, x, out)


cdef void log(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    active.log(n, x, out)


cdef void exp_excess(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    active.exp_excess(n, x, out)


cdef void softplus(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    active.softplus(n, x, out)


cdef void logistic(
    Py_ssize_t n, const double* x, double* value, double* mean, double* variance
) noexcept nogil:
    active.logistic(n, x, value, mean, variance)


cdef void log_gamma(
    Py_ssize_t n, const double* x, double* value, double* slope, double* bend
) noexcept nogil:
    active.log_gamma(n, x, value, slope, bend)


cdef void log_normal_cdf(
    Py_ssize_t n, const double* x, double* value, double* slope, double* bend
) noexcept nogil:
    active.log_normal_cdf(n, x, value, slope, bend)


cdef void log_rising(
    Py_ssize_t n, const double* x, const double* step, double* value, double* slope, double* bend
) noexcept nogil:
    active.log_rising(n, x, step, value, slope, bend)


cdef double dot(Py_ssize_t n, const double* a, const double* b) noexcept nogil:
    return active.dot(n, a, b)


cdef double softplus_sum(Py_ssize_t n, const double* x) noexcept nogil:
    return active.softplus_sum(n, x)


cdef void wide_form(
    Py_ssize_t m, Py_ssize_t n, const double* matrix, const double* left, const double* right,
    double* out,
) noexcept nogil:
    active.wide_form(m, n, matrix, left, right, out)


def apply(str name, const double[::1] x, Py_ssize_t repeats=1, const double[::1] step=None):
    """Run one loop by name; `dot` takes `x` twice. For tests and benchmarks."""
    cdef Py_ssize_t n = x.shape[0]
    cdef int which = (
        "exp", "log", "exp_excess", "softplus", "logistic", "log_gamma", "log_normal_cdf",
        "log_rising", "dot", "softplus_sum",
    ).index(name)
    cdef Map[4] maps = [active.exp, active.log, active.exp_excess, active.softplus]
    cdef Curves[3] curves = [active.logistic, active.log_gamma, active.log_normal_cdf]
    if n == 0 or (which == 7 and (step is None or step.shape[0] != n)):
        raise ValueError("x is empty, or lacks its steps")
    result = np.empty((3, n))
    cdef double[:, ::1] out = result
    for _ in range(repeats):
        if which < 4:
            maps[which](n, &x[0], &out[0, 0])
        elif which < 7:
            curves[which - 4](n, &x[0], &out[0, 0], &out[1, 0], &out[2, 0])
        elif which == 7:
            log_rising(n, &x[0], &step[0], &out[0, 0], &out[1, 0], &out[2, 0])
        else:
            out[0, 0] = dot(n, &x[0], &x[0]) if which == 8 else softplus_sum(n, &x[0])
    return result[0] if which < 4 else result if which < 8 else out[0, 0]
