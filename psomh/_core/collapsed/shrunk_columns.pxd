from scipy.linalg.cython_blas cimport daxpy

from psomh._core.collapsed.sweep cimport SweepState
from psomh._core.moves.chain cimport PickledByArguments


cdef inline void add_column(int size, double length, const double* x, double* y) noexcept nogil:
    """y += length * x, in the widest vectors that the processor has."""
    cdef int one = 1
    if size == 1:
        y[0] += length * x[0]
    else:
        daxpy(&size, &length, <double*> x, &one, y, &one)


cdef struct JointStep:  # of some coefficients, with their followers
    double* rows  # the change in the predictor
    double* effects  # the change in x
    double* pull  # minus the prior precision of x, times that
    double slope, bend  # the log prior of x gains slope t - bend t^2 / 2 by t times the move


cdef class ShrunkColumns(PickledByArguments):
    cdef readonly Py_ssize_t first, size, pooled
    cdef Py_ssize_t predictor, rows, latent, move_size
    cdef const double[::1] dfs, centre, curvature, precisions, bends
    cdef const double[:, ::1] columns, followers

    cdef inline double* coefficients(self, SweepState state) noexcept nogil:
        return state.point + self.first

    cdef inline double* scales(self, SweepState state) noexcept nogil:
        return state.point + self.first + self.size

    cdef inline double* shared(self, SweepState state) noexcept nogil:
        """The logs of the horseshoe's global scale and slab scale."""
        return state.point + self.first + 2 * self.size

    cdef inline double information(self, Py_ssize_t j, double noise) noexcept nogil:
        """About one over a coefficient's squared standard error, at the state's `noise_scale`."""
        return noise * self.precisions[j] + self.bends[j]

    cdef double local_prior(self, Py_ssize_t j, double scale, double global_scale) noexcept nogil
    cdef double* place_move(self, JointStep* move, double* work) noexcept nogil
    cdef void clear(self, JointStep* move) noexcept nogil
    cdef void add(self, JointStep* move, Py_ssize_t j, double length) noexcept nogil
    cdef void weigh(self, SweepState state, JointStep* move) noexcept nogil
    cdef double try_rows(
        self, SweepState state, const double* change, double length, double* score
    ) noexcept nogil
    cdef void keep(self, SweepState state, const JointStep* move, double length) noexcept nogil
    cdef void add_shift(self, SweepState state) noexcept nogil
