/* A block's Gram matrix from products in float32, added to sums in float64.
 *
 * The rows are rounded straight into panels that serve as both operands. BLAS would pack them
 * twice more, and leave its result to be added apart. */
#include <math.h>

#include "simd.h"
#include "vector.h"

#define FLOATS (2 * LANES)
#define PANEL (3 * FLOATS) /* columns; at most ROUNDED_PANEL */
#define ROW_LEAD 2

typedef float floats __attribute__((vector_size(4 * FLOATS)));

/* A spare row keeps the panels from falling on the same sets of the cache. */
INLINE float *place_of(float *panels, ptrdiff_t count, ptrdiff_t column) {
    return panels + column / PANEL * (count + 1) * PANEL + column % PANEL;
}

INLINE void round_rows(int single, DenseBlock block, const double *factor, const double *scale,
                       float *panels) {
    const ptrdiff_t whole = block.width / LANES * LANES, rest = block.width - whole;
    vec one;
    for (int lane = 0; lane < LANES; lane++) one[lane] = lane == rest;
    for (ptrdiff_t i = 0; i < block.count; i++) {
        const char *next = block.rows[i + ROW_LEAD < block.count + block.ahead ? i + ROW_LEAD : i];
        const double root = sqrt(factor[i]);
        float *out = panels + i * PANEL;
        /* Rounding off what is tiny keeps slow subnormals away. */
#define PUT(entries, scales)                                                                   \
    do {                                                                                       \
        const half_vec rounded = narrowed((entries) * root * (scales) + 4 - 4);                \
        memcpy(out, &rounded, sizeof rounded);                                                 \
    } while (0)
#define ENTRIES(n) \
    (load_either(single, block.rows[i], j, n) - (block.shift ? load(block.shift + j, n) : splat(0)))
        ptrdiff_t j = 0;
        for (ptrdiff_t room = PANEL; j < whole; j += LANES) {
            slbfgs_prefetch(next + j * (single ? 4 : 8));
            PUT(ENTRIES(LANES), load(scale + j, LANES));
            out += LANES;
            if (!(room -= LANES)) room = PANEL, out += block.count * PANEL;
        }
        PUT(rest ? ENTRIES(less_than_a_vector(rest)) + one : one, load(scale + j, rest + 1));
        if (j % FLOATS == 0) memset(out + LANES, 0, sizeof(half_vec));
    }
}

INLINE void rounded_tile(int vectors, ptrdiff_t count, ptrdiff_t size, float *panels,
                         ptrdiff_t line, ptrdiff_t column, double *out) {
    const float *left = place_of(panels, count, line), *right = place_of(panels, count, column);
    floats sum[LINES][3] = {{{0}}};
    for (int k = 0; k < LINES && line + k < size; k++)
        for (int j = 0; j <= vectors * FLOATS; j += 8)
            slbfgs_prefetch(out + (line + k) * size + column + j);
    for (ptrdiff_t i = 0; i < count; i++, left += PANEL, right += PANEL) {
        floats v[3];
        slbfgs_prefetch(left + 16 * PANEL);
        UNROLLED for (int j = 0; j < vectors; j++) memcpy(&v[j], right + j * FLOATS, sizeof *v);
        UNROLLED for (int k = 0; k < LINES; k++)
            UNROLLED for (int j = 0; j < vectors; j++) sum[k][j] += left[k] * v[j];
    }
    float found[LINES][PANEL];
    UNROLLED for (int k = 0; k < LINES; k++)
        UNROLLED for (int j = 0; j < vectors; j++)
            memcpy(&found[k][j * FLOATS], &sum[k][j], sizeof(floats));
    for (int k = 0; k < LINES && line + k < size; k++) {
        double *sums = out + (line + k) * size + column;
        const ptrdiff_t to_diagonal = line + k + 1 - column;
        EACH_VECTOR(to_diagonal < PANEL ? to_diagonal : PANEL,
                    store(sums + j, load(sums + j, n) + load_single(found[k] + j, LANES), n););
    }
}

void PER_ISA(rounded_gram)(const DenseBlock *block, const double *factor, const double *scale,
                           float *panels, double *out) {
    const ptrdiff_t count = block->count, size = block->width + 1;
    if (block->single) round_rows(1, *block, factor, scale, panels);
    else round_rows(0, *block, factor, scale, panels);
    for (ptrdiff_t column = 0; column < size; column += PANEL)
        for (ptrdiff_t line = column; line < size; line += LINES) {
            const ptrdiff_t vectors = (line - column) / FLOATS + 1;
            if (vectors >= 3) rounded_tile(3, count, size, panels, line, column, out);
            else if (vectors == 2) rounded_tile(2, count, size, panels, line, column, out);
            else rounded_tile(1, count, size, panels, line, column, out);
        }
}
