"""Spares a fit most of its page faults; pages.h says how."""
from cpython.ref cimport PyObject


cdef extern from "pages.h":
    object new_handler()
    void begin_keeping()
    void end_keeping()
    PyObject* PyDataMem_DefaultHandler
    object PyDataMem_GetHandler()
    object PyDataMem_SetHandler(object)

cdef object handler = new_handler()


cdef class ReusedPages:
    """Within it, NumPy's arrays come from our allocator, unless the host has set its own."""

    cdef object before

    def __enter__(self):
        if <PyObject*>(current := PyDataMem_GetHandler()) == PyDataMem_DefaultHandler:
            PyDataMem_SetHandler(handler)
            self.before = current
        begin_keeping()

    def __exit__(self, *_):
        end_keeping()
        if self.before is not None:
            PyDataMem_SetHandler(self.before)
