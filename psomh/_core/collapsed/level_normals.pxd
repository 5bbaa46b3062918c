cdef struct LevelNormals:
    # Independent normals, one for each level: log density scale (b'u - u'Hu / 2) - u'Qu / 2.
    # Levels of one kind have the same H. Every matrix is `width` by `width`.
    Py_ssize_t width, levels, kinds
    const int* kind_of
    const double* counts  # the levels of each kind
    double scale
    double* linear  # b, by level
    double* curvatures  # H, by kind
    double* precision  # Q
    double* moments  # the sum of b b' over each kind's levels
    double* factors  # L, by kind, where L L' = scale H + Q
    double* inverses  # of the factors
    double* scratch  # a number for each kind


cdef void sum_moments(LevelNormals* normals) noexcept nogil
cdef void factorise(LevelNormals* normals) noexcept nogil
cdef double log_integral(LevelNormals* normals) noexcept nogil
cdef void standardise(LevelNormals* normals, const double* effects, double* z) noexcept nogil
cdef void colour(LevelNormals* normals, const double* z, double* effects) noexcept nogil
cdef void add_products(
    LevelNormals* normals, const double* matrices, double scale, const double* x, double* out
) noexcept nogil
