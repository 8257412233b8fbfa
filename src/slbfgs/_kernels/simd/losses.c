/* Losses on blocks of rows. The formulas are in pointwise.h. */
#include "pointwise.h"
#include "simd.h"

/* Where a loss is nearly linear, its curvature says nothing of how far a step may go.
 * slope^2 / (2 value) is the curvature of the parabola that has this value and slope and just
 * touches zero; a share of it serves as a floor. */
INLINE vec damp(Point point, double damping) {
    vec floor = damping * 0.5 * point.slope * (point.slope / point.value);
    return larger(choose(point.value > 0, floor, splat(0)), point.curvature);
}

/* Over these bytes of the stream. */
INLINE void prefetch_stream(LossBlock block, ptrdiff_t start, ptrdiff_t size) {
    for (ptrdiff_t at = 0; at < size; at += CACHE_LINE) slbfgs_prefetch(block.stream + start + at);
}

/* Row j of the next block, in two of its arrays. */
INLINE void prefetch_follower(LossBlock block, ptrdiff_t j, const double *a, const double *b) {
    if (block.followed && j % 8 == 0) {
        slbfgs_prefetch(a + block.count + j);
        slbfgs_prefetch(b + block.count + j);
    }
}

INLINE double pointwise(const LossBlock *given, int kind, int want_value) {
    LossBlock block = *given;
    const double log_parameter = kind == KIND_negative_binomial ? log(block.parameter) : 0;
    const Settings settings = {block.parameter, log_parameter, block.width};
    const int staged = has_early_terms(kind);
    const ptrdiff_t early_pace = staged ? block.pace / 2 : 0, pace = block.pace - early_pace;
    EACH_VECTOR(staged ? block.count : 0, {
        prefetch_stream(block, early_pace * j, early_pace * LANES);
        const vec z = load(block.margin + j, n), y = load(block.target + j, n);
        const Early early = early_terms(kind, z, y, settings, want_value);
        store(block.curvature + j, early.exp, n);
        if (has_log_link(kind)) store(block.slope + j, early.log, n);
    });
    vec sum = splat(0);
    EACH_VECTOR(block.count, {
        prefetch_stream(block, early_pace * block.count + pace * j, pace * LANES);
        prefetch_follower(block, j, block.slope, block.curvature);
        prefetch_follower(block, j, block.margin, block.target);
        vec z = load(block.margin + j, n), y = load(block.target + j, n);
        vec weight = load(block.weight + j, n), zero = splat(0);
        const Early early = {staged ? load(block.curvature + j, n) : zero,
                             has_log_link(kind) ? load(block.slope + j, n) : zero};
        Point point = point_of(kind, z, y, early, settings, want_value);
        if (kind == KIND_squared_hinge) /* a band beyond the hinge still curves */
            point.curvature = choose(1 - y * z > -block.damping, splat(1), zero);
        else if (want_value && block.damping > 0)
            point.curvature = damp(point, block.damping);
        mask counts = weight != 0; /* a row without weight may overflow, harmlessly */
        sum += choose(counts, weight * point.value, zero);
        store(block.slope + j, choose(counts, weight * point.slope, zero), n);
        store(block.curvature + j, choose(counts, weight * point.curvature, zero), n);
    });
    return total(sum);
}

/* A softmax goes through its rows in stages, since the steps of one row must wait for each other.
 * That gains 1.7x on a pass over ten columns with up to ten classes. */
#define STAGED_ROWS 32

INLINE double largest(const double *values, ptrdiff_t count) {
    vec tops = splat(-INFINITY);
    EACH_VECTOR(count, tops = larger(choose(lanes() < (double)n, load(values + j, n), tops), tops););
    return highest(tops);
}

