"""Cholesky factors of matrices with a sparse part and a dense border."""

import numpy as np

from libc.math cimport NAN, log, sqrt

from psomh._core.linalg cimport (
    add_gram,
    add_scaled,
    cholesky,
    multiply,
    multiply_lower,
    solve_lower,
)


def fill_in(const int[::1] starts, const int[::1] columns, Py_ssize_t sparse, double max_cost):
    """The first `sparse` columns of a Cholesky factor, or None if they take over `max_cost` steps.

    Row i of the matrix has entries left of the diagonal in `columns[starts[i]:starts[i + 1]]`.
    The factor comes back in the same form. Its row i is found by climbing the elimination tree
    from each of those columns.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1, size = 0, i, j, entry
    cdef int[::1] parent = np.full(n, -1, np.intc), seen = np.full(n, -1, np.intc)
    cdef int[::1] counts = np.zeros(n, np.intc), out_starts = np.zeros(n + 1, np.intc)
    cdef int[::1] out = np.empty(columns.shape[0] + n, np.intc)
    cdef double cost = 0
    for i in range(n):
        if size + i > out.shape[0]:
            out = np.resize(out, 2 * (size + i))
        seen[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while j < sparse and seen[j] != i:
                seen[j] = i
                out[size] = j
                size += 1
                counts[j] += 1
                cost += counts[j]
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        out_starts[i + 1] = size
        if cost > max_cost:
            return None
    return np.asarray(out_starts), np.asarray(out)[:size]


def elimination_tree(const int[::1] starts, const int[::1] columns):
    """The first row below the diagonal in each column of the factor, or -1, by Liu's algorithm.

    The matrix is as `fill_in` takes it.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1, i, j, above, entry
    cdef Py_ssize_t[::1] parent = np.full(n, -1, np.intp), ancestor = np.full(n, -1, np.intp)
    for i in range(n):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while 0 <= j < i:
                above, ancestor[j] = ancestor[j], i
                if above < 0:
                    parent[j] = i
                j = above
    return np.asarray(parent)


def postorder(const Py_ssize_t[::1] parent):
    """The columns in an order with the same fill, in which each subtree's are consecutive.

    A factorisation then works within the cache, and finds wider blocks. Parents must come later.
    """
    cdef Py_ssize_t n = parent.shape[0], j, above
    cdef Py_ssize_t[::1] sizes = np.ones(n + 1, np.intp), ends = np.full(n + 1, n, np.intp)
    cdef Py_ssize_t[::1] order = np.empty(n, np.intp)
    for j in range(n):
        sizes[parent[j] if j < parent[j] < n else n] += sizes[j]
    for j in range(n - 1, -1, -1):
        above = parent[j] if j < parent[j] < n else n
        ends[j] = ends[above] - 1
        order[ends[j]] = j
        ends[above] -= sizes[j]
    return np.asarray(order)


