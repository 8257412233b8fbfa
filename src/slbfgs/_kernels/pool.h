/* Worker threads that share their cores. Only kernel.pyx includes this.
 *
 * OpenMP's workers spin at every barrier, so two fits on the same cores wait for each other's time
 * slices. Here nobody waits for a thread that has not begun: the caller does that part itself, which
 * gives the same bits. And whoever does wait offers the core to others, then sleeps. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

typedef void (*Share)(void *job, int part, int parts);

enum { IDLE, POSTED, TAKEN, QUIT };
/* Longer than the Python between two kernels, since a sleeper takes 50 us or more to wake. */
#define AWAKE_SECONDS 2e-3
#define SPINS_A_YIELD 64

typedef struct Worker {
    _Alignas(128) atomic_int state;
    atomic_int asleep;
    Share share;
    void *job;
    int part, parts;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    struct Worker *next;
} Worker;

/* Each calling thread has a list of workers of its own, which ends with it. */
static pthread_key_t pool_key;

static double pool_clock(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static int has_orders(int state) { return state == POSTED || state == QUIT; }
static int is_idle(int state) { return state == IDLE; }

/* Whether the state came to pass within AWAKE_SECONDS. */
static int watch(Worker *worker, int (*wanted)(int)) {
    double until = 0;
    for (;;) {
        for (int spin = 0; spin < SPINS_A_YIELD; spin++) {
            if (wanted(atomic_load(&worker->state))) return 1;
#if defined(__x86_64__)
            __builtin_ia32_pause();
#endif
        }
        const double now = pool_clock();
        if (until == 0) until = now + AWAKE_SECONDS;
        if (now > until) return 0;
        sched_yield();
    }
}

/* Do the worker's part, unless the other side has begun it. */
static void take_part(Worker *worker) {
    int posted = POSTED;
    if (!atomic_compare_exchange_strong(&worker->state, &posted, TAKEN)) return;
    worker->share(worker->job, worker->part, worker->parts);
    atomic_store(&worker->state, IDLE);
}

static void *serve(void *given) {
    Worker *worker = given;
    while (atomic_load(&worker->state) != QUIT) {
        if (!watch(worker, has_orders)) {
            pthread_mutex_lock(&worker->lock);
            atomic_store(&worker->asleep, 1);
            if (!has_orders(atomic_load(&worker->state)))
                pthread_cond_wait(&worker->wake, &worker->lock);
            atomic_store(&worker->asleep, 0);
            pthread_mutex_unlock(&worker->lock);
        }
        take_part(worker);
    }
    return NULL;
}

static void order(Worker *worker, int state) {
    atomic_store(&worker->state, state);
    if (!atomic_load(&worker->asleep)) return;
    pthread_mutex_lock(&worker->lock);
    pthread_mutex_unlock(&worker->lock); /* so it is waiting by now, or has seen the order */
    pthread_cond_signal(&worker->wake);
}

/* NULL if the system has no more threads to give. Signals stay with the host's own threads. */
static Worker *new_worker(void) {
    Worker *worker = aligned_alloc(_Alignof(Worker), sizeof(Worker));
    if (!worker) return NULL;
    *worker = (Worker){.lock = PTHREAD_MUTEX_INITIALIZER, .wake = PTHREAD_COND_INITIALIZER};
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    const int failed = pthread_create(&worker->thread, NULL, serve, worker);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!failed) return worker;
    free(worker);
    return NULL;
}

static void end_workers(void *first) {
    for (Worker *worker = first, *next; worker; worker = next) {
        order(worker, QUIT);
        pthread_join(worker->thread, NULL);
        next = worker->next;
        free(worker);
    }
}

/* A forked child has none of the parent's threads. */
static void forget_workers(void) { pthread_setspecific(pool_key, NULL); }

static int open_pool(void) {
    return pthread_key_create(&pool_key, end_workers) || pthread_atfork(NULL, NULL, forget_workers);
}

static void run_on_pool(Share share, void *job, int parts) {
    Worker *first = pthread_getspecific(pool_key), **place = &first;
    int posted = 1;
    for (; posted < parts && (*place || (*place = new_worker())); posted++) {
        Worker *worker = *place;
        worker->share = share, worker->job = job, worker->part = posted, worker->parts = parts;
        order(worker, POSTED);
        place = &worker->next;
    }
    pthread_setspecific(pool_key, first);
    share(job, 0, parts);
    for (int part = posted; part < parts; part++) share(job, part, parts);
    Worker *worker = first;
    for (int part = 1; part < posted; part++, worker = worker->next) take_part(worker);
    worker = first;
    for (int part = 1; part < posted; part++, worker = worker->next)
        while (!watch(worker, is_idle)) nanosleep(&(struct timespec){0, 20000}, NULL);
}
