/* Loops over a width that is known only at run time, in parts that fit in the registers. */
#ifndef SLBFGS_TILES_H
#define SLBFGS_TILES_H

#include "vector.h"

/* The sums of up to TILE vectors of columns stay in registers while all the rows go by. */
#define TILE 8
#define EACH_IN_TILE(...)                                             \
    UNROLLED for (int k = 0; k < vectors; k++) {                      \
        const ptrdiff_t j = start + k * LANES;                        \
        const ptrdiff_t n = k + 1 < vectors ? LANES : last;           \
        __VA_ARGS__                                                   \
    }

/* Runs `tile` on columns [start, start + (vectors - 1) LANES + last), until all are covered. */
#define EACH_TILE(width, tile, ...)                                                   \
    do {                                                                              \
        ptrdiff_t start = 0;                                                          \
        for (; start + TILE * LANES <= (width); start += TILE * LANES)                \
            tile(start, TILE, LANES, __VA_ARGS__);                                    \
        const ptrdiff_t last = ((width) - 1) % LANES + 1;                             \
        UNROLLED for (int vectors = 1; vectors <= TILE; vectors++)                    \
            if (vectors == ((width) - start + LANES - 1) / LANES)                     \
                tile(start, vectors, last, __VA_ARGS__);                              \
    } while (0)

#endif