cdef class CholeskyPattern:
    """Where a symmetric matrix, and then its factor L, keep their lower triangles.

    Coordinates are eliminated in `order`: first a sparse part, and then a dense border. The
    border's first `width` coordinates may meet any of the sparse ones. The others, its tail, meet
    few, so their entries are kept with the sparse part's, all as `fill_in` gave them.

    Storage is one array: the sparse columns (diagonal first), the coupling (`width` entries per
    sparse coordinate), and the border's corner. Entries without a place, and the coupling of
    coordinates that are not `coupled`, are dropped; the pattern is `exact` if the model has none.
    Vectors are in the order of elimination.
    """

    def __init__(self, order, row_starts, row_columns, coupled, exact, tail=0):
        self.arguments = order, row_starts, row_columns, coupled, exact, tail
        self.dim, self.sparse, self.exact = len(order), len(coupled), exact
        self.border = self.dim - self.sparse
        self.width = self.border - tail
        self.order = np.asarray(order, np.intc)
        self.position = np.argsort(order).astype(np.intc)
        self.coupled = np.asarray(coupled, np.uint8)
        self.row_starts = np.asarray(row_starts, np.intc)
        self.row_columns = np.asarray(row_columns, np.intc)
        diagonal, lengths = np.arange(self.sparse), np.diff(row_starts)
        rows = np.concatenate([diagonal, np.arange(len(lengths)).repeat(lengths)])
        columns = np.concatenate([diagonal, row_columns]).astype(np.intp)
        by_column = np.argsort(columns, kind="stable")
        counts = np.bincount(columns, minlength=self.sparse)
        self.rows = rows[by_column].astype(np.intc)
        self.starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.intc)
        self.row_entries = np.argsort(by_column)[self.sparse:].astype(np.intc)
        self.coupling = len(rows)
        self.corner = self.coupling + self.sparse * self.width
        self.size = self.corner + self.border * self.border
        # Nanoseconds for one factorisation, roughly: dense arithmetic is far quicker than sparse.
        self.cost = (
            0.5 * np.square(counts, dtype=float).sum() + 10.0 * self.dim + self.size
            + 0.4 * self.width * len(row_columns)
            + 0.04 * (<double> self.width ** 2 * self.sparse + <double> self.border ** 3 / 3)
        )

    def __reduce__(self):
        return CholeskyPattern, self.arguments

    cdef Py_ssize_t find(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
        """The place of the entry for two coordinates, or -1 if it is dropped."""
        cdef Py_ssize_t column = min(self.position[first], self.position[second])
        cdef Py_ssize_t row = max(self.position[first], self.position[second])
        cdef Py_ssize_t low, high, middle
        if column >= self.sparse:
            return self.corner + (row - self.sparse) * self.border + column - self.sparse
        if self.sparse <= row < self.sparse + self.width:
            if not self.coupled[column]:
                return -1
            return self.coupling + column * self.width + row - self.sparse
        low, high = self.starts[column], self.starts[column + 1]
        while high - low > 1:
            middle = (low + high) // 2
            if self.rows[middle] <= row:
                low = middle
            else:
                high = middle
        return low if self.rows[low] == row else -1

    cdef double factorise(self, double* matrix, double* work) noexcept nogil:
        """Overwrite `matrix` with L. Returns log det L, or NaN if it is not positive definite."""
        cdef Py_ssize_t i, j, k, entry, below, width = self.width
        cdef double* coupling = matrix + self.coupling
        cdef double* corner = matrix + self.corner
        cdef double scale, product = 1, total = 0
        for j in range(self.sparse):
            if self.row_starts[j] < self.row_starts[j + 1]:  # subtract the columns on the left
                for entry in range(self.starts[j], self.starts[j + 1]):
                    work[self.rows[entry]] = matrix[entry]
                for i in range(self.row_starts[j], self.row_starts[j + 1]):
                    k, entry = self.row_columns[i], self.row_entries[i]
                    scale = -matrix[entry]
                    for below in range(entry, self.starts[k + 1]):
                        work[self.rows[below]] += scale * matrix[below]
                    add_scaled(width, scale, coupling + k * width, coupling + j * width)
                for entry in range(self.starts[j], self.starts[j + 1]):
                    matrix[entry] = work[self.rows[entry]]
            if not matrix[self.starts[j]] > 0:
                return NAN
            scale = 1 / sqrt(matrix[self.starts[j]])
            for entry in range(self.starts[j], self.starts[j + 1]):
                matrix[entry] *= scale
            for i in range(width):
                coupling[j * width + i] *= scale
        add_gram(self.sparse, width, -1.0, coupling, corner, self.border)
        if width < self.border:
            self.update_tail(matrix)
        if not cholesky(self.border, corner):
            return NAN
        for j in range(self.dim):  # one logarithm for many pivots
            product *= (
                matrix[self.starts[j]] if j < self.sparse
                else corner[(j - self.sparse) * (self.border + 1)]
            )
            if not 1e-100 < product < 1e100:
                total, product = total + log(product), 1
        return total + log(product)

    cdef void update_tail(self, double* matrix) noexcept nogil:
        """Subtract the finished sparse columns from the tail's rows of the corner."""
        cdef Py_ssize_t i, row, column, entry
        cdef double* out
        cdef double scale
        for row in range(self.sparse + self.width, self.dim):
            out = matrix + self.corner + (row - self.sparse) * self.border
            for i in range(self.row_starts[row], self.row_starts[row + 1]):
                column, entry = self.row_columns[i], self.row_entries[i]
                scale = -matrix[entry]
                add_scaled(self.width, scale, matrix + self.coupling + column * self.width, out)
                while self.rows[entry] >= self.sparse:
                    out[self.rows[entry] - self.sparse] += scale * matrix[entry]
                    entry -= 1

    cdef void forward(self, const double* factor, double* x) noexcept nogil:
        """x = inverse(L) x"""
        cdef Py_ssize_t j, entry
        for j in range(self.sparse):
            x[j] /= factor[self.starts[j]]
            for entry in range(self.starts[j] + 1, self.starts[j + 1]):
                x[self.rows[entry]] -= factor[entry] * x[j]
        if self.sparse:
            multiply(
                False, False, 1, self.width, self.sparse, -1.0, x, self.sparse,
                factor + self.coupling, self.width, 1.0, x + self.sparse, self.width,
            )
        solve_lower(False, self.border, factor + self.corner, x + self.sparse)

    cdef void backward(self, const double* factor, double* x) noexcept nogil:
        """x = inverse(L') x"""
        cdef Py_ssize_t j, entry
        solve_lower(True, self.border, factor + self.corner, x + self.sparse)
        if self.width:
            multiply(
                False, True, 1, self.sparse, self.width, -1.0, x + self.sparse, self.width,
                factor + self.coupling, self.width, 1.0, x, self.sparse,
            )
        for j in range(self.sparse - 1, -1, -1):
            for entry in range(self.starts[j] + 1, self.starts[j + 1]):
                x[j] -= factor[entry] * x[self.rows[entry]]
            x[j] /= factor[self.starts[j]]

    cdef void transposed_product(self, const double* factor, double* x) noexcept nogil:
        """x = L' x"""
        cdef Py_ssize_t j, entry
        for j in range(self.sparse):
            x[j] *= factor[self.starts[j]]
            for entry in range(self.starts[j] + 1, self.starts[j + 1]):
                x[j] += factor[entry] * x[self.rows[entry]]
        if self.width:
            multiply(
                False, True, 1, self.sparse, self.width, 1.0, x + self.sparse, self.width,
                factor + self.coupling, self.width, 1.0, x, self.sparse,
            )
        multiply_lower(True, self.border, factor + self.corner, x + self.sparse)

    def places(self, const int[::1] first, const int[::1] second):
        """`find`, for arrays of coordinates."""
        result = np.empty(first.shape[0], np.intp)
        cdef Py_ssize_t[::1] out = result
        cdef Py_ssize_t i
        for i in range(first.shape[0]):
            out[i] = self.find(first[i], second[i])
        return result

    def elimination_order(self):
        return np.asarray(self.order)

    def entries(self):
        """The two coordinates of each place. The corner's upper triangle is stored as zeros."""
        order = np.asarray(self.order)
        inner, border = order[:self.sparse], order[self.sparse:]
        rows, columns = order[np.asarray(self.rows)], inner.repeat(np.diff(self.starts))
        first = rows, np.tile(border[:self.width], self.sparse), border.repeat(self.border)
        second = columns, inner.repeat(self.width), np.tile(border, self.border)
        return np.concatenate(first), np.concatenate(second)

    def groups(self):
        """For each coordinate, its connected group within the sparse part; -1 in the border."""
        cdef int[::1] group = np.full(self.dim, -1, np.intc)
        cdef Py_ssize_t j, below, count = 0
        for j in range(self.sparse - 1, -1, -1):
            below = self.starts[j] + 1
            if below < self.starts[j + 1] and self.rows[below] < self.sparse:  # j's parent
                group[self.order[j]] = group[self.order[self.rows[below]]]
            else:
                group[self.order[j]] = count
                count += 1
        return np.asarray(group)
