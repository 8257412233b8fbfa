# What the dual sweeps keep for a row, and the step that they take on it.
from libc.math cimport fabs
from libc.stdint cimport int64_t


cdef extern from "simd/pointwise.h" nogil:
    enum:
        LOGISTIC "KIND_logistic"
        SQUARED_HINGE "KIND_squared_hinge"
    double one_loss(int, double, double, double, double*, double*)


cdef struct Row:
    double target, weight, offset
    double slope      # the dual variable
    double curvature  # of the loss where it has that slope
    double reach      # how far the margin falls when the slope rises by one
    double credit     # it is visited on reaching one
    double version    # of the columns' reaches that its own comes from


cdef struct PlainRow:  # one cache line
    double target, weight, offset, slope, curvature, reach
    int64_t start, stop  # of its entries


ctypedef fused AnyRow:
    Row
    PlainRow


cdef inline void set_slope(int kind, AnyRow* row, double slope) noexcept nogil:
    cdef double size = fabs(slope)
    row.slope = slope
    if kind == LOGISTIC:
        row.curvature = size * (1 - size / row.weight) if size > 0 else 0


cdef inline double step(
    int kind, AnyRow* row, double margin, double slope, double curvature, double* error
) noexcept nogil:
    """Move a row's dual slope, and return the change. `error` is what it had to make up."""
    cdef double change, stiffness
    if kind == SQUARED_HINGE:  # exactly: as for a square, up to a slope of zero
        stiffness = 1 + row.reach * row.weight
        # The division need not wait for the margin.
        change = (row.weight * (margin - row.target) - row.slope) * (1 / stiffness)
        change = row.target * min(row.target * change, -row.target * row.slope)
        if AnyRow is Row:  # just beyond the hinge it may come back, so it still earns turns
            row.curvature = row.weight * max(0.0, min(1.0, 5 - 4 * row.target * margin))
    elif kind == LOGISTIC:  # the largest curvature on the way keeps a row from leaping the bend
        change = slope - row.slope
        stiffness = 1 + row.reach * max(curvature, row.curvature, fabs(change) / 4)
        change /= stiffness
    else:
        stiffness = 1 + row.reach * row.weight
        change = (slope - row.slope) * (1 / stiffness)
    set_slope(kind, row, row.slope + change)
    error[0] = stiffness * change
    return change
