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
    vec sum = splat(0);
    EACH_VECTOR(block.count, {
        prefetch_stream(block, block.pace * j, block.pace * LANES);
        prefetch_follower(block, j, block.slope, block.curvature);
        prefetch_follower(block, j, block.margin, block.target);
        vec z = load(block.margin + j, n), y = load(block.target + j, n);
        vec weight = load(block.weight + j, n), zero = splat(0);
        Point point = point_of(kind, z, y, block.parameter, block.width, want_value);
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

INLINE double largest(const double *values, ptrdiff_t count) {
    vec tops = splat(values[0]);
    ptrdiff_t k = 0;
    for (; k + LANES <= count; k += LANES) tops = larger(load(values + k, LANES), tops);
    double top = tops[0];
    for (int lane = 1; lane < LANES; lane++) top = tops[lane] > top ? tops[lane] : top;
    for (; k < count; k++) top = values[k] > top ? values[k] : top;
    return top;
}

/* `curvature` receives the weighted probabilities, which determine the row's Hessian. */
static double softmax(const LossBlock *block) {
    const ptrdiff_t classes = block->outputs;
    double sum = 0;
    for (ptrdiff_t i = 0; i < block->count; i++) {
        const double *z = block->margin + i * classes;
        double *slope = block->slope + i * classes, *odds = block->curvature + i * classes;
        const ptrdiff_t label = (ptrdiff_t)block->target[i];
        vec lane, others = splat(0);
        const double top = largest(z, classes);
        for (int k = 0; k < LANES; k++) lane[k] = k;
        EACH_VECTOR(classes, {
            vec e = finite_exp(smaller(splat(0), load(z + j, n) - top));
            others += choose((lane < (double)n) & (lane != (double)(label - j)), e, splat(0));
            store(odds + j, e, n);
        });
        /* Leaving the label out of the sum keeps a tiny loss accurate. */
        const double rest = total(others), all = rest + odds[label], scale = block->weight[i] / all;
        if (block->want_value)
            sum += block->weight[i] * (z[label] == top ? log1p(rest) : log(all) + top - z[label]);
        EACH_VECTOR(classes, {
            vec p = load(odds + j, n) * scale;
            store(odds + j, p, n);
            store(slope + j, p, n);
        });
        slope[label] = -rest * scale;
    }
    return sum;
}

#define ON_BLOCK(name) \
    case KIND_##name:  \
        return block->want_value ? pointwise(block, KIND_##name, 1) : pointwise(block, KIND_##name, 0);

double PER_ISA(loss)(const LossBlock *block) {
    switch (block->kind) { EACH_LOSS(ON_BLOCK) }
    return softmax(block);
}
