"""Calls a function of named parameters on a flat vector, or on a matrix with one per row."""

import numpy as np

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.string cimport memcpy

cnp.import_array()

cdef extern from "Python.h":
    object PyObject_Vectorcall(object function, PyObject** args, size_t count, PyObject* keywords)

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void* data, cnp.dtype descr, PyObject* base)

cdef enum:  # `table` has these columns for each parameter, and its shape from AXES on
    PLACE, FIRST, SIZE, DISCRETE, NDIM, AXES
    MOST_AXES = 32

cdef cnp.dtype DOUBLE = np.dtype(np.float64), INTEGER = np.dtype(np.int64)


cdef object scalar(double value, bint discrete):
    """A NumPy scalar, since it overflows to inf where a Python float would raise."""
    cdef cnp.int64_t integer
    if not discrete:
        return PyArray_Scalar(&value, DOUBLE, NULL)
    integer = <cnp.int64_t> value
    return PyArray_Scalar(&integer, INTEGER, NULL)


cdef object new_array(const Py_ssize_t* entry, const double* x, Py_ssize_t rows, Py_ssize_t width):
    """A new array of one parameter, with a leading axis of `rows` unless that is negative."""
    cdef cnp.npy_intp[MOST_AXES + 1] shape
    cdef Py_ssize_t i, j, size = entry[SIZE]
    cdef bint single = rows < 0
    shape[0] = rows
    for j in range(entry[NDIM]):
        shape[j + 1] = entry[AXES + j]
    cdef int dtype = cnp.NPY_INT64 if entry[DISCRETE] else cnp.NPY_DOUBLE
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(entry[NDIM] + 1 - single, &shape[single], dtype, 0)
    cdef void* data = cnp.PyArray_DATA(array)
    for i in range(1 if single else rows):
        if entry[DISCRETE]:
            for j in range(size):
                (<cnp.int64_t*> data)[i * size + j] = <cnp.int64_t> x[i * width + j]
        else:
            memcpy(<double*> data + i * size, x + i * width, size * sizeof(double))
    return array


cdef object sum_of_terms(result, bint batch):
    """The sum of the terms of each point."""
    cdef cnp.ndarray array = np.asanyarray(result) if type(result) is not cnp.ndarray else result
    cdef double value = 0
    cdef Py_ssize_t i
    if batch:
        return array.sum(axis=tuple(range(1, array.ndim)))
    if type(array) is not cnp.ndarray or (
        cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(array)
    ):
        return array.sum()
    for i in range(cnp.PyArray_SIZE(array)):  # `sum` takes a microsecond to start
        value += (<double*> cnp.PyArray_DATA(array))[i]
    return value


cdef class NamedCall:
    """`function`, called with `arguments`, of which the last are named by `keywords`.

    `parameters` has the `PlacedParameter` for each index of `arguments` that is to be filled from
    a flat vector of `width` numbers. With `summed`, the call returns the sum of the result.
    """

    cdef object function
    cdef list arguments
    cdef dict parameters
    cdef tuple keywords
    cdef const Py_ssize_t[:, ::1] table
    cdef Py_ssize_t width
    cdef bint summed

    def __init__(self, function, arguments, keywords, parameters, width, summed):
        self.function, self.width, self.summed = function, width, summed
        self.arguments, self.keywords = list(arguments), tuple(keywords)
        self.parameters = parameters
        table = np.zeros((len(parameters), AXES + MOST_AXES), dtype=np.intp)
        for entry, (place, p) in zip(table, parameters.items()):
            row = (place, p.elements.start, p.size, p.discrete, len(p.shape), *p.shape)
            entry[:len(row)] = row
        self.table = table

    def __reduce__(self):
        return NamedCall, (
            self.function, self.arguments, self.keywords, self.parameters, self.width, self.summed
        )

    def __call__(self, cnp.ndarray flat not None):
        cdef bint batch = flat.ndim == 2
        if not (
            cnp.PyArray_ISCARRAY_RO(flat) and cnp.PyArray_TYPE(flat) == cnp.NPY_DOUBLE
            and flat.ndim == 1 + batch and flat.shape[batch] == self.width
        ):
            raise ValueError(f"expected contiguous doubles in rows of {self.width}")
        cdef const double* x = <double*> cnp.PyArray_DATA(flat)
        cdef const Py_ssize_t* entry
        cdef list arguments = self.arguments[:]
        cdef Py_ssize_t k, rows = flat.shape[0] if batch else -1
        for k in range(self.table.shape[0]):
            entry = &self.table[k, 0]
            if batch or entry[NDIM]:
                arguments[entry[PLACE]] = new_array(entry, x + entry[FIRST], rows, self.width)
            else:
                arguments[entry[PLACE]] = scalar(x[entry[FIRST]], entry[DISCRETE])
        result = PyObject_Vectorcall(
            self.function, PySequence_Fast_ITEMS(arguments), len(arguments) - len(self.keywords),
            <PyObject*> self.keywords if self.keywords else NULL,
        )
        return sum_of_terms(result, batch) if self.summed else result
