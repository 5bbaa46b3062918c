from psomh._core.latent.family_kernel cimport Derivatives


cdef inline void clip_curvature(Py_ssize_t size, Derivatives* out) noexcept nogil:
    """`make_definite` for one predictor: a row with a negative curvature is given none."""
    cdef Py_ssize_t i
    for i in range(size):
        out.curvature[0][0][i] = max(out.curvature[0][0][i], 0.0)
