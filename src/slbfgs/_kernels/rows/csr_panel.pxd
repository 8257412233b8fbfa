"""A block of long CSR rows, written out in full for the dense kernels."""
from libc.math cimport sqrt
from libc.string cimport memset

from slbfgs._kernels.rows.rows cimport on_a_line, panel_stride
from slbfgs._kernels.vectors cimport DenseBlock, Run, Simd

cdef enum:
    PANEL = 96  # rows, at most


cdef inline bint repays_panel(double squares, Py_ssize_t rows, Py_ssize_t width) noexcept nogil:
    """Whether rows whose squared lengths have this sum take longer than dense ones would."""
    return squares > (rows + 16) * (width * width / 40.0 + 2 * width + 20)


cdef inline double* panel_of(const Run* run, Py_ssize_t room) noexcept nogil:
    return on_a_line(run.places + room)


cdef inline void write_out(
    const Run* run, Py_ssize_t width, bint squared, double* panel
) noexcept nogil:
    """If `squared`, the panel must hold these rows already."""
    cdef Py_ssize_t i, k
    if not squared:
        memset(panel, 0, run.count * width * sizeof(double))
    for i in range(run.count):
        for k in range(run.starts[i], run.starts[i + 1]):
            panel[i * width + run.columns[k]] = run.values[k] * (run.values[k] if squared else 1)


cdef inline void panel_gram(
    const Simd* simd, const Run* run, const double* factor, Py_ssize_t width, double* panel,
    double* out
) noexcept nogil:
    """By the dense rows' tiles. That gains 10x on pixels-as-csr, a ridge."""
    cdef const void* rows[PANEL]
    cdef DenseBlock dense = DenseBlock(&rows[0], 0, 0, width, NULL, False, NULL, 0)
    cdef Py_ssize_t i, k, stride = panel_stride(width)
    cdef double* row = panel
    cdef double root
    for i in range(run.count):
        if factor[i] == 0:
            continue
        memset(row, 0, stride * sizeof(double))
        row[width] = root = sqrt(factor[i])
        for k in range(run.starts[i], run.starts[i + 1]):
            row[run.columns[k]] = root * run.values[k]
        rows[dense.count] = row
        dense.count, row = dense.count + 1, row + stride
    simd.gram(&dense, panel, stride, out)
