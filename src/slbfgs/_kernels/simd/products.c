/* Gram matrices and thin products of packed rows, in tiles of sums that stay in registers. */
#include "simd.h"
#include "vector.h"

typedef struct {
    const double *packed;
    ptrdiff_t count, stride, size;
    const void *const *coming; /* as many rows, of which the tile prefetches... */
    ptrdiff_t at;              /* ...this byte */
    double *out;
} Gram;

INLINE void gram_tile(int lines, int vectors, Gram task, ptrdiff_t line, ptrdiff_t column) {
    vec sum[LINES][3] = {{{0}}};
    const double *left = task.packed + line, *right = task.packed + column;
#define ADD_OUTER(first)                                                                       \
    do {                                                                                       \
        vec v[3];                                                                              \
        slbfgs_prefetch((const char *)task.coming[i++] + task.at);                             \
        UNROLLED for (int j = 0; j < vectors; j++) v[j] = load(right + j * LANES, LANES);        \
        EACH_ROW(lines) {                                                                      \
            const vec times = splat(left[k]);                                                  \
            UNROLLED for (int j = 0; j < vectors; j++) sum[k][first + j] += times * v[j];      \
        }                                                                                      \
        left += task.stride, right += task.stride;                                             \
        __asm__("" : "+r"(left), "+r"(right)); /* or GCC spends a register on each address */  \
    } while (0)
    ptrdiff_t i = 0;
    while (vectors == 1 && i + 1 < task.count) { /* one chain a line would wait for itself */
        ADD_OUTER(0);
        ADD_OUTER(1);
    }
    while (i < task.count) ADD_OUTER(0);
    EACH_ROW(lines) UNROLLED for (int j = 0; j < vectors; j++) {
        const ptrdiff_t start = column + j * LANES, n = line + k + 1 - start;
        if (line + k >= task.size || n <= 0) continue;
        const vec found = vectors == 1 ? sum[k][0] + sum[k][1] : sum[k][j];
        double *sums = task.out + (line + k) * task.size + start;
        if (n >= LANES) store(sums, load(sums, LANES) + found, LANES);
        else store_some(sums, load_some(sums, n) + found, n);
    }
}

INLINE void gram_lines(int lines, Gram task, ptrdiff_t line, ptrdiff_t column) {
    const ptrdiff_t vectors = (line + LINES - column) / LANES;
    if (vectors >= 3) gram_tile(lines, 3, task, line, column);
    else if (vectors == 2) gram_tile(lines, 2, task, line, column);
    else gram_tile(lines, 1, task, line, column);
}

/* Memory would idle during the tiles, so each prefetches its share of the coming rows. */
void PER_ISA(gram)(const DenseBlock *given, const double *packed, ptrdiff_t stride, double *out) {
    const DenseBlock block = *given;
    const ptrdiff_t size = block.width + 1, bytes = block.width * (block.single ? 4 : 8);
    const ptrdiff_t tiles = size * (size + 3 * LANES) / (6 * LANES * LINES) + 1;
    const void *const *coming = block.rows + (block.ahead < block.count ? 0 : block.count);
    Gram task = {packed, block.count, stride, size, coming, 0, out};
    for (ptrdiff_t column = 0; column < size; column += 3 * LANES)
        for (ptrdiff_t line = column / LINES * LINES; line < size; line += LINES) {
            for (int k = 0; k < LINES && size > CACHED_GRAM; k++)
                for (int j = 0; j <= 3 * LANES; j += 8)
                    slbfgs_prefetch(out + (line + k) * size + column + j);
            UNROLLED for (int lines = 2; lines <= LINES; lines += 2)
                if (lines == (size - line < LINES ? (size - line + 1) & ~1 : LINES))
                    gram_lines(lines, task, line, column);
            task.at += 1 + bytes / tiles;
            task.at = task.at < bytes ? task.at : bytes - 1;
        }
}

INLINE void product_tile(int lines, int vectors, ptrdiff_t last, Product task, ptrdiff_t line,
                         ptrdiff_t column) {
    vec sum[LINES][3] = {{{0}}};
    const double *left = task.left + line * task.line_step, *right = task.right + column;
#define ADD_TERM(length)                                                         \
    do {                                                                         \
        vec v[3];                                                                \
        UNROLLED for (int j = 0; j < vectors; j++)                               \
            v[j] = load(right + j * LANES, j + 1 < vectors ? LANES : (length));  \
        EACH_ROW(lines) {                                                        \
            const vec times = splat(left[k * task.line_step]);                   \
            UNROLLED for (int j = 0; j < vectors; j++) sum[k][j] += times * v[j]; \
        }                                                                        \
        left += task.inner_step, right += task.columns;                          \
    } while (0)
    /* A whole vector may run into the next row, in lanes that are never stored. */
    const double *end = task.right + task.inner * task.columns;
    while (end - right >= vectors * LANES) ADD_TERM(LANES);
    while (right < end) ADD_TERM(last);
    EACH_ROW(lines) UNROLLED for (int j = 0; j < vectors; j++) {
        double *out = task.out + (line + k) * task.columns + column + j * LANES;
        const ptrdiff_t n = j + 1 < vectors ? LANES : last;
        store(out, load(out, n) + sum[k][j], n);
    }
}

INLINE void product_panel(int vectors, ptrdiff_t last, Product task, ptrdiff_t column) {
    ptrdiff_t line = 0;
    for (; line + LINES <= task.lines; line += LINES)
        product_tile(LINES, vectors, last, task, line, column);
    for (; line < task.lines; line++) product_tile(1, vectors, last, task, line, column);
}

void PER_ISA(add_product)(const Product *given) {
    const Product task = *given;
    for (ptrdiff_t column = 0; column < task.columns; column += 3 * LANES) {
        const ptrdiff_t left = task.columns - column;
        if (left >= 3 * LANES) product_panel(3, LANES, task, column);
        else if (left > 2 * LANES) product_panel(3, left - 2 * LANES, task, column);
        else if (left > LANES) product_panel(2, left - LANES, task, column);
        else product_panel(1, left, task, column);
    }
}
