/* Sparse rows with several outputs. Each entry selects a short line of a table, which holds
 * coefficients or sums. */
#include "simd.h"
#include "tiles.h"

#define LEAD 12 /* entries whose lines are prefetched; at most RUN_SLACK */

INLINE void prefetch_tile(const double *line, int vectors, ptrdiff_t last) {
    UNROLLED for (int k = 0; k < (vectors - 1) * LANES + 1; k += 8) slbfgs_prefetch(line + k);
    slbfgs_prefetch(line + (vectors - 1) * LANES + last - 1);
}

/* In the pieces that `store` writes. A masked load would wait until those had reached the cache. */
INLINE vec load_line(const double *p, ptrdiff_t n) {
#if LANES == 4
    if (n < LANES) return (vec){p[0], n > 1 ? p[1] : 0, n > 2 ? p[2] : 0, 0};
#endif
    return load(p, n);
}

/* Without masks, each length of the last vector gets a loop of its own. */
#define EACH_LAST(start, vectors, last, tile, ...)                       \
    do {                                                                 \
        if (LANES == 8) tile(start, vectors, last, __VA_ARGS__);         \
        else UNROLLED for (int known = 1; known <= LANES; known++)       \
            if (known == last) tile(start, vectors, known, __VA_ARGS__); \
    } while (0)

/* Of row i, and each vector of the tile in its line. */
#define EACH_ENTRY(...)                                                                 \
    prefetch_ahead(&run, 1 + (run.starts[i + 1] - run.starts[i]) / 4);                  \
    for (ptrdiff_t at = run.starts[i], stop = run.starts[i + 1]; at < stop; at++) {     \
        const vec value = splat(run.values[at]);                                        \
        const ptrdiff_t line = run.columns[at] * outputs;                               \
        prefetch_tile(table + run.columns[at + LEAD] * outputs + start, vectors, last); \
        EACH_IN_TILE(__VA_ARGS__)                                                       \
    }

INLINE void select_tile(ptrdiff_t start, int vectors, ptrdiff_t last, Run *given,
                        ptrdiff_t outputs, const double *table, double *margins) {
    Run run = *given;
    for (ptrdiff_t i = 0; i < run.count; i++, margins += outputs) {
        vec sum[TILE];
        EACH_IN_TILE(sum[k] = load(margins + j, n);)
        EACH_ENTRY(sum[k] += value * load_line(table + line + j, n);)
        EACH_IN_TILE(store(margins + j, sum[k], n);)
    }
    given->next = run.next;
}

INLINE void spread_tile(ptrdiff_t start, int vectors, ptrdiff_t last, Run *given,
                        ptrdiff_t outputs, const double *factor, double *table) {
    Run run = *given;
    for (ptrdiff_t i = 0; i < run.count; i++, factor += outputs) {
        vec term[TILE];
        EACH_IN_TILE(term[k] = load(factor + j, n);)
        EACH_ENTRY(store(table + line + j, load_line(table + line + j, n) + value * term[k], n);)
    }
    given->next = run.next;
}

void PER_ISA(run_select)(Run *run, ptrdiff_t outputs, const double *table, double *margins) {
    EACH_TILE(outputs, EACH_LAST, select_tile, run, outputs, table, margins);
}

void PER_ISA(run_spread)(Run *run, ptrdiff_t outputs, const double *factor, double *table) {
    EACH_TILE(outputs, EACH_LAST, spread_tile, run, outputs, factor, table);
}
