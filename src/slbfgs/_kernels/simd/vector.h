/* A vector of doubles as wide as the instruction set that this file is compiled for. */
#ifndef SLBFGS_VECTOR_H
#define SLBFGS_VECTOR_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 8
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 4
#else
#define LANES 2
#endif

/* As many lines of sums as fit in the registers, three vectors wide. */
#define LINES (LANES == 8 ? 8 : 4)

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_ROW(rows) UNROLLED for (int k = 0; k < (rows); k++)
#define JOIN_(a, b) slbfgs_##a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define PER_ISA(name) JOIN(name, ISA)

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef float half_vec __attribute__((vector_size(4 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

INLINE vec splat(double value) { return value - (vec){0}; }
INLINE half_vec narrowed(vec v) { return __builtin_convertvector(v, half_vec); }
INLINE vec magnitude(vec v) { return (vec)((bits)v & 0x7fffffffffffffffULL); }

/* `larger` and `smaller` give `b` where either is NaN. */
#if LANES == 4
INLINE vec choose(mask where, vec yes, vec no) { return _mm256_blendv_pd(no, yes, (vec)where); }
INLINE vec larger(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm256_min_pd(a, b); }
#else
INLINE vec choose(mask where, vec yes, vec no) {
    return (vec)((where & (mask)yes) | (~where & (mask)no));
}
INLINE vec larger(vec a, vec b) { return choose(a > b, a, b); }
INLINE vec smaller(vec a, vec b) { return choose(a < b, a, b); }
#endif

/* Loads and stores touch the first n <= LANES elements only; loads fill the rest with zero. */
#if LANES == 8
INLINE __mmask8 first_lanes(ptrdiff_t n) { return (__mmask8)((1u << n) - 1); }
INLINE vec load_some(const double *p, ptrdiff_t n) {
    return _mm512_maskz_loadu_pd(first_lanes(n), p);
}
INLINE vec load_single(const float *p, ptrdiff_t n) {
    return _mm512_cvtps_pd(n == LANES ? _mm256_loadu_ps(p)
                                      : _mm256_maskz_loadu_ps(first_lanes(n), p));
}
INLINE void store_some(double *p, vec v, ptrdiff_t n) {
    _mm512_mask_storeu_pd(p, first_lanes(n), v);
}
INLINE double total(vec v) { return _mm512_reduce_add_pd(v); }
#elif LANES == 4
INLINE __m256i first_lanes(ptrdiff_t n) { return (__m256i)((mask){0, 1, 2, 3} < (int64_t)n); }
INLINE vec load_some(const double *p, ptrdiff_t n) { return _mm256_maskload_pd(p, first_lanes(n)); }
INLINE vec load_single(const float *p, ptrdiff_t n) {
    __m128i lanes = _mm_cmpgt_epi32(_mm_set1_epi32((int)n), _mm_setr_epi32(0, 1, 2, 3));
    return _mm256_cvtps_pd(n == LANES ? _mm_loadu_ps(p) : _mm_maskload_ps(p, lanes));
}
/* Not by a masked store, which takes some CPUs tens of cycles. */
INLINE void store_some(double *p, vec v, ptrdiff_t n) {
    p[0] = v[0];
    if (n > 1) p[1] = v[1];
    if (n > 2) p[2] = v[2];
}
INLINE double total(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }
#else
INLINE vec load_some(const double *p, ptrdiff_t n) { return (vec){p[0], n > 1 ? p[1] : 0}; }
INLINE vec load_single(const float *p, ptrdiff_t n) { return (vec){p[0], n > 1 ? p[1] : 0}; }
INLINE void store_some(double *p, vec v, ptrdiff_t n) {
    p[0] = v[0];
    if (n > 1) p[1] = v[1];
}
INLINE double total(vec v) { return v[0] + v[1]; }
#endif

/* Their numbers. */
INLINE vec lanes(void) {
    vec lane;
    for (int k = 0; k < LANES; k++) lane[k] = k;
    return lane;
}

INLINE double highest(vec v) {
#if LANES == 8
    return _mm512_reduce_max_pd(v);
#else
    double top = v[0];
    for (int k = 1; k < LANES; k++) top = v[k] > top ? v[k] : top;
    return top;
#endif
}

/* A bit for each lane in which they differ, as NaN always does. */
INLINE uint64_t unequal_lanes(vec a, vec b) {
#if LANES == 8
    return _mm512_cmp_pd_mask(a, b, _CMP_NEQ_UQ);
#elif LANES == 4
    return (uint64_t)_mm256_movemask_pd((vec)(a != b));
#else
    return (a[0] != b[0]) | (a[1] != b[1]) << 1;
#endif
}

/* out[k] = total(v[k]) for four vectors, which can share their shuffles. */
INLINE void four_totals(const vec *v, double *out) {
#if LANES == 8
    vec low = _mm512_unpacklo_pd(v[0], v[1]) + _mm512_unpackhi_pd(v[0], v[1]);
    vec high = _mm512_unpacklo_pd(v[2], v[3]) + _mm512_unpackhi_pd(v[2], v[3]);
    vec both = _mm512_shuffle_f64x2(low, high, 0x88) + _mm512_shuffle_f64x2(low, high, 0xdd);
    both = _mm512_shuffle_f64x2(both, both, 0x08) + _mm512_shuffle_f64x2(both, both, 0x0d);
    _mm256_storeu_pd(out, _mm512_castpd512_pd256(both));
#elif LANES == 4
    vec low = _mm256_unpacklo_pd(v[0], v[1]) + _mm256_unpackhi_pd(v[0], v[1]);
    vec high = _mm256_unpacklo_pd(v[2], v[3]) + _mm256_unpackhi_pd(v[2], v[3]);
    _mm256_storeu_pd(out, _mm256_permute2f128_pd(low, high, 0x21) + _mm256_blend_pd(low, high, 12));
#else
    for (int k = 0; k < 4; k++) out[k] = total(v[k]);
#endif
}

INLINE vec load(const double *p, ptrdiff_t n) {
    vec v;
    if (n != LANES) return load_some(p, n);
    memcpy(&v, p, sizeof v);
    return v;
}

/* From entry j of an array in float32 or float64. */
INLINE vec load_either(int single, const void *array, ptrdiff_t j, ptrdiff_t n) {
    return single ? load_single((const float *)array + j, n) : load((const double *)array + j, n);
}

INLINE void store(double *p, vec v, ptrdiff_t n) {
    if (n != LANES) store_some(p, v, n);
    else memcpy(p, &v, sizeof v);
}

/* Tells the compiler so. */
INLINE ptrdiff_t less_than_a_vector(ptrdiff_t n) {
    if (n >= LANES) __builtin_unreachable();
    return n;
}

/* Runs the body for each vector of [0, width): `j` is its start and `n` its length. */
#define EACH_VECTOR(width, ...)                              \
    do {                                                     \
        ptrdiff_t j = 0;                                     \
        for (; j + LANES <= (width); j += LANES) {           \
            const ptrdiff_t n = LANES;                       \
            __VA_ARGS__                                      \
        }                                                    \
        if (j < (width)) {                                   \
            const ptrdiff_t n = less_than_a_vector((width) - j); \
            __VA_ARGS__                                      \
        }                                                    \
    } while (0)

#endif
