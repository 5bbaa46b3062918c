from psomh._core.linalg cimport dot


cdef inline void displace(
    Py_ssize_t dim, const double* x, double scale, const double* factor, const double* z, double* y
) noexcept nogil:
    """y = x + scale * L z. At the sizes that suit a random walk, this is quicker than BLAS."""
    cdef Py_ssize_t i
    for i in range(dim):
        y[i] = x[i] + scale * dot(i + 1, factor + i * dim, z)
