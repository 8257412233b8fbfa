/* The primitives of one instruction set, collected. */
#include "simd.h"
#include "vector.h"

#define EACH_PRIMITIVE(DO)                                                            \
    DO(dots) DO(combine) DO(spread) DO(norms) DO(moments) DO(pack) DO(roots) DO(gram) \
    DO(rounded_gram) DO(encode) DO(add_product) DO(loss) DO(odds_change)              \
    DO(odds_diagonals) DO(pack_run) DO(run_dots) DO(run_combine) DO(run_stats)       \
    DO(run_select) DO(run_spread)

#define DECLARE(name) __typeof__(*((Simd *)0)->name) PER_ISA(name);
EACH_PRIMITIVE(DECLARE)

#define QUOTE_(name) #name
#define QUOTE(name) QUOTE_(name)
#define ENTRY(name) .name = PER_ISA(name),
const Simd PER_ISA(table) = {.name = QUOTE(ISA), EACH_PRIMITIVE(ENTRY)};
