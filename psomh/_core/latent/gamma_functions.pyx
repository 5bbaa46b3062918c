"""The log gamma function on arrays, which spares the import of scipy.special."""

import numpy as np


def log_gammas(const double[:] x):
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            out[i] = log_gamma(x[i])
    return result
