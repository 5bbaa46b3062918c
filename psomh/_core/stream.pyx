"""What a kernel needs from the driver: random numbers, and a signal to stop."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.time cimport monotonic

cdef double POLL_SECONDS = 0.05  # prompt to a person, yet so seldom that taking the GIL is free


class Cancelled(BaseException):
    """Unwinds a worker thread after another thread failed or was interrupted."""


cdef class Stream:
    """A NumPy generator that one thread owns, and an optional `threading.Event` that stops it."""

    def __init__(self, generator, stop=None):
        self.generator = generator
        self.stop = stop
        self.bits = <bitgen_t*> PyCapsule_GetPointer(
            generator.bit_generator.capsule, "BitGenerator"
        )
        self.next_poll = monotonic() + POLL_SECONDS

    def __reduce__(self):
        return Stream, (self.generator,)

    cdef int poll(self) except -1 nogil:
        """Raise on Ctrl-C or cancellation. Cheap enough to call once per density evaluation."""
        cdef double now = monotonic()
        if now >= self.next_poll:
            self.next_poll = now + POLL_SECONDS
            with gil:
                self.check()
        return 0

    def check(self):
        """`poll`, for loops written in Python."""
        PyErr_CheckSignals()
        if self.stop is not None and self.stop.is_set():
            raise Cancelled
