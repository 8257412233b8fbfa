/* Primitives on dense rows. Rows go four at a time, to share the loads of the other operand. */
#include <math.h>

#include "simd.h"
#include "tiles.h"
#include "vector.h"

#define GROUP 4

/* Known at compile time, so that each storage kind gets its own loop. */
typedef struct {
    int rows, single, shifted;
} Shape;

INLINE vec entries(Shape shape, const void *row, const double *shift, ptrdiff_t j, ptrdiff_t n) {
    const vec v = load_either(shape.single, row, j, n);
    return shape.shifted ? v - load(shift + j, n) : v;
}

#define ROW_GROUP               \
    const void *row[GROUP];     \
    EACH_ROW(shape.rows) row[k] = block.rows[i + k]
#define ENTRIES(k) entries(shape, row[k], block.shift, j, n)

/* A pass calls `dots`, then `combine`. Each prefetches its part of the next block, so that
 * memory keeps streaming while the current block is worked on. */
INLINE const char *upcoming(DenseBlock block, ptrdiff_t next) {
    return block.rows[next < block.ahead ? block.count + next : 0];
}

/* Where the stream is once so many bytes of the block have been read. */
INLINE const char *streamed(DenseBlock block, size_t read) {
    return (const char *)((uintptr_t)block.stream + read * block.stride / (2 * CACHE_LINE));
}

INLINE ptrdiff_t entry_bytes(Shape shape) { return shape.single ? 4 : 8; }

INLINE void put_totals(Shape shape, const vec *sum, double *out) {
    if (shape.rows == GROUP) four_totals(sum, out);
    else *out = total(*sum);
}

INLINE void dots_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *vector, double *out) {
    ROW_GROUP;
    const ptrdiff_t bytes = entry_bytes(shape), line = CACHE_LINE / bytes;
    const char *next = streamed(block, i * block.width * bytes);
    ptrdiff_t apart = block.stride, pace = 2 * block.stride;
    if (!block.stream) {
        next = upcoming(block, i >> 1);
        apart = upcoming(block, (i >> 1) + 1) - next, pace = CACHE_LINE;
        slbfgs_prefetch(next + block.width * bytes - 1);
        slbfgs_prefetch(next + apart + block.width * bytes - 1);
    }
    vec sum[GROUP] = {{0}};
    ptrdiff_t j = 0;
#define ADD_PRODUCTS(length)                                     \
    do {                                                         \
        const ptrdiff_t n = (length);                            \
        const vec v = load(vector + j, n);                       \
        EACH_ROW(shape.rows) sum[k] += ENTRIES(k) * v;           \
        j += n;                                                  \
    } while (0)
    while (j + line <= block.width) {
        slbfgs_prefetch(next);
        slbfgs_prefetch(next + apart);
        next += pace;
        UNROLLED for (int part = 0; part < line / LANES; part++) ADD_PRODUCTS(LANES);
    }
    slbfgs_prefetch(next);
    slbfgs_prefetch(next + apart);
    while (j + LANES <= block.width) ADD_PRODUCTS(LANES);
    if (j < block.width) ADD_PRODUCTS(less_than_a_vector(block.width - j));
    put_totals(shape, sum, out + i);
}

INLINE void prefetch_lines(const char *start, ptrdiff_t span, ptrdiff_t stride) {
    UNROLLED for (int k = 0; k * CACHE_LINE < span; k++) slbfgs_prefetch(start + k * stride);
}

/* For rows that are one tile wide, so that the vector stays in registers. */
INLINE void narrow_dots(ptrdiff_t start, int vectors, ptrdiff_t last, Shape shape,
                        DenseBlock block, const double *vector, double *out) {
    const ptrdiff_t bytes = entry_bytes(shape), span = vectors * LANES * bytes;
    const ptrdiff_t stride = block.stream ? block.stride : CACHE_LINE;
    vec term[TILE];
    EACH_IN_TILE(term[k] = load(vector + j, n);)
    for (ptrdiff_t i = 0; i < block.count; i += GROUP) {
        vec sum[GROUP];
        UNROLLED for (int r = 0; r < GROUP; r++) {
            const char *row = block.rows[i + r];
            if (r % 2 == 0) {
                const char *coming = block.stream ? streamed(block, (i + r) * block.width * bytes)
                                                  : block.rows[block.count + (i + r) / 2];
                prefetch_lines(coming, span, stride);
                if (!block.stream) slbfgs_prefetch(coming + block.width * bytes - 1);
            }
            sum[r] = splat(0);
            EACH_IN_TILE(sum[r] += entries(shape, row, block.shift, j, n) * term[k];)
        }
        four_totals(sum, out + i);
    }
}

