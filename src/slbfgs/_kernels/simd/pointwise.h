/* The pointwise losses: value, slope and curvature at a margin z, for a target y.
 * No value may be negative. It need not be computed unless `want_value`. */
#ifndef SLBFGS_POINTWISE_H
#define SLBFGS_POINTWISE_H

#include <float.h>

#include "elementary.h"

#define EACH_LOSS(DO) DO(squared) DO(logistic) DO(squared_hinge) DO(huber) DO(tweedie)

typedef struct {
    vec value, slope, curvature;
} Point;

#define LOSS(name) INLINE Point name(vec z, vec y, double parameter, int want_value)

LOSS(squared) {
    vec r = z - y;
    return (Point){0.5 * r * r, r, splat(1)};
}

LOSS(logistic) {
    vec m = y * z, e = finite_exp(-magnitude(z)), p = 1 / (1 + e);
    vec value = want_value ? log1p_unit(e) + larger(splat(0), -m) : splat(0);
    return (Point){value, -y * choose(m > 0, e * p, p), e * p * p};
}

LOSS(squared_hinge) {
    vec slack = larger(splat(0), 1 - y * z);
    return (Point){0.5 * slack * slack, -y * slack, choose(slack > 0, splat(1), splat(0))};
}

LOSS(huber) {
    vec r = z - y, clipped = smaller(splat(parameter), larger(splat(-parameter), r));
    return (Point){clipped * (r - 0.5 * clipped), clipped,
                   choose(magnitude(r) <= parameter, splat(1), splat(0))};
}

/* Half the unit deviance, with a log link. Power 1 is Poisson and power 2 is gamma. */
LOSS(tweedie) {
    const double a = 2 - parameter, b = 1 - parameter;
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

/* A loss's number is its place in EACH_LOSS; the softmax comes after them. */
#define AS_KIND(name) KIND_##name,
enum { EACH_LOSS(AS_KIND) KIND_multinomial };

#define AS_CASE(name) case KIND_##name: return name(z, y, parameter, want_value);
INLINE Point point_of(int kind, vec z, vec y, double parameter, int want_value) {
    switch (kind) { EACH_LOSS(AS_CASE) }
    __builtin_unreachable();
}

/* For scalar code: one row's weighted value, and its weighted derivatives. */
INLINE double one_loss(int kind, double z, double y, double weight, double *slope,
                       double *curvature) {
    const Point point = point_of(kind, splat(z), splat(y), 0, 1);
    *slope = weight * point.slope[0], *curvature = weight * point.curvature[0];
    return weight * point.value[0];
}

#endif