INLINE double staged_softmax(LossBlock block, ptrdiff_t first, ptrdiff_t count) {
    const ptrdiff_t classes = block.outputs;
    const double *margin = block.margin + first * classes;
    const double *target = block.target + first, *weight = block.weight + first;
    double *slope = block.slope + first * classes, *odds = block.curvature + first * classes;
    /* The label is left out of the `rest`, which keeps a tiny loss accurate. */
    double lag[STAGED_ROWS], own[STAGED_ROWS], rest[STAGED_ROWS], scale[STAGED_ROWS];
    double floor[STAGED_ROWS];
    const int damped = block.want_value && block.damping > 0;
    for (ptrdiff_t i = 0; i < count; i++) {
        const double *z = margin + i * classes, top = largest(z, classes);
        lag[i] = top - z[(ptrdiff_t)target[i]];
        EACH_VECTOR(classes, store(slope + i * classes + j, load(z + j, n) - top, n););
    }
    EACH_VECTOR(count * classes, store(slope + j, finite_exp(load(slope + j, n)), n););
    for (ptrdiff_t i = 0; i < count; i++) {
        vec others = splat(0);
        EACH_VECTOR(classes, {
            const vec e = load(slope + i * classes + j, n);
            others += choose(lanes() != target[i] - j, e, splat(0));
        });
        rest[i] = total(others), own[i] = slope[i * classes + (ptrdiff_t)target[i]];
    }
    vec sum = splat(0);
    EACH_VECTOR(count, {
        const vec weights = load(weight + j, n), all = load(rest + j, n) + load(own + j, n);
        const vec more = load(rest + j, n) + (load(own + j, n) - 1);
        store(scale + j, weights / all, n);
        if (block.want_value) {
            const vec logarithm = choose(more > 1, vlog(all), log1p_unit(more));
            const Point label = {logarithm + load(lag + j, n), load(rest + j, n) / all, splat(0)};
            sum += choose(lanes() < (double)n, weights * label.value, splat(0));
            if (damped) store(floor + j, weights * damp(label, block.damping), n);
        }
    });
    for (ptrdiff_t i = 0; i < count; i++) {
        EACH_VECTOR(classes, {
            const vec p = load(slope + i * classes + j, n) * scale[i];
            store(odds + i * classes + j, p, n);
        });
    }
    memcpy(slope, odds, count * classes * sizeof *odds);
    for (ptrdiff_t i = 0; i < count; i++) {
        const ptrdiff_t label = i * classes + (ptrdiff_t)target[i];
        slope[label] = -rest[i] * scale[i];
        if (damped && odds[label] < floor[i]) odds[label] = floor[i];
    }
    return total(sum);
}

/* `curvature` receives the weighted probabilities p. The row's Hessian is diag(p) - p p' / sum(p).
 * Damping raises the label's alone, which curves the way to it and leaves the others' slopes. */
static double softmax(const LossBlock *block) {
    double sum = 0;
    for (ptrdiff_t first = 0; first < block->count; first += STAGED_ROWS) {
        const ptrdiff_t left = block->count - first;
        sum += staged_softmax(*block, first, left < STAGED_ROWS ? left : STAGED_ROWS);
    }
    return sum;
}

double PER_ISA(odds_change)(const double *from, const double *to, ptrdiff_t classes, double *change,
                            double *size) {
    vec squares = splat(0), divergence = splat(0);
    EACH_VECTOR(classes, {
        const vec one = load(from + j, n), other = load(to + j, n), step = other - one;
        squares += step * step;
        divergence += step * (step / larger(splat(1e-300), larger(one, other)));
        store(change + j, step, n);
    });
    *size = total(squares);
    return *size / (total(divergence) + 1e-300);
}

typedef struct {
    double weight, share, rest; /* the sum of its odds; its reciprocal; and those under half of it */
} RowOdds;

INLINE RowOdds row_odds(const double *odds, ptrdiff_t classes) {
    vec all = splat(0), rest = splat(0);
    EACH_VECTOR(classes, all += load(odds + j, n););
    const double weight = total(all);
    EACH_VECTOR(classes, rest += (vec)((mask)load(odds + j, n) & (load(odds + j, n) <= weight / 2)););
    return (RowOdds){weight, 1 / (weight + 1e-300), total(rest)};
}

/* A sure class's odds may round to the weight. */
INLINE vec variance(vec odds, RowOdds row) {
    return odds * row.share * choose(odds > row.weight / 2, splat(row.rest), row.weight - odds);
}

void PER_ISA(odds_diagonals)(const double *odds, ptrdiff_t count, ptrdiff_t classes,
                             const double *scale, double *sums) {
    RowOdds row[STAGED_ROWS];
    for (ptrdiff_t first = 0; first < count; first += STAGED_ROWS) {
        const double *staged = odds + first * classes;
        const ptrdiff_t rows = count - first < STAGED_ROWS ? count - first : STAGED_ROWS;
        for (ptrdiff_t i = 0; i < rows; i++) row[i] = row_odds(staged + i * classes, classes);
#define VARIANCE(i) variance(load(staged + (i) * classes + j, n), row[i])
        for (ptrdiff_t i = 0; scale && i < rows; i++) {
            vec sum = splat(0);
            EACH_VECTOR(classes, sum += VARIANCE(i) * load(scale + j, n););
            sums[first + i] = total(sum);
        }
        EACH_VECTOR(scale ? 0 : classes, {
            vec sum = load(sums + j, n);
            for (ptrdiff_t i = 0; i < rows; i++) sum += VARIANCE(i);
            store(sums + j, sum, n);
        });
    }
}

#define ON_BLOCK(name) \
    case KIND_##name:  \
        return block->want_value ? pointwise(block, KIND_##name, 1) : pointwise(block, KIND_##name, 0);

double PER_ISA(loss)(const LossBlock *block) {
    switch (block->kind) { EACH_LOSS(ON_BLOCK) }
    return softmax(block);
}