INLINE void combine_tile(ptrdiff_t start, int vectors, ptrdiff_t last, Shape shape,
                         DenseBlock block, const double *factor, double *out) {
    const ptrdiff_t bytes = entry_bytes(shape), span = vectors * LANES * bytes;
    vec sum[TILE] = {{0}};
#define ADD_ROW(i) \
    EACH_IN_TILE(sum[k] += splat(factor[i]) * entries(shape, block.rows[i], block.shift, j, n);)
    const ptrdiff_t half = block.count / 2, used = ((vectors - 1) * LANES + last) * bytes;
    const char *stream = streamed(block, start * bytes * block.count);
    const ptrdiff_t pace = (used * block.stride + CACHE_LINE - 1) / CACHE_LINE;
    ptrdiff_t i = 0;
    for (; block.stream && i + 1 < block.count; i += 2, stream += pace) {
        prefetch_lines(stream, span, block.stride);
        ADD_ROW(i)
        ADD_ROW(i + 1)
    }
    for (ptrdiff_t next = half; next < block.ahead && i + 1 < block.count; i += 2, next++) {
        const char *coming = upcoming(block, next) + start * bytes;
        prefetch_lines(coming, span, CACHE_LINE);
        if (vectors < TILE) slbfgs_prefetch(coming + used - 1);
        ADD_ROW(i)
        ADD_ROW(i + 1)
    }
    for (; i < block.count; i++) ADD_ROW(i)
    EACH_IN_TILE(store(out + j, load(out + j, n) + sum[k], n);)
}

INLINE void spread_tile(ptrdiff_t start, int vectors, ptrdiff_t last, DenseBlock block,
                        const double *factor, const double *vector) {
    vec term[TILE];
    EACH_IN_TILE(term[k] = load(vector + j, n);)
    for (ptrdiff_t i = 0; i < block.count; i++) {
        const vec times = splat(factor[i]);
        double *row = (double *)block.rows[i];
        EACH_IN_TILE(store(row + j, load(row + j, n) + times * term[k], n);)
    }
}

INLINE void norms_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *metric,
                     double *out) {
    ROW_GROUP;
    vec sum[GROUP] = {{0}};
    EACH_VECTOR(block.width, {
        vec m = load(metric + j, n);
        EACH_ROW(shape.rows) sum[k] += ENTRIES(k) * m * ENTRIES(k);
    });
    put_totals(shape, sum, out + i);
}

/* The constructor's sweeps meet rows in order, and memory is fastest when it is asked in order. So
 * each vector of a group of rows prefetches as much, some way further on. */
INLINE void prefetch_sweep(Shape shape, const void *first_row, ptrdiff_t width, ptrdiff_t j) {
    const ptrdiff_t bytes = shape.rows * entry_bytes(shape);
    const uintptr_t ahead = (uintptr_t)first_row + (width + j) * bytes + 2048;
    prefetch_lines((const char *)ahead, LANES * bytes, CACHE_LINE);
}

INLINE void moments_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *factor,
                       double *first, double *second, double *peak) {
    ROW_GROUP;
    vec times[GROUP];
    EACH_ROW(shape.rows) times[k] = splat(factor[i + k]);
    EACH_VECTOR(block.width, {
        if (peak) prefetch_sweep(shape, row[0], block.width, j);
        vec sum = splat(0), squares = splat(0), top = splat(0);
        EACH_ROW(shape.rows) {
            vec v = ENTRIES(k), weighted = times[k] * v;
            sum += weighted;
            squares += weighted * v;
            top = larger(top, magnitude(v));
        }
        store(first + j, load(first + j, n) + sum, n);
        store(second + j, load(second + j, n) + squares, n);
        if (peak) store(peak + j, larger(load(peak + j, n), top), n);
    });
}

INLINE void pack_of(Shape shape, DenseBlock block, ptrdiff_t i, double *out) {
    ROW_GROUP;
    EACH_ROW(shape.rows) {
        const ptrdiff_t later = i + k + 2 * GROUP;
        const char *next = block.rows[later < block.count + block.ahead ? later : i];
        EACH_VECTOR(block.width, {
            slbfgs_prefetch(next + j * entry_bytes(shape));
            store(out + (i + k) * block.width + j, ENTRIES(k), n);
        });
    }
}

