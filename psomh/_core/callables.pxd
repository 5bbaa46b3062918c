from psomh._core.target cimport Target


cdef class FunctionTarget(Target):
    cdef object function
    cdef object derivative
    cdef tuple args

    cdef object argument(self, const double* point)
    cdef object call(self, function, argument)


cdef class BatchTarget(FunctionTarget):
    pass


cdef struct Routine:
    void* address
    void* data
    bint takes_data
    bint wide_count  # the count is a 64-bit integer


cdef class CompiledTarget(Target):
    cdef object function
    cdef object derivative
    cdef Routine value_routine
    cdef Routine gradient_routine
