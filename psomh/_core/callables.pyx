"""A user's function as a target. Each call gets its own copy of the point, to change or keep."""

import ctypes
import re

import numpy as np
from scipy import LowLevelCallable

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport NAN, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcpy

cnp.import_array()

ctypedef double (*Value32)(int, double*) noexcept nogil
ctypedef double (*Value64)(int64_t, double*) noexcept nogil
ctypedef double (*ValueData32)(int, double*, void*) noexcept nogil
ctypedef double (*ValueData64)(int64_t, double*, void*) noexcept nogil
ctypedef void (*Gradient32)(int, double*, double*) noexcept nogil
ctypedef void (*Gradient64)(int64_t, double*, double*) noexcept nogil
ctypedef void (*GradientData32)(int, double*, double*, void*) noexcept nogil
ctypedef void (*GradientData64)(int64_t, double*, double*, void*) noexcept nogil
ctypedef double (*Joint32)(int, double*, double*) noexcept nogil
ctypedef double (*Joint64)(int64_t, double*, double*) noexcept nogil
ctypedef double (*JointData32)(int, double*, double*, void*) noexcept nogil
ctypedef double (*JointData64)(int64_t, double*, double*, void*) noexcept nogil

_COUNT_BYTES = {
    "int": sizeof(int), "long": sizeof(long), "longlong": 8, "long long": 8, "int64_t": 8,
    "intptr_t": sizeof(void*), "npy_intp": sizeof(void*), "Py_ssize_t": sizeof(void*),
}


def is_compiled(function):
    """Whether this is a `scipy.LowLevelCallable`, a numba cfunc or a ctypes function."""
    return isinstance(getattr(function, "ctypes", function), (LowLevelCallable, ctypes._CFuncPtr))


def as_target(function, dim, *, gradient=None, batch=False, args=()):
    """The target that suits `function`."""
    if not is_compiled(function):
        return (BatchTarget if batch else FunctionTarget)(function, dim, gradient, args)
    if batch or args:
        raise ValueError(
            "a compiled function takes one point and no args; "
            "pass data as the user_data of a scipy.LowLevelCallable"
        )
    return CompiledTarget(function, dim, gradient)


cdef int store(result, Py_ssize_t count, double* out, str what) except -1:
    """Copy the `count` numbers that a user's function returned."""
    if count == 1 and isinstance(result, float):
        out[0] = result
        return 0
    if count == 1 and isinstance(result, tuple) and len(result) == 2:
        raise ValueError(
            f"{what} must return one number, but returned a pair. If that is a Model's value and "
            "gradient, pass gradient=True."
        )
    cdef cnp.ndarray array
    if type(result) is cnp.ndarray:
        array = result
    else:
        array = np.asarray(np.ma.filled(result, NAN) if hasattr(result, "mask") else result)
    if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(array):
        if result is None or array.dtype.kind not in "biufO":
            raise TypeError(f"{what} must return real numbers, but returned {result!r}")
        array = np.array(array, dtype=np.float64, order="C")
    if cnp.PyArray_SIZE(array) != count:
        wanted = "one number" if count == 1 else f"{count} numbers"
        raise ValueError(f"{what} must return {wanted}, but returned shape {np.shape(array)}")
    memcpy(out, cnp.PyArray_DATA(array), count * sizeof(double))
    return 0


cdef object copied(const double* points, int ndim, cnp.npy_intp* shape):
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(ndim, shape, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(array), points, cnp.PyArray_NBYTES(array))
    return array


