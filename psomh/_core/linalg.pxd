# BLAS and LAPACK for row-major matrices. Triangular factors are lower: A = L L'.
# Tiny problems get plain loops: OpenBLAS takes a lock in each call, which threads fight over.

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrmv, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

cdef enum:
    TINY = 24


cdef inline double dot(Py_ssize_t n, const double* a, const double* b) noexcept nogil:
    # Four sums, because one would wait for each addition in turn.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i = 0
    while i + 4 <= n:
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
        i += 4
    while i < n:
        s0 += a[i] * b[i]
        i += 1
    return (s0 + s1) + (s2 + s3)


cdef inline void add_scaled(Py_ssize_t n, double scale, const double* x, double* y) noexcept nogil:
    """y += scale * x"""
    cdef Py_ssize_t i
    for i in range(n):
        y[i] += scale * x[i]


cdef inline double add_up(Py_ssize_t size, double* values) noexcept nogil:
    """The sum of one or more, by halves so that it vectorises. `values` are destroyed."""
    cdef Py_ssize_t half
    while size > 1:
        half = size // 2
        size -= half
        add_scaled(half, 1.0, values + size, values)
    return values[0]


cdef inline void multiply(
    bint flip_a, bint flip_b, int rows, int columns, int inner, double alpha,
    const double* a, int stride_a, const double* b, int stride_b,
    double beta, double* c, int stride_c,
) noexcept nogil:
    """C = alpha * A B + beta * C, with C `rows` by `columns`. `flip` transposes an operand."""
    cdef char op_a = b"T" if flip_a else b"N"
    cdef char op_b = b"T" if flip_b else b"N"
    cdef int one = 1
    cdef Py_ssize_t j
    if rows == 0 or columns == 0:
        return
    if rows == 1 and not flip_a and <Py_ssize_t> columns * inner <= TINY * TINY:
        for j in range(columns):
            c[j] = 0 if beta == 0 else beta * c[j]
            if flip_b:
                c[j] += alpha * dot(inner, a, b + j * stride_b)
        for j in range(0 if flip_b else inner):
            add_scaled(columns, alpha * a[j], b + j * stride_b, c)
        return
    if rows == 1 and inner > 0 and not flip_a:
        dgemv(
            &op_b, &inner if flip_b else &columns, &columns if flip_b else &inner, &alpha,
            <double*> b, &stride_b, <double*> a, &one, &beta, c, &one,
        )
        return
    stride_a, stride_b = max(stride_a, 1), max(stride_b, 1)
    dgemm(
        &op_b, &op_a, &columns, &rows, &inner, &alpha, <double*> b, &stride_b,
        <double*> a, &stride_a, &beta, c, &stride_c,
    )


cdef inline void add_gram(
    int rows, int n, double alpha, const double* a, double* c, int stride_c
) noexcept nogil:
    """The lower triangle of C += alpha * A'A, with A `rows` by `n`."""
    cdef double one = 1
    cdef Py_ssize_t i, row
    if <double> rows * n * n > 4 * TINY * TINY:
        dsyrk(b"U", b"N", &n, &rows, &alpha, <double*> a, &n, &one, c, &stride_c)
        return
    for row in range(rows):
        for i in range(n):
            add_scaled(i + 1, alpha * a[row * n + i], a + row * n, c + i * stride_c)


cdef inline bint cholesky(int n, double* a) noexcept nogil:
    """Overwrite the lower triangle with its factor. False if it is not positive definite."""
    cdef int info = 0
    cdef Py_ssize_t i, j
    cdef double pivot
    if n > TINY:
        dpotrf(b"U", &n, a, &n, &info)
        return info == 0
    for j in range(n):
        pivot = a[j * n + j] - dot(j, a + j * n, a + j * n)
        if not pivot > 0:
            return False
        a[j * n + j] = pivot = sqrt(pivot)
        for i in range(j + 1, n):
            a[i * n + j] = (a[i * n + j] - dot(j, a + i * n, a + j * n)) / pivot
    return True


cdef inline void solve_lower(bint flip, int n, const double* factor, double* x) noexcept nogil:
    """x = inverse(L) x, or inverse(L') x with `flip`."""
    cdef int one = 1
    cdef Py_ssize_t i
    if n > TINY:
        dtrsv(b"U", b"N" if flip else b"T", b"N", &n, <double*> factor, &n, x, &one)
    elif flip:
        for i in range(n - 1, -1, -1):
            x[i] /= factor[i * n + i]
            add_scaled(i, -x[i], factor + i * n, x)
    else:
        for i in range(n):
            x[i] = (x[i] - dot(i, factor + i * n, x)) / factor[i * n + i]


cdef inline void multiply_lower(bint flip, int n, const double* factor, double* x) noexcept nogil:
    """x = L x, or L' x with `flip`."""
    cdef int one = 1
    cdef Py_ssize_t i
    if n > TINY:
        dtrmv(b"U", b"N" if flip else b"T", b"N", &n, <double*> factor, &n, x, &one)
    elif flip:
        for i in range(n):
            add_scaled(i, x[i], factor + i * n, x)
            x[i] *= factor[i * n + i]
    else:
        for i in range(n - 1, -1, -1):
            x[i] = dot(i + 1, factor + i * n, x)
