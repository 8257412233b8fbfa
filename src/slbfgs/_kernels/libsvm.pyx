"""LIBSVM text to the parts of a CSR matrix."""
from libc.float cimport LDBL_EPSILON, LDBL_MANT_DIG
from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport strtod

import numpy as np

ctypedef const unsigned char* Text

cdef enum:
    EXACT_POWER = 22  # of ten, in a double
    LONG_POWER = 27  # likewise with a mantissa of 64 bits
    MOST_DIGITS = 19  # in 64 bits
    KEPT_DIGITS = 40

cdef enum Fault:
    NONE, LABEL, PAIR, INDEX, VALUE

FAULTS = {LABEL: "label", PAIR: "pair", INDEX: "index", VALUE: "value"}

cdef int power
cdef double POWERS[EXACT_POWER + 1]
cdef long double LONG_POWERS[LONG_POWER + 1]
LONG_POWERS[0] = POWERS[0] = 1
for power in range(1, LONG_POWER + 1):
    LONG_POWERS[power] = 10 * LONG_POWERS[power - 1]
for power in range(1, EXACT_POWER + 1):
    POWERS[power] = 10 * POWERS[power - 1]


cdef inline bint is_digit(unsigned char letter) noexcept nogil:
    return <unsigned char>(letter - c"0") < 10


cdef inline bint is_blank(unsigned char letter) noexcept nogil:
    return letter == c" " or letter == c"\t" or letter == c"\r"


cdef inline bint ends_word(unsigned char letter) noexcept nogil:
    return is_blank(letter) or letter == c"\n" or letter == c"#"


cdef double slowly(Text at, Text stop, int64_t exponent) noexcept nogil:
    """The digits times 10^exponent. strtod is given no point, since that depends on the locale."""
    cdef char digits[KEPT_DIGITS + 32]
    cdef int count = 0
    while at < stop:
        if is_digit(at[0]) and count == KEPT_DIGITS:
            exponent += 1
        elif is_digit(at[0]) and (count or at[0] != c"0"):
            digits[count] = at[0]
            count += 1
        at += 1
    snprintf(digits + count, 32, "0e%lld", <long long>(exponent - 1))
    return strtod(digits, NULL)


cdef inline Text read_number(Text at, double* out) noexcept nogil:
    """Where the word ends, or NULL unless it is a finite number."""
    cdef bint negative = at[0] == c"-", down
    cdef uint64_t mantissa = 0
    cdef int64_t exponent = 0, written = 0
    cdef Text first, point = NULL, stop, lead
    cdef long double near
    cdef double value = -1
    at += negative or at[0] == c"+"
    first = at
    while is_digit(at[0]):
        mantissa, at = 10 * mantissa + (at[0] - c"0"), at + 1
    if at[0] == c".":
        point, at = at, at + 1
        while is_digit(at[0]):
            mantissa, at = 10 * mantissa + (at[0] - c"0"), at + 1
        exponent = point + 1 - at
    stop = at
    if stop - first == (point != NULL):
        return NULL
    if at[0] == c"e" or at[0] == c"E":
        down = at[1] == c"-"
        at += 1 + (down or at[1] == c"+")
        if not is_digit(at[0]):
            return NULL
        while is_digit(at[0]):
            written, at = min(10 * written + (at[0] - c"0"), 1000000000), at + 1
        exponent += -written if down else written
    lead = first
    while stop - lead > MOST_DIGITS and (lead[0] == c"0" or lead[0] == c"."):
        lead += 1
    if stop - lead - (point != NULL and point >= lead) <= MOST_DIGITS:
        if mantissa >> 53 == 0 and -EXACT_POWER <= exponent <= EXACT_POWER:
            value = <double><int64_t>mantissa  # both are exact, so there is one rounding
            value = value / POWERS[-exponent] if exponent < 0 else value * POWERS[exponent]
        elif LDBL_MANT_DIG >= 64 and -LONG_POWER <= exponent <= 0:
            near = <long double>mantissa / LONG_POWERS[-exponent]
            value = <double>(near - 2 * LDBL_EPSILON * near)
            if value != <double>(near + 2 * LDBL_EPSILON * near):  # a second rounding could err
                value = -1
    if value < 0:
        value = slowly(first, stop, exponent)
    out[0] = -value if negative else value
    return at if ends_word(at[0]) and isfinite(value) else NULL


def parse(const unsigned char[::1] text, int64_t largest_index):
    """Whole lines, the last with its line feed, as a dictionary of arrays and counts.

    After a fault it has `fault`, a word for what is wrong, and `at`, where that word starts.
    """
    cdef Py_ssize_t size = text.shape[0], rows = 0, count = 0, line = 0
    if size == 0 or text[size - 1] != c"\n":
        raise ValueError("the text must end with a line feed")
    cdef Py_ssize_t place, colons = 0, feeds = 0
    with nogil:
        for place in range(size):
            colons += text[place] == c":"
            feeds += text[place] == c"\n"
    cdef double[::1] labels = np.empty(feeds), values = np.empty(colons)
    cdef int32_t[::1] indices = np.empty(colons, np.int32)
    cdef int32_t[::1] stops = np.empty(feeds, np.int32), lines = np.empty(feeds, np.int32)
    cdef Text at = &text[0], end = at + size, word = at
    cdef int64_t index, last = -1, low = largest_index, high = -1
    cdef bint in_row = False, ordered = True
    cdef double unused
    cdef Fault fault = NONE
    with nogil:
        while at < end and fault == NONE:
            word = at
            if is_digit(at[0]) and in_row:
                index = 0
                while is_digit(at[0]) and index <= largest_index:
                    index, at = 10 * index + (at[0] - c"0"), at + 1
                if index > largest_index:
                    fault = INDEX
                elif at[0] != c":":
                    fault = PAIR
                else:
                    at = read_number(at + 1, &values[count])
                    if at == NULL:
                        fault = VALUE
                        break
                    at += at[0] == c" "
                    indices[count] = <int32_t>index
                    count += 1
                    ordered &= index > last
                    last, low, high = index, min(low, index), max(high, index)
            elif is_blank(at[0]):
                at += 1
            elif at[0] == c"#":
                while at[0] != c"\n":
                    at += 1
            elif at[0] == c"\n":
                stops[rows], lines[rows] = <int32_t>count, <int32_t>line
                rows += in_row
                at, line, in_row, last = at + 1, line + 1, False, -1
            elif not in_row:
                at, in_row = read_number(at, &labels[rows]), True
                fault = LABEL if at == NULL else NONE
            elif at[0] == c"q" and at[1] == c"i" and at[2] == c"d" and at[3] == c":":
                at = read_number(at + 4, &unused)
                fault = PAIR if at == NULL else NONE
            else:
                fault = PAIR
    if fault != NONE:
        return {"fault": FAULTS[fault], "at": word - &text[0], "n_lines": line}
    return {
        "labels": labels.base[:rows], "lines": lines.base[:rows], "stops": stops.base[:rows],
        "indices": indices.base[:count], "values": values.base[:count],
        "n_lines": line, "low": low, "high": high, "ordered": ordered,
    }