cdef void fill_nan(Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        out[j] = NAN


cdef class FunctionTarget(Target):
    """`function(x, *args)` of one point.

    `gradient` is called in the same way, and only where the value is finite. Without one,
    gradients are central differences.
    """

    def __init__(self, function, Py_ssize_t dim, gradient=None, args=()):
        if not callable(function):
            raise TypeError(f"the function must be callable, not {function!r}")
        if gradient is not None and (is_compiled(gradient) or not callable(gradient)):
            raise TypeError(f"gradient must be a Python function, not {gradient!r}")
        self.function = function
        self.derivative = gradient
        self.args = tuple(args)
        self.dim = self.work_size = dim
        self.needs_gil = True

    def __reduce__(self):
        return type(self), (self.function, self.dim, self.derivative, self.args)

    cdef object argument(self, const double* point):
        cdef cnp.npy_intp size = self.dim
        return copied(point, 1, &size)

    cdef object call(self, function, argument):
        return function(argument, *self.args) if self.args else function(argument)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        with gil:
            for i in range(count):
                result = self.call(self.function, self.argument(points + i * self.dim))
                store(result, 1, out + i, "the function")
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        if self.derivative is None:
            return Target.differentiate(self, point, value, gradient, work)
        with gil:
            self.evaluate(point, 1, value, work)
            if isfinite(value[0]):
                result = self.call(self.derivative, self.argument(point))
                store(result, self.dim, gradient, "the gradient")
            else:
                fill_nan(self.dim, gradient)
        return 0


cdef class BatchTarget(FunctionTarget):
    """`function(points, *args)` and `gradient` take a point per row and return a result per row."""

    cdef object argument(self, const double* point):
        cdef cnp.npy_intp[2] shape = [1, self.dim]
        return copied(point, 2, shape)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef cnp.npy_intp[2] shape = [count, self.dim]
        if count:
            with gil:
                result = self.call(self.function, copied(points, 2, shape))
                store(result, count, out, "the batch function")
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        if self.derivative is not None:
            return FunctionTarget.differentiate(self, point, value, gradient, work)
        with gil:  # the differences of `Target.differentiate`, in one call of the function
            x = self.argument(point)
            step = 6e-6 * np.maximum(1.0, np.abs(x[0]))
            values = self.log_density(np.concatenate([x + np.diag(step), x - np.diag(step), x]))
            value[0] = values[2 * self.dim]
            with np.errstate(all="ignore"):
                slopes = (values[:self.dim] - values[self.dim:2 * self.dim]) / (2 * step)
            return store(slopes, self.dim, gradient, "the gradient")


cdef class DelegatedTarget(BatchTarget):
    """`source` has `log_density` and `gradient`, like a target, and frees the GIL as it waits."""

    cdef object source

    def __init__(self, source, dim, offset):
        super().__init__(source.log_density, dim)
        self.source, self.offset, self.needs_gil = source, offset, False

    def __reduce__(self):
        return DelegatedTarget, (self.source, self.dim, self.offset)

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        with gil:
            value[0], slope = self.source.gradient(self.argument(point)[0])
            return store(slope, self.dim, gradient, "the gradient")


cdef Routine routine(function, str returns, str arrays) except *:
    """Check that `function` is `returns (integer, arrays[, void *])`, and find its address."""
    wanted = f"'{returns} (int, {arrays})' or '{returns} (int, {arrays}, void *)'"
    if not is_compiled(function):
        raise TypeError(f"expected a compiled function of signature {wanted}, not {function!r}")
    function = getattr(function, "ctypes", function)
    if not isinstance(function, LowLevelCallable):
        if function.argtypes is None:
            raise TypeError(f"set restype and argtypes of the ctypes function, to match {wanted}")
        function = LowLevelCallable(function)
    signature = function.signature.replace("double const", "double").replace("const ", "")
    match = re.fullmatch(rf"{returns} \(([\w ]+), {re.escape(arrays)}(, void \*)?\)", signature)
    if match is None or match[1] not in _COUNT_BYTES:
        raise TypeError(f"the compiled function must have signature {wanted}, not {signature!r}")
    capsule = tuple.__getitem__(function, 0)  # as SciPy's own ccallback.h reads it
    return Routine(
        address=PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)),
        data=PyCapsule_GetContext(capsule),
        takes_data=match[2] is not None,
        wide_count=_COUNT_BYTES[match[1]] == 8,
    )


cdef inline double call_value(Routine* f, Py_ssize_t n, double* x) noexcept nogil:
    if f.takes_data and f.wide_count:
        return (<ValueData64> f.address)(n, x, f.data)
    if f.takes_data:
        return (<ValueData32> f.address)(<int> n, x, f.data)
    if f.wide_count:
        return (<Value64> f.address)(n, x)
    return (<Value32> f.address)(<int> n, x)


