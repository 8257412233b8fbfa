/* Primitives on dense rows. Rows go four at a time, to share the loads of the other operand. */
#include "simd.h"
#include "vector.h"

#define GROUP 4
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_ROW(rows) UNROLLED for (int k = 0; k < (rows); k++)

/* Known at compile time, so that each storage kind gets its own loop. */
typedef struct {
    int rows, single, shifted;
} Shape;

INLINE vec entries(Shape shape, const void *row, const double *shift, ptrdiff_t j, ptrdiff_t n) {
    vec v = shape.single ? load_single((const float *)row + j, n) : load((const double *)row + j, n);
    return shape.shifted ? v - load(shift + j, n) : v;
}

#define ROW_GROUP               \
    const void *row[GROUP];     \
    EACH_ROW(shape.rows) row[k] = block.rows[i + k]
#define ENTRIES(k) entries(shape, row[k], block.shift, j, n)

/* A pass calls `dots`, then `combine`. Each prefetches one half of the next block, so that
 * memory keeps streaming while the current block is worked on. */
INLINE const char *upcoming(DenseBlock block, ptrdiff_t i, int half, int k) {
    ptrdiff_t next = (i + half * block.count) / 2 + k;
    return block.rows[next < block.ahead ? block.count + next : i];
}

#define NEXT_ROWS(half) \
    const char *next0 = upcoming(block, i, half, 0), *next1 = upcoming(block, i, half, 1)
#define PREFETCH(j)                                            \
    slbfgs_prefetch(next0 + (j) * (shape.single ? 4 : 8));     \
    slbfgs_prefetch(next1 + (j) * (shape.single ? 4 : 8))

INLINE void put_totals(Shape shape, const vec *sum, double *out) {
    if (shape.rows == GROUP) four_totals(sum, out);
    else *out = total(*sum);
}

INLINE void dots_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *vector, double *out) {
    ROW_GROUP;
    NEXT_ROWS(0);
    vec sum[GROUP] = {{0}};
    EACH_VECTOR(block.width, {
        vec v = load(vector + j, n);
        PREFETCH(j);
        EACH_ROW(shape.rows) sum[k] += ENTRIES(k) * v;
    });
    PREFETCH(block.width - 1);
    put_totals(shape, sum, out + i);
}

INLINE void combine_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *factor,
                       double *out) {
    ROW_GROUP;
    NEXT_ROWS(1);
    vec times[GROUP];
    EACH_ROW(shape.rows) times[k] = splat(factor[i + k]);
    EACH_VECTOR(block.width, {
        vec sum = times[0] * ENTRIES(0);
        PREFETCH(j);
        EACH_ROW(shape.rows - 1) sum += times[k + 1] * ENTRIES(k + 1);
        store(out + j, load(out + j, n) + sum, n);
    });
    PREFETCH(block.width - 1);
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

INLINE void moments_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *factor,
                       double *first, double *second, double *peak) {
    ROW_GROUP;
    const char *next[GROUP];
    vec times[GROUP];
    EACH_ROW(shape.rows) {
        times[k] = splat(factor[i + k]);
        next[k] = block.rows[peak && i + k < block.ahead ? block.count + i + k : i];
    }
    EACH_VECTOR(block.width, {
        vec sum = splat(0), squares = splat(0), top = splat(0);
        EACH_ROW(shape.rows) {
            vec v = ENTRIES(k), weighted = times[k] * v;
            slbfgs_prefetch(next[k] + j * (shape.single ? 4 : 8));
            sum += weighted;
            squares += weighted * v;
            top = larger(top, magnitude(v));
        }
        store(first + j, load(first + j, n) + sum, n);
        store(second + j, load(second + j, n) + squares, n);
        if (peak) store(peak + j, larger(load(peak + j, n), top), n);
    });
}

INLINE void pack_of(Shape shape, DenseBlock block, ptrdiff_t i, const double *factor, double *out,
                    ptrdiff_t stride) {
    ROW_GROUP;
    EACH_ROW(shape.rows) {
        const ptrdiff_t later = i + k + 2 * GROUP;
        const char *next = block.rows[later < block.count + block.ahead ? later : i];
        const vec times = splat(factor ? factor[i + k] : 1);
        EACH_VECTOR(block.width, {
            slbfgs_prefetch(next + j * (shape.single ? 4 : 8));
            store(out + (i + k) * stride + j, times * ENTRIES(k), n);
        });
    }
}

