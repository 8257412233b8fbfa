/* Primitives on CSR rows.
 *
 * A loop over one row's entries ends in a mispredicted branch, which costs as much as ten entries.
 * So a block's entries are packed into one run. What is looked up by column goes in a single loop
 * over that run, and what belongs to a row goes in whole chunks that may reach into the next row.
 * A pass gains 1.5x on wordnet, and 2x on rows of four entries. */
#include <math.h>

#include "pair.h"
#include "simd.h"
#include "vector.h"

#define CHUNK 16 /* entries; at most RUN_SLACK */
#define EACH_PART UNROLLED for (int part = 0; part < CHUNK; part += LANES)

INLINE void pack_chunk(int single, int wide, SparseBlock block, int64_t from, double *values,
                       uint32_t *columns) {
    EACH_PART store(values + part, load_either(single, block.data, from + part, LANES), LANES);
    if (!wide) memcpy(columns, (const int32_t *)block.columns + from, CHUNK * sizeof *columns);
    else for (int k = 0; k < CHUNK; k++) columns[k] = ((const int64_t *)block.columns)[from + k];
}

INLINE void pack_span(int single, int wide, SparseBlock block, int64_t from, int64_t stop,
                      double *values, uint32_t *columns) {
    if (stop + CHUNK <= block.n_entries) {
        do pack_chunk(single, wide, block, from, values, columns);
        while (values += CHUNK, columns += CHUNK, (from += CHUNK) < stop);
        return;
    }
    for (; from < stop; from++) { /* a chunk would reach beyond the arrays */
        *values++ = load_either(single, block.data, from, 1)[0];
        *columns++ = wide ? ((const int64_t *)block.columns)[from]
                          : ((const int32_t *)block.columns)[from];
    }
}

/* Lists the cache lines from `start` to `stop`, or the first of them if there is no more room. */
INLINE uintptr_t *list_lines(uintptr_t start, uintptr_t stop, uintptr_t *lines,
                             const uintptr_t *limit) {
    bits line;
    for (int lane = 0; lane < LANES; lane++) line[lane] = lane * CACHE_LINE;
    line += start;
    ptrdiff_t count = stop / CACHE_LINE - start / CACHE_LINE + 1, k = 0;
    count = count < limit - lines ? count : limit - lines;
    do memcpy(lines + k, &line, sizeof line);
    while (line += LANES * CACHE_LINE, (k += LANES) < count);
    return lines + count;
}

INLINE void pack_as(int single, int wide, SparseBlock block, Run *given) {
    Run run = *given;
    const ptrdiff_t count = block.count, end = count + block.ahead;
    const int adjacent = block.stops == block.starts + 1;
    const uintptr_t data = (uintptr_t)block.data, columns = (uintptr_t)block.columns;
    const int value_size = single ? 4 : 8, column_size = wide ? 8 : 4;
    run.next = run.last = run.lines;
    for (ptrdiff_t i = 0; i < count; i += adjacent ? count : 1) {
        const int64_t start = block.starts[i], stop = block.stops[adjacent ? count - 1 : i];
        pack_span(single, wide, block, start, stop, run.values + run.starts[i],
                  run.columns + run.starts[i]);
    }
    for (ptrdiff_t i = count; i < end; i += adjacent ? end : 1) {
        const int64_t start = block.starts[i], length = block.stops[adjacent ? end - 1 : i] - start;
        const int64_t stop = start + ((length - (length > 0)) | (CHUNK - 1)); /* all that is read */
        const uintptr_t *limit = run.lines + RUN_LINES;
        run.last = list_lines(data + start * value_size, data + stop * value_size, run.last, limit);
        run.last = list_lines(columns + start * column_size, columns + stop * column_size,
                              run.last, limit);
    }
    const ptrdiff_t size = run.starts[count];
    memset(run.columns + size, 0, RUN_SLACK * sizeof *run.columns);
    memset(run.values + size, 0, RUN_SLACK * sizeof *run.values);
    for (ptrdiff_t k = 0; block.shift && k < size; k++)
        run.values[k] -= block.shift[run.columns[k]];
    *given = run;
}

void PER_ISA(pack_run)(const SparseBlock *block, Run *run) {
    if (block->single && block->wide) pack_as(1, 1, *block, run);
    else if (block->single) pack_as(1, 0, *block, run);
    else if (block->wide) pack_as(0, 1, *block, run);
    else pack_as(0, 0, *block, run);
}

/* Eight columns from the k-th on, two by each load. */
#define FIRST_SHIFT (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? 0 : 32)
#define EACH_PAIR(columns, k, ...)                                  \
    UNROLLED for (int at = 0; at < 8; at += 2) {                    \
        uint64_t both;                                              \
        memcpy(&both, (columns) + (k) + at, sizeof both);           \
        const size_t one = (uint32_t)(both >> FIRST_SHIFT);         \
        const size_t other = (uint32_t)(both >> (32 - FIRST_SHIFT)); \
        __VA_ARGS__                                                 \
    }

