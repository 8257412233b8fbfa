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

/* For levels whose step is not the known one: their first, or a second. */
static void note_steps(const DenseBlock *block, const void *row, ptrdiff_t start, uint64_t levels,
                       double *steps, uint8_t *uneven) {
    for (; levels; levels &= levels - 1) {
        const ptrdiff_t j = start + __builtin_ctzll(levels);
        const double shift = block->shift ? block->shift[j] : 0;
        const double step = load_either(block->single, row, j, 1)[0] - shift;
        uneven[j] |= !isfinite(step) || steps[j] != 0;
        steps[j] = step;
    }
}

/* Returns how many the row needs. */
INLINE ptrdiff_t put_codes(int single, int shifted, const DenseBlock *given, const void *row,
                           Coding coding, uint16_t *codes) {
    const ptrdiff_t width = given->width, last = coding.n_codes - 1;
    const double *shift = given->shift;
    ptrdiff_t count = 0;
    for (ptrdiff_t start = 0; start < width; start += 64) {
        uint64_t present = 0, other = 0;
        EACH_VECTOR(width - start < 64 ? width - start : 64, {
            slbfgs_prefetch((const void *)((uintptr_t)row + (start + j) * (single ? 4 : 8) + LEAD));
            vec entry = load_either(single, row, start + j, n);
            if (shifted) entry -= load(shift + start + j, n);
            present |= unequal_lanes(entry, splat(0)) << j;
            other |= unequal_lanes(entry, load(coding.steps + start + j, n)) << j;
        });
        present &= coding.is_level[start / 64];
        if (present & other)
            note_steps(given, row, start, present & other, coding.steps, coding.uneven);
        for (; present; present &= present - 1, count++)
            codes[count < last ? count : last] = start + __builtin_ctzll(present);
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
