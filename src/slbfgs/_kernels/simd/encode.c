/* Splits dense rows into numbers and codes, as fast as memory delivers them. */
#include <math.h>

#include "simd.h"
#include "vector.h"

#define LEAD 4096 /* bytes to prefetch ahead; the rows come in order */

/* Returns the lanes that float32 has rounded. */
INLINE mask put_numbers(int single, const void *row, Coding coding, ptrdiff_t first) {
    mask rounded = {0};
    for (ptrdiff_t k = 0, n; k < coding.n_numbers; k += n) {
        n = coding.stretch[k] < LANES ? coding.stretch[k] : LANES;
        const vec wide = load_either(single, row, coding.places[k], n);
        const half_vec narrow = narrowed(wide);
        if (coding.single) memcpy((float *)coding.numbers + first + k, &narrow, sizeof narrow);
        else memcpy((double *)coding.numbers + first + k, &wide, sizeof wide);
        rounded |= (mask)wide ^ (mask)load_single((const float *)&narrow, LANES);
    }
    return rounded;
}

/* The columns of these up to 64 in which a row differs from the shift. */
INLINE uint64_t moved_columns(int single, int shifted, const void *row, const double *shift,
                              ptrdiff_t start, ptrdiff_t count) {
    const ptrdiff_t bytes = single ? 4 : 8, line = CACHE_LINE / bytes;
    uint64_t moved = 0;
    ptrdiff_t j = 0;
#define MOVED(j, n)                                           \
    unequal_lanes(load_either(single, row, start + (j), (n)), \
                  shifted ? load(shift + start + (j), (n)) : splat(0))
    for (; j + line <= count; j += line) {
        uint64_t some = 0;
        slbfgs_prefetch((const void *)((uintptr_t)row + (start + j) * bytes + LEAD));
        UNROLLED for (int k = 0; k < line; k += LANES) some |= MOVED(j + k, LANES) << k;
        moved |= some << j;
    }
    slbfgs_prefetch((const void *)((uintptr_t)row + (start + j) * bytes + LEAD));
    for (; j + LANES <= count; j += LANES) moved |= MOVED(j, LANES) << j;
    return j < count ? moved | MOVED(j, less_than_a_vector(count - j)) << j : moved;
}

/* Returns how many the row needs. */
INLINE ptrdiff_t put_codes(int single, int shifted, const DenseBlock *given, const void *row,
                           Coding coding, uint16_t *codes) {
    const ptrdiff_t width = given->width, last = coding.n_codes - 1;
    const double *shift = given->shift;
    ptrdiff_t count = 0;
    for (ptrdiff_t start = 0; start < width; start += 64) {
        uint64_t present = moved_columns(single, shifted, row, shift, start,
                                         width - start < 64 ? width - start : 64);
        for (present &= coding.is_level[start / 64]; present; present &= present - 1, count++) {
            const ptrdiff_t j = start + __builtin_ctzll(present);
            const double entry = single ? ((const float *)row)[j] : ((const double *)row)[j];
            const double step = shifted ? entry - shift[j] : entry;
            if (__builtin_expect(step != coding.steps[j], 0)) { /* its first, or a second */
                coding.uneven[j] |= !isfinite(step) || coding.steps[j] != 0;
                coding.steps[j] = step;
            }
            codes[count < last ? count : last] = j;
        }
    }
    return count;
}

INLINE void encode_as(int single, int shifted, const DenseBlock *block, Coding *given) {
    Coding coding = *given;
    mask rounded = {0};
    for (ptrdiff_t k = 0; k < coding.n_codes; k++)
        for (ptrdiff_t i = 0; i < block->count; i++)
            coding.codes[i * coding.n_codes + k] = block->width + k;
    for (ptrdiff_t i = 0; i < block->count; i++) {
        const void *row = block->rows[i];
        uint16_t *codes = coding.codes + i * coding.n_codes;
        const ptrdiff_t count = put_codes(single, shifted, block, row, coding, codes);
        coding.most = count > coding.most ? count : coding.most;
        rounded |= put_numbers(single, row, coding, i * coding.n_numbers);
    }
    for (int lane = 0; lane < LANES; lane++) given->rounded |= coding.single && rounded[lane];
    given->most = coding.most;
}

void PER_ISA(encode)(const DenseBlock *block, Coding *coding) {
    if (block->single && block->shift) encode_as(1, 1, block, coding);
    else if (block->single) encode_as(1, 0, block, coding);
    else if (block->shift) encode_as(0, 1, block, coding);
    else encode_as(0, 0, block, coding);
}
