"""The algebra of a term's levels, when they are independent normals given everything else.

Each loop over levels is written once, for any width. Calls with a literal width of 1 or 2 let the
compiler unroll it for the usual terms.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from psomh._core cimport simd


cdef inline void add_moments(LevelNormals* normals, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t level, i, j
    cdef const double* linear = normals.linear
    cdef double* moments
    for level in range(normals.levels):
        moments = normals.moments + normals.kind_of[level] * width * width
        for i in range(width):
            for j in range(width):
                moments[i * width + j] += linear[i] * linear[j]
        linear += width


cdef void sum_moments(LevelNormals* normals) noexcept nogil:
    memset(normals.moments, 0, normals.kinds * normals.width * normals.width * sizeof(double))
    if normals.width == 1:
        add_moments(normals, 1)
    elif normals.width == 2:
        add_moments(normals, 2)
    else:
        add_moments(normals, normals.width)


cdef inline void factorise_kinds(LevelNormals* normals, Py_ssize_t width) noexcept nogil:
    """A precision that is not positive definite leaves NaN, which rejects whatever relies on it."""
    cdef Py_ssize_t i, j, m
    cdef const double* curvature = normals.curvatures
    cdef const double* precision = normals.precision
    cdef double* factor = normals.factors
    cdef double* inverse = normals.inverses
    cdef double total, scale = normals.scale
    for _ in range(normals.kinds):
        for i in range(width):
            for j in range(i + 1):
                total = scale * curvature[i * width + j] + precision[i * width + j]
                for m in range(j):
                    total -= factor[i * width + m] * factor[j * width + m]
                factor[i * width + j] = total * inverse[j * width + j] if j < i else sqrt(total)
            inverse[i * width + i] = 1 / factor[i * width + i]
            for j in range(i):
                total = 0
                for m in range(j, i):
                    total -= factor[i * width + m] * inverse[m * width + j]
                inverse[i * width + j] = total * inverse[i * width + i]
        curvature += width * width
        factor += width * width
        inverse += width * width


cdef void factorise(LevelNormals* normals) noexcept nogil:
    if normals.width == 1:
        factorise_kinds(normals, 1)
    elif normals.width == 2:
        factorise_kinds(normals, 2)
    else:
        factorise_kinds(normals, normals.width)


cdef inline double squared_means(LevelNormals* normals, Py_ssize_t width) noexcept nogil:
    """The sum of b' inverse(L L') b. It leaves each det inverse(L) in the scratch."""
    cdef Py_ssize_t kind, i, j, m
    cdef const double* inverse = normals.inverses
    cdef const double* moments = normals.moments
    cdef double determinant, own, total = 0
    for kind in range(normals.kinds):
        determinant, own = 1, 0
        for i in range(width):
            determinant *= inverse[i * width + i]
            for j in range(i + 1):
                for m in range(i + 1):
                    own += inverse[i * width + j] * moments[j * width + m] * inverse[i * width + m]
        normals.scratch[kind] = determinant
        total += own
        inverse += width * width
        moments += width * width
    return total


cdef double log_integral(LevelNormals* normals) noexcept nogil:
    """Over all the levels' effects, up to a constant. It needs the moments, and the factors."""
    cdef double squares
    if normals.width == 1:
        squares = squared_means(normals, 1)
    elif normals.width == 2:
        squares = squared_means(normals, 2)
    else:
        squares = squared_means(normals, normals.width)
    simd.log(normals.kinds, normals.scratch, normals.scratch)
    return 0.5 * normals.scale * normals.scale * squares + simd.dot(
        normals.kinds, normals.counts, normals.scratch
    )


cdef inline void standardise_levels(
    LevelNormals* normals, Py_ssize_t width, const double* effects, double* z
) noexcept nogil:
    cdef Py_ssize_t level, i, j, at
    cdef const double* linear = normals.linear
    cdef double total, scale = normals.scale
    for level in range(normals.levels):
        at = normals.kind_of[level] * width * width
        for i in range(width):
            total = 0
            for j in range(i + 1):
                total -= scale * normals.inverses[at + i * width + j] * linear[j]
            for j in range(i, width):
                total += normals.factors[at + j * width + i] * effects[j]
            z[i] = total
        linear += width
        effects += width
        z += width


cdef void standardise(LevelNormals* normals, const double* effects, double* z) noexcept nogil:
    """z = L'(u - mean), which is standard normal."""
    if normals.width == 1:
        standardise_levels(normals, 1, effects, z)
    elif normals.width == 2:
        standardise_levels(normals, 2, effects, z)
    else:
        standardise_levels(normals, normals.width, effects, z)


cdef inline void colour_levels(
    LevelNormals* normals, Py_ssize_t width, const double* z, double* effects
) noexcept nogil:
    cdef Py_ssize_t level, i, j
    cdef const double* linear = normals.linear
    cdef const double* inverse
    cdef double total, scale = normals.scale
    for level in range(normals.levels):
        inverse = normals.inverses + normals.kind_of[level] * width * width
        for i in range(width):
            total = z[i]
            for j in range(i + 1):
                total += scale * inverse[i * width + j] * linear[j]
            for j in range(i):
                effects[j] += inverse[i * width + j] * total
            effects[i] = inverse[i * width + i] * total
        linear += width
        effects += width
        z += width


cdef void colour(LevelNormals* normals, const double* z, double* effects) noexcept nogil:
    """The inverse of `standardise`."""
    if normals.width == 1:
        colour_levels(normals, 1, z, effects)
    elif normals.width == 2:
        colour_levels(normals, 2, z, effects)
    else:
        colour_levels(normals, normals.width, z, effects)


cdef inline void multiply_levels(
    LevelNormals* normals, Py_ssize_t width, const double* matrices, double scale, const double* x,
    double* out,
) noexcept nogil:
    cdef Py_ssize_t level, i, j
    cdef const double* matrix
    cdef double total
    for level in range(normals.levels):
        matrix = matrices + normals.kind_of[level] * width * width
        for i in range(width):
            total = 0
            for j in range(width):
                total += matrix[i * width + j] * x[j]
            out[i] += scale * total
        x += width
        out += width


cdef void add_products(
    LevelNormals* normals, const double* matrices, double scale, const double* x, double* out
) noexcept nogil:
    """For each level, out += scale M x, where `matrices` has an M for each kind."""
    if normals.width == 1:
        multiply_levels(normals, 1, matrices, scale, x, out)
    elif normals.width == 2:
        multiply_levels(normals, 2, matrices, scale, x, out)
    else:
        multiply_levels(normals, normals.width, matrices, scale, x, out)
