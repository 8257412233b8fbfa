/* Pointwise losses: value, slope and curvature at a margin z, for a target y. */
#include <float.h>

#include "elementary.h"
#include "simd.h"

typedef struct {
    vec value, slope, curvature;
} Point;

INLINE Point squared(vec z, vec y) {
    vec r = z - y;
    return (Point){0.5 * r * r, r, splat(1)};
}

/* e = exp(-|z|) */
INLINE Point logistic(vec z, vec y, vec e, int want_value) {
    vec m = y * z, p = 1 / (1 + e);
    vec value = want_value ? log1p_unit(e) + larger(splat(0), -m) : splat(0);
    return (Point){value, -y * choose(m > 0, e * p, p), e * p * p};
}

INLINE Point squared_hinge(vec z, vec y) {
    vec slack = larger(splat(0), 1 - y * z);
    return (Point){0.5 * slack * slack, -y * slack, choose(slack > 0, splat(1), splat(0))};
}

INLINE Point huber(vec z, vec y, double delta) {
    vec r = z - y, clipped = smaller(splat(delta), larger(splat(-delta), r));
    return (Point){clipped * (r - 0.5 * clipped), clipped,
                   choose(magnitude(r) <= delta, splat(1), splat(0))};
}

/* Half the unit deviance, with a log link. Power 1 is Poisson and power 2 is gamma. */
INLINE Point tweedie(vec z, vec y, double power, int want_value) {
    const double a = 2 - power, b = 1 - power;
    vec rising = a == 0 ? splat(1) : vexp(a * z);
    vec falling = b == 0 ? y : choose(y == 0, splat(0), y * vexp(b * z));
    Point point = {splat(0), rising - falling, a * rising - b * falling};
    if (!want_value) return point;
    /* In terms of log(mean / y) nothing cancels, even for huge counts or an exact fit. */
    vec log_y = vlog(larger(y, splat(DBL_MIN))), t = z - log_y, positive = splat(0);
    if (a != 0) positive += exp_remainder(a * t) * (1 / a);
    if (b != 0) positive -= exp_remainder(b * t) * (1 / b);
    positive *= b == 0 ? y : a == 0 ? splat(1) : vexp(a * log_y);
    vec other = rising * (a == 0 ? 0 : 1 / a) - falling * (b == 0 ? 0 : 1 / b);
    point.value = choose(y >= DBL_MIN, positive, other);
    return point;
}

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

/* Leaves exp(-|z|) in `curvature`, and takes half of the stream. In one loop with the rest of the
 * loss, the chain of dependent operations is too long for the CPU to overlap rows. */
INLINE void logistic_odds(LossBlock *block) {
    const ptrdiff_t pace = block->pace / 2;
    EACH_VECTOR(block->count, {
        prefetch_stream(*block, pace * j, pace * LANES);
        prefetch_follower(*block, j, block->margin, block->target);
        store(block->curvature + j, finite_exp(-magnitude(load(block->margin + j, n))), n);
    });
    if (pace) block->stream += pace * block->count, block->pace -= pace;
}

/* With equal weights, one logarithm of a product serves for all rows. */
INLINE double uniform_logistic(const LossBlock *given, int want_value) {
    LossBlock block = *given;
    const vec weight = splat(block.weight[0]);
    vec linear = splat(0), excess = splat(0); /* the product less one, which keeps tiny losses */
    logistic_odds(&block);
    EACH_VECTOR(block.count, {
        prefetch_stream(block, block.pace * j, block.pace * LANES);
        prefetch_follower(block, j, block.slope, block.curvature);
        const vec z = load(block.margin + j, n), y = load(block.target + j, n);
        const vec e = load(block.curvature + j, n);
        const Point point = logistic(z, y, e, 0);
        linear += larger(splat(0), -(y * z));
        excess += e + excess * e;
        store(block.slope + j, weight * point.slope, n);
        store(block.curvature + j, weight * point.curvature, n);
    });
    if (!want_value) return 0;
    double all = 0;
    for (int lane = 0; lane < LANES; lane++) all += excess[lane] + all * excess[lane];
    return total(weight * linear) + weight[0] * log1p(all);
}

INLINE double pointwise(const LossBlock *given, LossKind kind, int want_value) {
    if (kind == LOGISTIC && given->uniform && !(want_value && given->damping > 0))
        return uniform_logistic(given, want_value);
    LossBlock block = *given;
    vec sum = splat(0);
    if (kind == LOGISTIC) logistic_odds(&block);
    EACH_VECTOR(block.count, {
        prefetch_stream(block, block.pace * j, block.pace * LANES);
        prefetch_follower(block, j, block.slope, block.curvature);
        if (kind != LOGISTIC) prefetch_follower(block, j, block.margin, block.target);
        vec z = load(block.margin + j, n), y = load(block.target + j, n);
        vec weight = load(block.weight + j, n), zero = splat(0);
        Point point = kind == SQUARED         ? squared(z, y)
                      : kind == LOGISTIC      ? logistic(z, y, load(block.curvature + j, n), want_value)
                      : kind == SQUARED_HINGE ? squared_hinge(z, y)
                      : kind == HUBER         ? huber(z, y, block.parameter)
                                              : tweedie(z, y, block.parameter, want_value);
        if (want_value && block.damping > 0) point.curvature = damp(point, block.damping);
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

#define POINTWISE(kind) \
    case kind: return block->want_value ? pointwise(block, kind, 1) : pointwise(block, kind, 0)

double PER_ISA(loss)(const LossBlock *block) {
    switch (block->kind) {
        POINTWISE(SQUARED);
        POINTWISE(LOGISTIC);
        POINTWISE(SQUARED_HINGE);
        POINTWISE(HUBER);
        POINTWISE(TWEEDIE);
    default: return softmax(block);
    }
}