INLINE void roots_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *factor, double *out,
                     ptrdiff_t stride) {
    ROW_GROUP;
    const ptrdiff_t rest = block.width % LANES, whole = block.width - rest;
    const ptrdiff_t later = i + 3 * GROUP <= block.count + block.ahead ? i + 2 * GROUP : i;
    double root[GROUP];
    vec one;
    for (int lane = 0; lane < LANES; lane++) one[lane] = lane == rest;
    EACH_ROW(shape.rows) root[k] = sqrt(factor[i + k]);
    out += i * stride;
    EACH_ROW(shape.rows) {
        const ptrdiff_t j = whole, n = less_than_a_vector(rest);
        store(out + k * stride + j, root[k] * (n ? ENTRIES(k) + one : one), LANES);
    }
    for (ptrdiff_t j = 0, n = LANES; j < whole; j += LANES) EACH_ROW(shape.rows) {
        slbfgs_prefetch((const char *)block.rows[later + k] + j * entry_bytes(shape));
        store(out + k * stride + j, root[k] * ENTRIES(k), LANES);
    }
}

#define ALL_GROUPS(single, shifted, function, ...)                                   \
    do {                                                                             \
        ptrdiff_t i = 0;                                                             \
        for (; i + GROUP <= block.count; i += GROUP)                                 \
            function((Shape){GROUP, single, shifted}, block, i, __VA_ARGS__);        \
        for (; i < block.count; i++)                                                 \
            function((Shape){1, single, shifted}, block, i, __VA_ARGS__);            \
    } while (0)

#define ALL_TILES(single, shifted, function, ...) \
    EACH_TILE(block.width, function, (Shape){1, single, shifted}, block, __VA_ARGS__)

#define ONE_TILE(single, shifted, function, ...)                                    \
    do {                                                                            \
        UNROLLED for (int vectors = 1; vectors <= TILE; vectors++)                  \
            if (vectors == (block.width + LANES - 1) / LANES)                       \
                function(0, vectors, (block.width - 1) % LANES + 1,                 \
                         (Shape){1, single, shifted}, block, __VA_ARGS__);          \
    } while (0)

#define ANY_STORAGE(walk, ...)                                   \
    if (block.single && block.shift) walk(1, 1, __VA_ARGS__);    \
    else if (block.single) walk(1, 0, __VA_ARGS__);              \
    else if (block.shift) walk(0, 1, __VA_ARGS__);               \
    else walk(0, 0, __VA_ARGS__)

void PER_ISA(dots)(const DenseBlock *given, const double *vector, double *out) {
    DenseBlock block = *given;
    if (block.width <= TILE * LANES && block.count % GROUP == 0 &&
        (block.stream || 2 * block.ahead >= block.count)) {
        ANY_STORAGE(ONE_TILE, narrow_dots, vector, out);
    } else {
        ANY_STORAGE(ALL_GROUPS, dots_of, vector, out);
    }
}

void PER_ISA(combine)(const DenseBlock *given, const double *factor, double *out) {
    DenseBlock block = *given;
    ANY_STORAGE(ALL_TILES, combine_tile, factor, out);
}

void PER_ISA(norms)(const DenseBlock *given, const double *metric, double *out) {
    const DenseBlock block = *given;
    ANY_STORAGE(ALL_GROUPS, norms_of, metric, out);
}

void PER_ISA(moments)(const DenseBlock *given, const double *factor, double *first,
                      double *second, double *peak) {
    const DenseBlock block = *given;
    ANY_STORAGE(ALL_GROUPS, moments_of, factor, first, second, peak);
}

void PER_ISA(pack)(const DenseBlock *given, double *out) {
    const DenseBlock block = *given;
    ANY_STORAGE(ALL_GROUPS, pack_of, out);
}

void PER_ISA(roots)(const DenseBlock *given, const double *factor, double *out, ptrdiff_t stride) {
    const DenseBlock block = *given;
    ANY_STORAGE(ALL_GROUPS, roots_of, factor, out, stride);
}

void PER_ISA(spread)(const DenseBlock *given, const double *factor, const double *vector) {
    const DenseBlock block = *given;
    EACH_TILE(block.width, spread_tile, block, factor, vector);
}
