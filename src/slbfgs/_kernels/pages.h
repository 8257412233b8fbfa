/* NumPy's allocator during a fit. Only pages.pyx includes this.
 *
 * The first touch of a small page can cost more than a pass over what it holds. So a large array is
 * kept for the next one of its size, and a new one lies on whole huge pages. NumPy asks for those
 * only from 4 MB on, and without alignment. That gains 1.4x on Fertility.
 *
 * Every block comes from malloc's family, so any thread may free it, at any later time. */
#define NPY_NO_DEPRECATED_API NPY_1_22_API_VERSION
#define NPY_TARGET_VERSION NPY_1_22_API_VERSION
#include <numpy/arrayobject.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define HUGE_PAGE ((size_t)1 << 21)
#define LEAST_KEPT ((size_t)1 << 17) /* from here on, glibc gives freed memory back */
#define MOST_KEPT 32

static _Thread_local struct {
    int depth; /* of the scopes that this thread is in */
    int count;
    struct {
        void *start;
        size_t size;
    } blocks[MOST_KEPT]; /* oldest first */
} kept;

/* Vectors with the intercepts and without then share their blocks. */
static size_t rounded(size_t size) { return size < LEAST_KEPT ? size : size | (LEAST_KEPT / 2 - 1); }

static void *take_kept(int place) {
    void *start = kept.blocks[place].start;
    for (kept.count--; place < kept.count; place++) kept.blocks[place] = kept.blocks[place + 1];
    return start;
}

/* NULL if there is none. Blocks of about that size then make way, so that the peak hardly rises. */
static void *reuse(size_t size) {
    if (size < LEAST_KEPT) return NULL;
    for (int place = kept.count; place--;)
        if (kept.blocks[place].size == size) return take_kept(place);
    size_t freed = 0;
    for (int place = 0; place < kept.count && freed < size;) {
        if (kept.blocks[place].size / 2 > size) {
            place++;
            continue;
        }
        freed += kept.blocks[place].size;
        free(take_kept(place));
    }
    return NULL;
}

/* For the huge pages that lie wholly within the block. */
static void *ask_for_huge_pages(char *start, size_t size) {
#ifdef MADV_HUGEPAGE
    const size_t before = -(uintptr_t)start % HUGE_PAGE;
    if (start && size >= before + HUGE_PAGE)
        madvise(start + before, (size - before) / HUGE_PAGE * HUGE_PAGE, MADV_HUGEPAGE);
#endif
    return start;
}

static void *allocate(void *context, size_t size) {
    void *start = reuse(size = rounded(size));
    if (start) return start;
    const size_t whole = (size + HUGE_PAGE / 2) / HUGE_PAGE * HUGE_PAGE;
    if (whole == 0) return malloc(size);
    size = whole > size ? whole : size;
    return posix_memalign(&start, HUGE_PAGE, size) ? NULL : ask_for_huge_pages(start, size);
}

/* NumPy has checked the product. A new block's zeros cost nothing until they are touched. */
static void *allocate_zeros(void *context, size_t count, size_t each) {
    const size_t size = rounded(count * each);
    void *start = reuse(size);
    return start ? memset(start, 0, size) : ask_for_huge_pages(calloc(size, 1), size);
}

static void *resize(void *context, void *start, size_t size) {
    return realloc(start, rounded(size));
}

static void release(void *context, void *start, size_t size) {
    if (!start || size < LEAST_KEPT || kept.depth == 0) {
        free(start);
        return;
    }
    if (kept.count == MOST_KEPT) free(take_kept(0));
    kept.blocks[kept.count].start = start;
    kept.blocks[kept.count++].size = rounded(size);
}

static PyDataMem_Handler handler = {"slbfgs", 1, {NULL, allocate, allocate_zeros, resize, release}};

static PyObject *new_handler(void) {
    return _import_array() < 0 ? NULL : PyCapsule_New(&handler, "mem_handler", NULL);
}

static void begin_keeping(void) { kept.depth++; }

static void end_keeping(void) {
    if (--kept.depth == 0)
        while (kept.count) free(take_kept(0));
}
