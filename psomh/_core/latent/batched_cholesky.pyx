"""Sparse Cholesky factors of a weighted sum of fixed matrices, for several weights at once.

A small factorisation is too short for LAPACK to reach its speed. Here every number is a vector
with a lane for each set of weights, so the arithmetic is vectorised whatever the matrix's shape.
Run backwards, the same steps give the derivatives in all the weights for twice their cost.
"""

import numpy as np

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdlib cimport qsort
from libc.string cimport memcmp

from psomh._core import simd


cdef extern from "latent/batched_cholesky.h" nogil:
    enum:
        PANEL_COLUMNS "PSOMH_PANEL_COLUMNS"

    ctypedef struct Panel "psomh_panel":
        Py_ssize_t first, columns, width, rows, leaf
        Py_ssize_t start, row_start, place_start, entry_start, entry_stop, assembled

    ctypedef struct Plan "psomh_plan":
        Py_ssize_t dim, panel_count, matrices, size, largest_panel
        Panel* panels
        int* rows
        int* assembly
        int* places
        double* first
        int* entry_places
        int* entry_matrices
        double* entries

    ctypedef struct Loops "psomh_factor_loops":
        int part
        void (*factorise)(
            const Plan*, const double*, int, double*, double*, double*, Py_ssize_t
        ) noexcept nogil
        void (*forward)(const Plan*, const double*, double*, Py_ssize_t) noexcept nogil
        void (*backward)(const Plan*, const double*, double*, Py_ssize_t) noexcept nogil
        void (*reverse)(
            const Plan*, double*, const double*, const double*, double*, double*, Py_ssize_t
        ) noexcept nogil

    const Loops* loops_for "psomh_factor_loops_for" (int level)

cdef enum:
    LINE = 8  # doubles in a cache line
    PADDING = 3  # a block may take this many times the arithmetic of its columns' own entries
    IN_CACHE = 8192  # entries of eight lanes. A larger factor waits on memory, not on arithmetic

cdef double SWELLING = 1.4  # so there, a block may take only this many times its columns' storage

# Nanoseconds for one lane of eight, roughly: a column's root, a stored entry, and a product.
cdef double COLUMN_COST = 5, ENTRY_COST = 0.3, PRODUCT_COST = 0.06


