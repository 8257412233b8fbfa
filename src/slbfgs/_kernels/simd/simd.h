/* Vector primitives, compiled once for each instruction set and chosen at run time. */
#ifndef SLBFGS_SIMD_H
#define SLBFGS_SIMD_H

#include <stddef.h>
#include <stdint.h>

#define CACHE_LINE 64
#define CACHED_GRAM 64 /* columns whose Gram matrix fits in the first cache */
#define ROUNDED_PANEL 48 /* columns; see rounded.c */

/* Dense rows, anywhere in memory. Every primitive reads a row as (row - shift). */
typedef struct {
    const void *const *rows;
    ptrdiff_t count;
    ptrdiff_t ahead; /* further valid pointers after `count`, to be prefetched */
    ptrdiff_t width;
    const double *shift; /* or NULL */
    int single;          /* the rows hold float32 */
    /* Adjacent rows are prefetched in address order, from `stream` on, in place of those `ahead`.
     * `dots` and `combine` each advance by `stride` bytes for every two cache lines they read. */
    const char *stream; /* or NULL */
    ptrdiff_t stride;   /* at most a line */
} DenseBlock;

/* How dense rows split into numbers and codes, as `Coder` in rows/survey.pyx says. */
typedef struct {
    ptrdiff_t n_numbers, n_codes;
    const ptrdiff_t *places;  /* the numbers' columns */
    const ptrdiff_t *stretch; /* for each, how many from it on are neighbours */
    const uint64_t *is_level; /* a bit a column */
    int single;               /* the numbers become float32 */
    void *numbers;            /* with room for 8 more */
    uint16_t *codes;
    /* What has been found so far */
    double *steps;
    uint8_t *uneven;
    ptrdiff_t most;
    int rounded;
} Coding;

/* CSR rows, as they are stored. Only stored entries are shifted. */
typedef struct {
    const void *data, *columns;
    int single, wide;  /* the data is float32; the columns have 64 bits */
    int64_t n_entries; /* in those arrays */
    const double *shift;
    const int64_t *starts, *stops; /* adjacent rows have stops == starts + 1 */
    ptrdiff_t count, ahead;
} SparseBlock;

#define RUN_SLACK 16   /* that each array of a run has beyond its entries or lines */
#define RUN_LINES 2048 /* that a run may have to prefetch */

/* The same rows, shifted and packed. */
typedef struct {
    ptrdiff_t count;
    const int64_t *starts; /* one more than there are rows, from zero */
    double *values;
    uint32_t *columns;
    double *terms;    /* scratch, as long as `values`... */
    uint32_t *places; /* ...and as `columns` */
    uintptr_t *lines, *next, *last; /* of the rows ahead; from `next` on, not yet prefetched */
} Run;

/* out += left @ right. `left` is lines x inner, with any steps; the others are C-contiguous. */
typedef struct {
    ptrdiff_t lines, inner, columns;
    const double *left;
    ptrdiff_t line_step, inner_step;
    const double *right;
    double *out;
} Product;

/* The number of the loss with this name, or -1. */
int slbfgs_loss_kind(const char *name);

/* Margins in; weighted derivatives out. Softmax has `outputs` of each a row. */
typedef struct {
    int kind;
    double parameter;
    double width; /* over which a kink is rounded off */
    ptrdiff_t count, outputs;
    const double *margin, *target, *weight;
    double *slope, *curvature;
    int want_value;
    double damping; /* see `damp` in losses.c */
    /* So that memory does not idle meanwhile, a pointwise loss prefetches `pace` bytes a row from
     * `stream` on; and if it is `followed` by an adjacent block, that block's own arrays. */
    const char *stream;
    ptrdiff_t pace;
    int followed;
} LossBlock;

/* Returns the weighted sum of the losses. */
typedef double (*LossFunction)(const LossBlock *);

typedef struct {
    const char *name;
    /* out[i] = row_i . vector */
    void (*dots)(const DenseBlock *, const double *vector, double *out);
    /* out += sum of factor[i] row_i */
    void (*combine)(const DenseBlock *, const double *factor, double *out);
    /* row_i += factor[i] vector, for writable float64 rows */
    void (*spread)(const DenseBlock *, const double *factor, const double *vector);
    /* out[i] = row_i^2 . metric */
    void (*norms)(const DenseBlock *, const double *metric, double *out);
    /* Adds the weighted sums of rows and of squares; raises `peak`, if given, to |row_i|. */
    void (*moments)(const DenseBlock *, const double *factor, double *first, double *second,
                    double *peak);
    /* out[i * width ...] = row_i */
    void (*pack)(const DenseBlock *, double *out);
    /* out[i * stride ...] = sqrt(factor[i]) [row_i, 1], and zeros to the end of that vector */
    void (*roots)(const DenseBlock *, const double *factor, double *out, ptrdiff_t stride);
    /* Adds the lower triangle of packed' packed to the square `out`. `packed` is from `roots`,
     * with a multiple of 8 as its `stride`. */
    void (*gram)(const DenseBlock *, const double *packed, ptrdiff_t stride, double *out);
    /* The same for sqrt(factor[i]) [row_i, 1] times `scale`, by products in float32. `panels` is
     * scratch for count + 1 rows of width + ROUNDED_PANEL. */
    void (*rounded_gram)(const DenseBlock *, const double *factor, const double *scale,
                         float *panels, double *out);
    /* Writes these rows where the coding points. */
    void (*encode)(const DenseBlock *, Coding *);
    /* For few columns, where BLAS spends most of its time on packing `left`. */
    void (*add_product)(const Product *);
    LossFunction loss;
    /* change = to - from, for two rows of weighted probabilities, and `size` is its squared norm.
     * Returns about the largest curvature of the softmax on that way. */
    double (*odds_change)(const double *from, const double *to, ptrdiff_t classes, double *change,
                          double *size);
    /* The diagonals of some rows' Hessians, from their weighted probabilities. Their sum is added
     * to `sums`; or given a `scale`, `sums` gets each one's product with it. */
    void (*odds_diagonals)(const double *odds, ptrdiff_t count, ptrdiff_t classes,
                           const double *scale, double *sums);
    /* Fills a run whose `count` and `starts` are set. */
    void (*pack_run)(const SparseBlock *, Run *);
    /* As `dots`, perhaps with the entries squared, and `combine`. */
    void (*run_dots)(Run *, const double *vector, int squared, double *out);
    void (*run_combine)(Run *, const double *factor, double *out);
    /* As `moments`, into two or three adjacent numbers a column. */
    void (*run_stats)(Run *, const double *factor, int with_peak, double *out);
    /* With so many outputs: margins += rows @ table, and table += rows.T @ factor. */
    void (*run_select)(Run *, ptrdiff_t outputs, const double *table, double *margins);
    void (*run_spread)(Run *, ptrdiff_t outputs, const double *factor, double *table);
} Simd;

/* The widest set that the CPU has, at most the one named in SLBFGS_SIMD. */
const Simd *slbfgs_simd(void);

#if defined(__GNUC__)
/* Without the empty statement, GCC drops every call to a function that only prefetches. */
#define slbfgs_prefetch(address)           \
    do {                                   \
        __builtin_prefetch(address, 0, 2); \
        __asm__ volatile("");              \
    } while (0)
#else
#define slbfgs_prefetch(address) ((void)0)
#endif

/* So many lines of the next block. Memory keeps busy if the work on a run calls this evenly. */
static inline void prefetch_ahead(Run *run, ptrdiff_t lines) {
    for (; lines && run->next < run->last; lines--) slbfgs_prefetch((const void *)*run->next++);
}

#endif
