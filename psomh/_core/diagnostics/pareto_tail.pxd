# Smooths `size` sorted log weights in place, and returns their shape k. The first is the threshold,
# which is left as it is. `work` holds 2 `size` numbers.
cdef double smooth_tail(double* tail, Py_ssize_t size, double* work) noexcept nogil
