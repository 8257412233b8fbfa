#include <stdlib.h>
#include <string.h>

#include "simd.h"

extern const Simd slbfgs_table_baseline, slbfgs_table_avx2, slbfgs_table_avx512;
double slbfgs_loss_narrow(const LossBlock *);

const Simd *slbfgs_simd(void) {
#ifdef SLBFGS_X86
    const char *limit = getenv("SLBFGS_SIMD");
    if (!limit) limit = "";
    __builtin_cpu_init();
    if (strcmp(limit, "baseline") && __builtin_cpu_supports("avx2") &&
        __builtin_cpu_supports("fma")) {
        if (strcmp(limit, "avx2") && __builtin_cpu_supports("avx512f") &&
            __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
            return &slbfgs_table_avx512;
        return &slbfgs_table_avx2;
    }
#endif
    return &slbfgs_table_baseline;
}

LossFunction slbfgs_narrow_loss(void) {
#ifdef SLBFGS_X86
    if (slbfgs_simd() != &slbfgs_table_baseline) return slbfgs_loss_narrow;
#endif
    return slbfgs_table_baseline.loss;
}
