# The types that a CSR matrix may have for its entries and for its indices.
from libc.stdint cimport int32_t, int64_t

ctypedef fused real:
    float
    double

ctypedef fused integer:
    int32_t
    int64_t
