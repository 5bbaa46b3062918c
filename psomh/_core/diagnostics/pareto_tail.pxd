# Smooths `size` sorted log weights in place, and returns their shape k. The first is the threshold,
# which is left as it is. `work` holds `work_size(size)` numbers. `level` is `simd.level()`.
cdef double smooth_tail(double* tail, Py_ssize_t size, double* work, int level) noexcept nogil
cdef Py_ssize_t work_size(Py_ssize_t size) noexcept nogil