cdef class BatchedCholesky:
    """P = L L' and c = inverse(L) b, where P and b are weighted sums of fixed parts.

    Entry e adds `values[e]` times weight `matrices[e]` to the lower triangle of P, at `rows[e]` and
    `columns[e]`. Row `dim` stands for b. Columns are eliminated in their order, and the first
    matrix should be the fullest.

    Each method takes 1 or WIDE `lanes`, and its arrays are (index, lane). Vectors have `dim` + 1
    rows, the last being scratch. The factor is kept in `work`.
    """

    def __cinit__(self):
        self.plan = PyMem_Malloc(sizeof(Plan))
        if self.plan == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.plan)

    def __init__(
        self, Py_ssize_t dim, Py_ssize_t count, const int[::1] rows, const int[::1] columns,
        const int[::1] matrices, const double[::1] values,
    ):
        cdef Plan* plan = <Plan*> self.plan
        cdef Py_ssize_t e
        if not (dim > 0 and len(rows) == len(columns) == len(matrices) == len(values)):
            raise ValueError("each entry needs a row, a column, a matrix and a value")
        for e in range(rows.shape[0]):
            if not (0 <= columns[e] <= rows[e] <= dim > columns[e] and 0 <= matrices[e] < count):
                raise ValueError("an entry is outside the lower triangle, or has no weight")
        self.dim = plan.dim = dim
        self.matrices = plan.matrices = count
        self.level, self.arrays = simd.level(), []
        starts, below = structure(dim, rows, columns)
        cdef int[::1] panel_of = form_panels(plan, self.arrays, starts, below)
        plan_assembly(plan, self.arrays, &panel_of[0])
        place_updates(plan, self.arrays, &panel_of[0])
        place_entries(plan, self.arrays, &panel_of[0], rows, columns, matrices, values)
        cdef Py_ssize_t most_rows = 0
        self.size, self.cost = plan.size, COLUMN_COST * dim + ENTRY_COST * plan.size
        for e in range(plan.panel_count):
            most_rows = max(most_rows, plan.panels[e].rows)
            self.cost += PRODUCT_COST * 0.5 * plan.panels[e].columns * height(plan.panels + e) ** 2
        self.scratch_size = plan.largest_panel + most_rows * most_rows

    cdef Py_ssize_t work_size(self, Py_ssize_t lanes) noexcept nogil:
        return LINE + lanes * (self.scratch_size + self.size)

    cdef void factorise(
        self, Py_ssize_t lanes, const double* weights, bint keep, double* results, double* work
    ) noexcept nogil:
        """`results` gets log det L, which is not finite on failure, and then c'c.

        The other methods need the factor to `keep`. Without it, far less memory is touched.
        """
        cdef const Loops* loops = loops_for(self.level if lanes > 1 else -1)
        cdef Py_ssize_t lane
        for lane from 0 <= lane < lanes by loops.part:
            loops.factorise(
                <Plan*> self.plan, weights + lane, keep, factor_at(self, lanes, lane, work),
                aligned(work), results + lane, lanes,
            )

    cdef void forward(self, Py_ssize_t lanes, double* x, double* work) noexcept nogil:
        """x = inverse(L) x"""
        cdef const Loops* loops = loops_for(self.level if lanes > 1 else -1)
        cdef Py_ssize_t lane
        for lane from 0 <= lane < lanes by loops.part:
            loops.forward(<Plan*> self.plan, factor_at(self, lanes, lane, work), x + lane, lanes)

    cdef void backward(self, Py_ssize_t lanes, double* x, double* work) noexcept nogil:
        """x = inverse(L') (c + x)"""
        cdef const Loops* loops = loops_for(self.level if lanes > 1 else -1)
        cdef Py_ssize_t lane
        for lane from 0 <= lane < lanes by loops.part:
            loops.backward(<Plan*> self.plan, factor_at(self, lanes, lane, work), x + lane, lanes)

    cdef void reverse(
        self, Py_ssize_t lanes, const double* x, const double* pull, double* slopes, double* work
    ) noexcept nogil:
        """The derivatives in the weights of g'x - log det L. This overwrites the factor.

        `x` is from `backward`, and `pull` is `forward` of g. If they are NULL, the derivatives are
        those of c'c / 2 - log det L.
        """
        cdef const Loops* loops = loops_for(self.level if lanes > 1 else -1)
        cdef Py_ssize_t lane
        for lane from 0 <= lane < lanes by loops.part:
            loops.reverse(
                <Plan*> self.plan, factor_at(self, lanes, lane, work), x + lane if x else NULL,
                pull + lane if x else NULL, aligned(work), slopes + lane, lanes,
            )


cdef inline double* aligned(double* work) noexcept nogil:
    return work + (-(<size_t> work) % (8 * LINE)) // 8


cdef inline double* factor_at(
    BatchedCholesky cholesky, Py_ssize_t lanes, Py_ssize_t lane, double* work
) noexcept nogil:
    """The lanes that share a register have a factor of their own, after the common scratch."""
    return aligned(work) + lanes * cholesky.scratch_size + lane * cholesky.size


cdef inline Py_ssize_t height(const Panel* panel) noexcept nogil:
    return panel.width + panel.rows


