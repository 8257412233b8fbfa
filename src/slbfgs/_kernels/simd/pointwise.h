/* The pointwise losses: value, slope and curvature at a margin z, for a target y.
 * No value may be negative. It need not be computed unless `want_value`. */
#ifndef SLBFGS_POINTWISE_H
#define SLBFGS_POINTWISE_H

#include <float.h>

#include "elementary.h"

#define EACH_LOSS(DO)                                                                    \
    DO(squared) DO(logistic) DO(squared_hinge) DO(huber) DO(tweedie) DO(negative_binomial) \
    DO(hinge) DO(quantile)

typedef struct {
    vec value, slope, curvature;
} Point;

#define LOSS(name) INLINE Point name(vec z, vec y, double parameter, double width, int want_value)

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
    vec size = b == 0 ? y : a == 0 ? splat(1) : vexp(a * log_y);
    if (a != 0) positive += scaled_remainder(a * t, size, rising) * (1 / a);
    if (b != 0) positive -= scaled_remainder(b * t, size, falling) * (1 / b);
    vec other = rising * (a == 0 ? 0 : 1 / a) - falling * (b == 0 ? 0 : 1 / b);
    point.value = choose(y >= DBL_MIN, positive, other);
    return point;
}

/* Half the unit deviance, with a log link and variance m + parameter m^2. */
LOSS(negative_binomial) {
    const double k = 1 / parameter;
    vec log_k = vlog(splat(k)), t = z - log_k, e = finite_exp(-magnitude(t)), large = 1 / (1 + e);
    vec p = choose(t > 0, large, e * large), rest = choose(t > 0, e * large, large);
    Point point = {splat(0), k * p - y * rest, (y + k) * p * rest};
    if (!want_value) return point;
    /* b = log((y + k) / (m + k)). As for the Tweedie loss, no two terms cancel. */
    vec scaled = parameter * y, above = choose(scaled < 1, log1p_unit(scaled), vlog(1 + scaled));
    vec b = above - larger(t, splat(0)) - log1p_unit(e);
    vec a = z - vlog(larger(y, splat(DBL_MIN))) + b;
    point.value = k * exp_remainder(b) + choose(y >= DBL_MIN, y * exp_remainder(a), k * p);
    return point;
}

/* max(low r, high r), its kink rounded off by a parabola of curvature 1 / width. */
INLINE Point kink(vec r, vec low, vec high, double width) {
    const double steepness = width > 0 ? 1 / width : 0;
    vec free = width > 0 ? r * steepness : choose(r > 0, high, choose(r < 0, low, r));
    vec slope = smaller(high, larger(low, free));
    return (Point){slope * (r - 0.5 * width * slope), slope,
                   choose(slope == free, splat(steepness), splat(0))};
}

LOSS(hinge) { return kink(z - y, smaller(splat(0), -y), larger(splat(0), -y), width); }

LOSS(quantile) { return kink(z - y, splat(-parameter), splat(1 - parameter), width); }

/* A loss's number is its place in EACH_LOSS; the softmax comes after them. */
#define AS_KIND(name) KIND_##name,
enum { EACH_LOSS(AS_KIND) KIND_multinomial };

#define AS_CASE(name) case KIND_##name: return name(z, y, parameter, width, want_value);
INLINE Point point_of(int kind, vec z, vec y, double parameter, double width, int want_value) {
    switch (kind) { EACH_LOSS(AS_CASE) }
    __builtin_unreachable();
}

/* For scalar code: one row's weighted value, and its weighted derivatives. */
INLINE double one_loss(int kind, double z, double y, double weight, double *slope,
                       double *curvature) {
    const Point point = point_of(kind, splat(z), splat(y), 0, 0, 1);
    *slope = weight * point.slope[0], *curvature = weight * point.curvature[0];
    return weight * point.value[0];
}

#endif
