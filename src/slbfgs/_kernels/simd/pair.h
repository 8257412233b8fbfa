/* Two doubles, which every CPU can work on at once, for the sparse row loops. */
#ifndef SLBFGS_PAIR_H
#define SLBFGS_PAIR_H

#include <string.h>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

typedef double Pair __attribute__((vector_size(16)));

#define PAIR_INLINE static inline __attribute__((always_inline))

PAIR_INLINE Pair pair(double low, double high) { return (Pair){low, high}; }
PAIR_INLINE double pair_low(Pair both) { return both[0]; }
PAIR_INLINE double pair_high(Pair both) { return both[1]; }
PAIR_INLINE void put_pair(double *p, Pair both) { memcpy(p, &both, sizeof both); }

PAIR_INLINE Pair pair_at(const double *p) {
    Pair both;
    memcpy(&both, p, sizeof both);
    return both;
}

PAIR_INLINE Pair pair_at_floats(const float *p) {
#ifdef __SSE2__
    return _mm_cvtps_pd(_mm_castsi128_ps(_mm_loadl_epi64((const void *)p)));
#else
    return (Pair){p[0], p[1]};
#endif
}

#endif
