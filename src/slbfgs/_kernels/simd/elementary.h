/* exp and log on vectors, to a few units in the last place. libmvec is too new for wheels. */
#ifndef SLBFGS_ELEMENTARY_H
#define SLBFGS_ELEMENTARY_H

#include <math.h>

#include "vector.h"

#define LN2 0.693147180559945309417
#define ROOT2 1.41421356237309504880
/* Adding this rounds to an integer, and leaves that integer in the low bits. */
#define ROUNDER 0x1.8p52

/* exp(r) - 1 - r, for |r| <= ln(2) / 2, from the Taylor series. */
INLINE vec exp_series(vec r) {
    vec r2 = r * r, r4 = r2 * r2;
    vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    vec mid = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    vec top = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    return r2 * (low + r4 * (mid + r4 * top));
}

/* For x <= 709. Flushes to zero below exp(-600): products with subnormal results are very slow. */
INLINE vec finite_exp(vec x) {
    vec bounded = larger(splat(-600), x);
    vec rounded = bounded * (1 / LN2) + ROUNDER;
    vec k = rounded - ROUNDER;
    /* ln 2 in two parts, the first short enough for its product with k to be exact. */
    vec r = (bounded - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
    vec power = (vec)(((bits)rounded + 1023) << 52);
    vec result = (1 + (r + exp_series(r))) * power;
    return choose(x < -600, splat(0), result);
}

INLINE vec vexp(vec x) {
    return choose(x > 709, splat(INFINITY), finite_exp(smaller(splat(709), x)));
}

/* exp(x) - 1 - x, without cancellation near zero. */
INLINE vec exp_remainder(vec x) {
    return choose(magnitude(x) < LN2 / 2, exp_series(x), vexp(x) - 1 - x);
}

/* size times that, given `grown` = size exp(x). */
INLINE vec scaled_remainder(vec x, vec size, vec grown) {
    vec far = larger(splat(0), grown - size * (1 + x));
    return choose(magnitude(x) < LN2 / 2, size * exp_series(x), far);
}

/* log((1 + u) / (1 - u)), for |u| <= 3 - 2 sqrt(2). */
INLINE vec log_series(vec u) {
    vec s = u * u, s2 = s * s, s4 = s2 * s2;
    vec low = (2. / 3 + s * (2. / 5)) + s2 * (2. / 7 + s * (2. / 9));
    vec mid = (2. / 11 + s * (2. / 13)) + s2 * (2. / 15 + s * (2. / 17));
    return u * (2 + s * (low + s4 * (mid + s4 * (2. / 19 + s * (2. / 21)))));
}

/* log(1 + e), for 0 <= e <= 1. */
INLINE vec log1p_unit(vec e) {
    mask halve = e > ROOT2 - 1;
    vec u = choose(halve, e - 1, e) / choose(halve, e + 3, e + 2);
    return log_series(u) + choose(halve, splat(LN2), splat(0));
}

/* For positive, finite, normal x. */
INLINE vec vlog(vec x) {
    vec exponent = (vec)(((bits)x >> 52) | (bits)splat(0x1p52)) - (0x1p52 + 1023);
    vec mantissa = (vec)(((bits)x & 0x000fffffffffffffULL) | (bits)splat(1));
    mask halve = mantissa > ROOT2;
    mantissa = choose(halve, mantissa * 0.5, mantissa);
    exponent = choose(halve, exponent + 1, exponent);
    return exponent * LN2 + log_series((mantissa - 1) / (mantissa + 1));
}

#endif