INLINE vec row_sum(Run run, ptrdiff_t i, int squared) {
    const ptrdiff_t stop = run.starts[i + 1];
    ptrdiff_t k = run.starts[i];
    vec sum[2] = {{0}}, lane = lanes();
#define TERM(j) \
    load(run.values + (j), LANES) * load(run.terms + (j), LANES) * \
        (squared ? load(run.values + (j), LANES) : splat(1))
    for (; k + CHUNK < stop; k += CHUNK) EACH_PART sum[part / LANES % 2] += TERM(k + part);
    const vec left = splat(stop - k);
    EACH_PART sum[part / LANES % 2] += (vec)((mask)(TERM(k + part)) & (lane + (double)part < left));
    return sum[0] + sum[1];
}

INLINE void row_sums(Run run, int squared, double *out) {
    ptrdiff_t i = 0;
    for (; i + 4 <= run.count; i += 4) {
        vec sum[4];
        UNROLLED for (int r = 0; r < 4; r++) sum[r] = row_sum(run, i + r, squared);
        four_totals(sum, out + i);
    }
    for (; i < run.count; i++) out[i] = total(row_sum(run, i, squared));
}

void PER_ISA(run_dots)(Run *given, const double *vector, int squared, double *out) {
    Run run = *given;
    for (ptrdiff_t k = 0, size = run.starts[run.count]; k < size; k += 8) {
        prefetch_ahead(&run, 2);
        EACH_PAIR(run.columns, k, {
            memcpy(run.terms + k + at, vector + one, sizeof(double));
            memcpy(run.terms + k + at + 1, vector + other, sizeof(double));
        })
    }
    given->next = run.next;
    if (squared) row_sums(run, 1, out);
    else row_sums(run, 0, out);
}

/* Fills `terms` and `places` from the rows whose factor is not zero, and returns their length. */
INLINE ptrdiff_t weigh(Run run, const double *factor) {
    ptrdiff_t size = 0;
    for (ptrdiff_t i = 0; i < run.count; i++) {
        const ptrdiff_t start = run.starts[i];
        const ptrdiff_t length = (run.starts[i + 1] - start) * (factor[i] != 0);
        const vec times = splat(factor[i]);
        ptrdiff_t k = 0;
        do {
            EACH_PART {
                const vec value = load(run.values + start + k + part, LANES);
                store(run.terms + size + k + part, times * value, LANES);
            }
            memcpy(run.places + size + k, run.columns + start + k, CHUNK * sizeof *run.places);
        } while ((k += CHUNK) < length);
        size += length;
    }
    return size;
}

void PER_ISA(run_combine)(Run *given, const double *factor, double *out) {
    Run run = *given;
    const ptrdiff_t size = weigh(run, factor);
    ptrdiff_t k = 0;
    for (; k + 8 <= size; k += 8) {
        prefetch_ahead(&run, 2);
        EACH_PAIR(run.places, k, {
            out[one] += run.terms[k + at];
            out[other] += run.terms[k + at + 1];
        })
    }
    for (; k < size; k++) out[run.places[k]] += run.terms[k];
    prefetch_ahead(&run, run.last - run.next);
    given->next = run.next;
}

INLINE void stats_of(Run run, const double *factor, int with_peak, double *out) {
    for (ptrdiff_t i = 0; i < run.count; i++) {
        ptrdiff_t k = run.starts[i];
        do EACH_PART store(run.terms + k + part, splat(factor[i]), LANES);
        while ((k += CHUNK) < run.starts[i + 1]);
    }
    /* The run ends in zeros, which change nothing. */
    memset(run.terms + run.starts[run.count], 0, 8 * sizeof *run.terms);
    for (ptrdiff_t k = 0, size = run.starts[run.count]; k < size; k += 8) {
        prefetch_ahead(&run, 2);
        UNROLLED for (int at = 0; at < 8; at++) {
            const double value = run.values[k + at], weighted = run.terms[k + at] * value;
            double *sums = out + (2 + with_peak) * (size_t)run.columns[k + at];
            put_pair(sums, pair_at(sums) + pair(weighted, weighted * value));
            if (with_peak) sums[2] = sums[2] > fabs(value) ? sums[2] : fabs(value);
        }
    }
}

void PER_ISA(run_stats)(Run *run, const double *factor, int with_peak, double *out) {
    if (with_peak) stats_of(*run, factor, 1, out);
    else stats_of(*run, factor, 0, out);
}