cdef void* zeros(list arrays, Py_ssize_t size) except NULL:
    """`size` bytes, which last as long as `arrays`."""
    cdef double[::1] array = np.zeros(size // sizeof(double) + 1)
    arrays.append(array)
    return &array[0]


cdef int ascending(const void* a, const void* b) noexcept nogil:
    return (<const int*> a)[0] - (<const int*> b)[0]


cdef tuple structure(Py_ssize_t dim, const int[::1] rows, const int[::1] columns):
    """The rows below the diagonal in column j of L, which are below[starts[j]:starts[j + 1]].

    They are the column's own, and those of each earlier column whose first row is j.
    """
    cdef int[:, ::1] lists = np.full((4, dim + 1), -1, np.intc)
    cdef int[::1] last_entry = lists[0], last_child = lists[1], sibling = lists[2], seen = lists[3]
    cdef int[::1] earlier = np.empty(len(rows) + 1, np.intc)
    cdef int[::1] below = np.empty(len(rows) + 2 * dim, np.intc)
    cdef Py_ssize_t[::1] starts = np.zeros(dim + 1, np.intp)
    cdef Py_ssize_t i, j, e, size = 0
    for e in range(rows.shape[0] - 1, -1, -1):
        earlier[e], last_entry[columns[e]] = last_entry[columns[e]], e
    for j in range(dim):
        if size + dim > below.shape[0]:
            below = np.resize(below, 2 * (size + dim))
        seen[j] = seen[dim] = j
        e = last_entry[j]
        while e >= 0:
            if seen[rows[e]] != j:
                seen[rows[e]], below[size] = j, rows[e]
                size += 1
            e = earlier[e]
        e = last_child[j]
        while e >= 0:
            for i in range(starts[e], starts[e + 1]):
                if seen[below[i]] != j:
                    seen[below[i]], below[size] = j, below[i]
                    size += 1
            e = sibling[e]
        for i in range(starts[j] + 1, size):
            if below[i] < below[i - 1]:
                qsort(&below[starts[j]], size - starts[j], sizeof(int), ascending)
                break
        below[size] = dim
        size = starts[j + 1] = size + 1
        sibling[j], last_child[below[starts[j]]] = last_child[below[starts[j]]], j
    return starts, below


cdef Py_ssize_t block_width(
    Py_ssize_t first, const Py_ssize_t[::1] starts, const int[::1] below
) noexcept:
    """How many columns from `first` on can be stored as one dense block, with few zeros."""
    cdef Py_ssize_t width = 1, count = starts[first + 1] - starts[first]
    cdef double own = count * count
    cdef bint large = starts[starts.shape[0] - 1] > IN_CACHE
    while width < PANEL_COLUMNS and first + width < starts.shape[0] - 1:
        count = starts[first + width + 1] - starts[first + width]
        own += count * count
        if below[starts[first + width - 1]] != first + width:
            break
        if (width + 1.0) * (count + 0.5 * width) ** 2 > PADDING * own:
            break
        if large and (width + 1) * (count + width) > SWELLING * (
            starts[first + width + 1] - starts[first] + (width + 1)
        ):
            break
        width += 1
    return width


cdef inline bint same_rows(const Plan* plan, const Panel* a, const Panel* b) noexcept:
    return a.rows == b.rows and not memcmp(
        plan.rows + a.row_start, plan.rows + b.row_start, a.rows * sizeof(int)
    )


cdef int[::1] form_panels(Plan* plan, list arrays, Py_ssize_t[::1] starts, int[::1] below):
    """Fill in the panels and their storage, and return the panel of each column.

    The first place holds -c'c. Leaves are stored last, since they often need not be kept.
    """
    cdef int[::1] panel_of = np.empty(plan.dim, np.intc)
    cdef Py_ssize_t i, leaf, first = 0, count = 0
    cdef Panel* panels = <Panel*> zeros(arrays, plan.dim * sizeof(Panel))
    cdef Panel* new
    arrays.append(below)
    plan.panels, plan.rows = panels, &below[0]
    while first < plan.dim:
        new = panels + count
        new.first, new.leaf = first, True
        new.columns = new.width = block_width(first, starts, below)
        first += new.width
        new.row_start, new.rows = starts[first - 1], starts[first] - starts[first - 1]
        if (
            count and new.width == new[-1].width and same_rows(plan, new, new - 1)
            and new[-1].columns + new.width <= PANEL_COLUMNS
        ):
            new[-1].columns += new.width
        else:
            count += 1
        for i in range(new.first, first):
            panel_of[i] = count - 1
    plan.panel_count, plan.size, plan.largest_panel = count, 1, 0
    for i in range(count):
        if below[panels[i].row_start] < plan.dim:
            panels[panel_of[below[panels[i].row_start]]].leaf = False
    for leaf in range(2):
        for i in range(count):
            if panels[i].leaf == leaf:
                panels[i].start = plan.size
                plan.size += panels[i].columns * height(panels + i)
                plan.largest_panel = max(plan.largest_panel, plan.size - panels[i].start)
    return panel_of


cdef Py_ssize_t place(
    const Plan* plan, const Panel* panel, Py_ssize_t row, Py_ssize_t column
) noexcept:
    """Of an entry of L, within the panel of its column."""
    cdef unsigned int within = column - panel.first
    cdef Py_ssize_t block = column - within % <unsigned int> panel.width
    cdef Py_ssize_t middle, low = 0, high = panel.rows
    if row < block + panel.width:
        return within * height(panel) + row - block
    while high - low > 1:
        middle = (low + high) >> 1
        if plan.rows[panel.row_start + middle] <= row:
            low = middle
        else:
            high = middle
    return within * height(panel) + panel.width + low


cdef int plan_assembly(Plan* plan, list arrays, const int* panel_of) except -1:
    cdef unsigned char[::1] planned = np.zeros(plan.panel_count, np.uint8)
    cdef Py_ssize_t i, k, later, count = 0
    plan.assembly = <int*> zeros(arrays, plan.panel_count * sizeof(int))
    for k in range(plan.panel_count):
        for i in range(plan.panels[k].rows - 1):  # the last row is b's
            later = panel_of[plan.rows[plan.panels[k].row_start + i]]
            if not planned[later]:
                planned[later], plan.assembly[count] = True, later
                count += 1
        plan.panels[k].assembled = count
    return 0


cdef int place_updates(Plan* plan, list arrays, const int* panel_of) except -1:
    """Neighbours with the same rows share their list of places."""
    cdef Py_ssize_t i, j, k, total = 0
    cdef Panel* panel
    cdef const Panel* later
    cdef const int* rows
    cdef int* out
    for k in range(plan.panel_count):
        panel = plan.panels + k
        if k and same_rows(plan, panel, panel - 1):
            panel.place_start = panel[-1].place_start
        else:
            panel.place_start, total = total, total + panel.rows * (panel.rows + 1) // 2
    plan.places = <int*> zeros(arrays, total * sizeof(int))
    for k in range(plan.panel_count):
        panel = plan.panels + k
        if k and panel.place_start == panel[-1].place_start:
            continue
        rows, out = plan.rows + panel.row_start, plan.places + panel.place_start
        for j in range(panel.rows - 1):  # the last row is b's, and its square goes to place 0
            later = plan.panels + panel_of[rows[j]]
            for i in range(j, panel.rows):
                out[i * (i + 1) // 2 + j] = later.start + place(plan, later, rows[i], rows[j])
    return 0


cdef int place_entries(
    Plan* plan, list arrays, const int* panel_of, const int[::1] rows, const int[::1] columns,
    const int[::1] matrices, const double[::1] values,
) except -1:
    cdef Py_ssize_t e, k, at, total = 0
    cdef Panel* panel
    for e in range(rows.shape[0]):
        plan.panels[panel_of[columns[e]]].entry_stop += matrices[e] > 0
    for k in range(plan.panel_count):
        panel = plan.panels + k
        panel.entry_start, panel.entry_stop, total = total, total, total + panel.entry_stop
    plan.first = <double*> zeros(arrays, plan.size * sizeof(double))
    plan.entries = <double*> zeros(arrays, total * sizeof(double))
    plan.entry_places = <int*> zeros(arrays, 2 * total * sizeof(int))
    plan.entry_matrices = plan.entry_places + total
    for e in range(rows.shape[0]):
        panel = plan.panels + panel_of[columns[e]]
        at, k = place(plan, panel, rows[e], columns[e]), panel.entry_stop
        if matrices[e] == 0:
            plan.first[panel.start + at] += values[e]
        else:
            plan.entry_places[k], plan.entry_matrices[k] = at, matrices[e]
            plan.entries[k] = values[e]
            panel.entry_stop += 1
    return 0
