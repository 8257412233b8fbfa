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

/* A processor overlaps little of one vector's long chain of arithmetic with the next one's. So a
 * loss may have up to two costly terms worked out early, for the whole block, in `early_terms`.
 * That gains 1.35x on the logistic and Poisson losses themselves. */
typedef struct {
    vec exp, log;
} Early;

typedef struct {
    double parameter, log_parameter; /* the second for the negative binomial alone */
    double width;                    /* over which a kink is rounded off */
} Settings;

#define LOSS(name) INLINE Point name(vec z, vec y, Early early, Settings given, int want_value)

LOSS(squared) {
    vec r = z - y;
    return (Point){0.5 * r * r, r, splat(1)};
}

LOSS(logistic) {
    vec m = y * z, e = early.exp, p = 1 / (1 + e);
    vec value = want_value ? log1p_unit(e) + larger(splat(0), -m) : splat(0);
    return (Point){value, -y * choose(m > 0, e * p, p), e * p * p};
}

LOSS(squared_hinge) {
    vec slack = larger(splat(0), 1 - y * z);
    return (Point){0.5 * slack * slack, -y * slack, choose(slack > 0, splat(1), splat(0))};
}

LOSS(huber) {
    const vec delta = splat(given.parameter);
    vec r = z - y, clipped = smaller(delta, larger(-delta, r));
    return (Point){clipped * (r - 0.5 * clipped), clipped,
                   choose(magnitude(r) <= delta, splat(1), splat(0))};
}

/* Half the unit deviance, with a log link. Power 1 is Poisson and power 2 is gamma. */
LOSS(tweedie) {
    const double a = 2 - given.parameter, b = 1 - given.parameter;
    vec rising = a == 0 ? splat(1) : early.exp;
    vec falling = b == 0 ? y : choose(y == 0, splat(0), y * (a == 0 ? early.exp : vexp(b * z)));
    Point point = {splat(0), rising - falling, a * rising - b * falling};
    if (!want_value) return point;
    /* In terms of log(mean / y) nothing cancels, even for huge counts or an exact fit. */
    vec log_y = early.log, t = z - log_y, positive = splat(0);
    vec size = b == 0 ? y : a == 0 ? splat(1) : vexp(a * log_y);
    if (a != 0) positive += scaled_remainder(a * t, size, rising) * (1 / a);
    if (b != 0) positive -= scaled_remainder(b * t, size, falling) * (1 / b);
    vec other = rising * (a == 0 ? 0 : 1 / a) - falling * (b == 0 ? 0 : 1 / b);
    point.value = choose(y >= DBL_MIN, positive, other);
    return point;
}

/* Half the unit deviance, with a log link and variance m + parameter m^2. */
LOSS(negative_binomial) {
    const double k = 1 / given.parameter;
    vec t = z + given.log_parameter, e = early.exp, large = 1 / (1 + e);
    vec p = choose(t > 0, large, e * large), rest = choose(t > 0, e * large, large);
    Point point = {splat(0), k * p - y * rest, (y + k) * p * rest};
    if (!want_value) return point;
    /* b = log((y + k) / (m + k)). As for the Tweedie loss, no two terms cancel. */
    vec scaled = given.parameter * y;
    vec above = choose(scaled < 1, log1p_unit(scaled), vlog(1 + scaled));
    vec b = above - larger(t, splat(0)) - log1p_unit(e);
    vec a = z - early.log + b;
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

LOSS(hinge) { return kink(z - y, smaller(splat(0), -y), larger(splat(0), -y), given.width); }

LOSS(quantile) {
    return kink(z - y, splat(-given.parameter), splat(1 - given.parameter), given.width);
}

/* A loss's number is its place in EACH_LOSS; the softmax comes after them. */
#define AS_KIND(name) KIND_##name,
enum { EACH_LOSS(AS_KIND) KIND_multinomial };

INLINE int has_log_link(int kind) { return kind == KIND_tweedie || kind == KIND_negative_binomial; }
INLINE int has_early_terms(int kind) { return kind == KIND_logistic || has_log_link(kind); }

INLINE Early early_terms(int kind, vec z, vec y, Settings given, int want_value) {
    Early early = {splat(0), splat(0)};
    if (kind == KIND_logistic) early.exp = finite_exp(-magnitude(z));
    if (kind == KIND_tweedie) early.exp = vexp((given.parameter == 2 ? -1 : 2 - given.parameter) * z);
    if (kind == KIND_negative_binomial) early.exp = finite_exp(-magnitude(z + given.log_parameter));
    if (has_log_link(kind) && want_value) early.log = vlog(larger(y, splat(DBL_MIN)));
    return early;
}

#define AS_CASE(name) case KIND_##name: return name(z, y, early, given, want_value);
INLINE Point point_of(int kind, vec z, vec y, Early early, Settings given, int want_value) {
    switch (kind) { EACH_LOSS(AS_CASE) }
    __builtin_unreachable();
}

/* For scalar code: one row's weighted value, and its weighted derivatives. */
INLINE double one_loss(int kind, double z, double y, double weight, double *slope,
                       double *curvature) {
    const Settings none = {0, 0, 0};
    const Early early = early_terms(kind, splat(z), splat(y), none, 1);
    const Point point = point_of(kind, splat(z), splat(y), early, none, 1);
    *slope = weight * point.slope[0], *curvature = weight * point.curvature[0];
    return weight * point.value[0];
}

#endif
