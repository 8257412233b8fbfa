#include <stdlib.h>
#include <string.h>

#include "pointwise.h"
#include "simd.h"

extern const Simd slbfgs_table_baseline, slbfgs_table_avx2, slbfgs_table_avx512;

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

#define AS_TEXT(name) #name,
int slbfgs_loss_kind(const char *name) {
    static const char *const names[] = {EACH_LOSS(AS_TEXT) "multinomial"};
    for (int kind = 0; kind <= KIND_multinomial; kind++)
        if (!strcmp(name, names[kind])) return kind;
    return -1;
}