cdef inline void call_gradient(Routine* f, Py_ssize_t n, double* x, double* out) noexcept nogil:
    if f.takes_data and f.wide_count:
        (<GradientData64> f.address)(n, x, out, f.data)
    elif f.takes_data:
        (<GradientData32> f.address)(<int> n, x, out, f.data)
    elif f.wide_count:
        (<Gradient64> f.address)(n, x, out)
    else:
        (<Gradient32> f.address)(<int> n, x, out)


cdef class CompiledTarget(Target):
    """`double f(int n, double *x)`, called without the GIL and from any thread.

    `gradient` is `void g(int n, double *x, double *out)`. Either may take a last `void *`, which
    receives the `user_data` of a `scipy.LowLevelCallable`, and `n` may be a 64-bit integer.
    """

    def __init__(self, function, Py_ssize_t dim, gradient=None):
        self.value_routine = routine(function, "double", "double *")
        if gradient is not None:
            self.gradient_routine = routine(gradient, "void", "double *, double *")
        self.function = function
        self.derivative = gradient
        self.dim = dim
        self.work_size = 2 * dim

    def __reduce__(self):
        return CompiledTarget, (self.function, self.dim, self.derivative)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            memcpy(work, points + i * self.dim, self.dim * sizeof(double))
            out[i] = call_value(&self.value_routine, self.dim, work)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        if self.derivative is None:
            return Target.differentiate(self, point, value, gradient, work)
        self.evaluate(point, 1, value, work)
        fill_nan(self.dim, gradient)
        if isfinite(value[0]):
            memcpy(work, point, self.dim * sizeof(double))
            call_gradient(&self.gradient_routine, self.dim, work, gradient)
        return 0


cdef inline double call_joint(Routine* f, Py_ssize_t n, double* x, double* out) noexcept nogil:
    if f.takes_data and f.wide_count:
        return (<JointData64> f.address)(n, x, out, f.data)
    if f.takes_data:
        return (<JointData32> f.address)(<int> n, x, out, f.data)
    if f.wide_count:
        return (<Joint64> f.address)(n, x, out)
    return (<Joint32> f.address)(<int> n, x, out)


cdef class JointTarget(Target):
    """`function` gives the value and the gradient of one point from one call.

    A Python function returns the pair. A compiled one is `double f(int n, double *x, double
    *gradient)`, with the variants that `CompiledTarget` takes. `values` is a quicker way to the
    value alone, if there is one.
    """

    cdef object function
    cdef Target values
    cdef Routine joint
    cdef bint compiled

    def __init__(self, function, Py_ssize_t dim, Target values=None):
        if values is not None and values.dim != dim:
            raise ValueError(f"values must take {dim} numbers")
        self.function, self.values, self.dim = function, values, dim
        self.compiled = is_compiled(function)
        if self.compiled:
            self.joint = routine(function, "double", "double *, double *")
        self.needs_gil = not self.compiled or values is not None and values.needs_gil
        self.work_size = max(2 * dim, 0 if values is None else values.work_size)

    def __reduce__(self):
        return JointTarget, (self.function, self.dim, self.values)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        if self.values is not None:
            return self.values.evaluate(points, count, out, work)
        for i in range(count):
            self.differentiate(points + i * self.dim, out + i, work + self.dim, work)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef cnp.npy_intp size = self.dim
        fill_nan(self.dim, gradient)
        if self.compiled:
            memcpy(work, point, self.dim * sizeof(double))
            value[0] = call_joint(&self.joint, self.dim, work, gradient)
            return 0
        with gil:
            height, slope = self.function(copied(point, 1, &size))
            store(height, 1, value, "the function")
            if isfinite(value[0]):
                store(slope, self.dim, gradient, "the gradient")
        return 0


def fill_rows(function, const double[:, ::1] points, double[:, ::1] out):
    """Call a compiled `double f(int n, double *x, double *out)`, which keeps x, on each row."""
    cdef Routine joint = routine(function, "double", "double *, double *")
    cdef Py_ssize_t i
    if out.shape[0] != points.shape[0]:
        raise ValueError("out must have a row for each point")
    with nogil:
        for i in range(points.shape[0] if out.shape[1] else 0):
            call_joint(&joint, points.shape[1], <double*> &points[i, 0], &out[i, 0])