#define ALL_GROUPS(function, single, shifted, ...)                                   \
    do {                                                                             \
        const DenseBlock block = *given;                                             \
        ptrdiff_t i = 0;                                                             \
        for (; i + GROUP <= block.count; i += GROUP)                                 \
            function((Shape){GROUP, single, shifted}, block, i, __VA_ARGS__);        \
        for (; i < block.count; i++)                                                 \
            function((Shape){1, single, shifted}, block, i, __VA_ARGS__);            \
    } while (0)

#define ANY_STORAGE(function, ...)                                            \
    if (given->single && given->shift) ALL_GROUPS(function, 1, 1, __VA_ARGS__); \
    else if (given->single) ALL_GROUPS(function, 1, 0, __VA_ARGS__);          \
    else if (given->shift) ALL_GROUPS(function, 0, 1, __VA_ARGS__);           \
    else ALL_GROUPS(function, 0, 0, __VA_ARGS__)

static void dots(const DenseBlock *given, const double *vector, double *out) {
    ANY_STORAGE(dots_of, vector, out);
}

static void combine(const DenseBlock *given, const double *factor, double *out) {
    ANY_STORAGE(combine_of, factor, out);
}

static void norms(const DenseBlock *given, const double *metric, double *out) {
    ANY_STORAGE(norms_of, metric, out);
}

static void moments(const DenseBlock *given, const double *factor, double *first, double *second,
                    double *peak) {
    ANY_STORAGE(moments_of, factor, first, second, peak);
}

static void pack(const DenseBlock *given, const double *factor, double *out, ptrdiff_t stride) {
    ANY_STORAGE(pack_of, factor, out, stride);
}

static void spread(const DenseBlock *given, const double *factor, const double *vector) {
    const DenseBlock block = *given;
    for (ptrdiff_t i = 0; i < block.count; i++) {
        double *row = (double *)block.rows[i];
        const vec times = splat(factor[i]);
        EACH_VECTOR(block.width, store(row + j, load(row + j, n) + times * load(vector + j, n), n););
    }
}

/* As many lines of sums as fit in the registers, three vectors wide. */
#define LINES (LANES == 8 ? 8 : 4)

INLINE void gram_tile(int vectors, const double *packed, ptrdiff_t count, ptrdiff_t stride,
                      ptrdiff_t size, ptrdiff_t line, ptrdiff_t column, double *out) {
    vec sum[LINES][3] = {{{0}}};
    for (const double *row = packed; row < packed + count * stride; row += stride) {
        vec v[3];
        UNROLLED for (int j = 0; j < vectors; j++) v[j] = load(row + column + j * LANES, LANES);
        EACH_ROW(LINES) {
            const vec times = splat(row[line + k]);
            UNROLLED for (int j = 0; j < vectors; j++) sum[k][j] += times * v[j];
        }
    }
    EACH_ROW(LINES) UNROLLED for (int j = 0; j < vectors; j++) {
        const ptrdiff_t start = column + j * LANES, left = line + k + 1 - start;
        if (line + k >= size || left <= 0) continue;
        double *sums = out + (line + k) * size + start;
        if (left >= LANES) store(sums, load(sums, LANES) + sum[k][j], LANES);
        else store_some(sums, load_some(sums, left) + sum[k][j], left);
    }
}

static void gram(const double *packed, ptrdiff_t count, ptrdiff_t stride, ptrdiff_t size,
                 double *out) {
    for (ptrdiff_t line = 0; line < size; line += LINES)
        for (ptrdiff_t column = 0; column < line + LINES; column += 3 * LANES) {
            const ptrdiff_t vectors = (line + LINES - column) / LANES;
            if (vectors >= 3) gram_tile(3, packed, count, stride, size, line, column, out);
            else if (vectors == 2) gram_tile(2, packed, count, stride, size, line, column, out);
            else gram_tile(1, packed, count, stride, size, line, column, out);
        }
}

double PER_ISA(loss)(const LossBlock *);

#define QUOTE_(name) #name
#define QUOTE(name) QUOTE_(name)

const Simd PER_ISA(table) = {QUOTE(ISA), dots, combine, spread,
                             norms, moments, pack, gram, PER_ISA(loss)};
