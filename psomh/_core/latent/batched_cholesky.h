/* The storage that batched_cholesky.pyx describes, and its loops for each instruction set. */
#include <float.h>

#include "simd_scalar.h"

#define PSOMH_PANEL_COLUMNS 16 /* enough to keep the sums of an update in registers for a while */

/* Consecutive columns that have the same `rows` below them. They form independent blocks of `width`
   columns. Each column holds its block's `width` entries, and then one for each of the rows. */
typedef struct {
    Py_ssize_t first, columns, width, rows;
    Py_ssize_t leaf; /* whether no earlier column updates it */
    Py_ssize_t start, row_start, place_start, entry_start, entry_stop;
    Py_ssize_t assembled; /* how much of `assembly` it needs */
} psomh_panel;

typedef struct {
    Py_ssize_t dim, panel_count, matrices, size, largest_panel;
    psomh_panel *panels;
    int *rows;
    int *assembly; /* the panels that are not leaves, in the order in which they are first updated */
    int *places;   /* for each pair of a panel's rows, the entry that their product updates */
    double *first; /* the first matrix, laid out as the factor is */
    int *entry_places, *entry_matrices; /* the other matrices, panel by panel */
    double *entries;
} psomh_plan;

/* Each loop works on `part` adjacent lanes of arrays that have `step` doubles in a row. */
typedef struct {
    int part;
    void (*factorise)(const psomh_plan *, const double *, int, double *, double *, double *, Py_ssize_t);
    void (*forward)(const psomh_plan *, const double *, double *, Py_ssize_t);
    void (*backward)(const psomh_plan *, const double *, double *, Py_ssize_t);
    void (*reverse)(const psomh_plan *, double *, const double *, const double *, double *, double *,
                    Py_ssize_t);
} psomh_factor_loops;

#define PSOMH_NAME(name) psomh_single_##name
#define PSOMH_PART 1
#define PSOMH_TILE 3
#define PSOMH_TARGET
#include "batched_cholesky_loops.h"

#if defined(__GNUC__)
#define PSOMH_NAME(name) psomh_baseline_##name
#define PSOMH_PART 2
#define PSOMH_TILE 3
#define PSOMH_TARGET
#include "batched_cholesky_loops.h"
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>

#define PSOMH_NAME(name) psomh_avx2_##name
#define PSOMH_PART 4
#define PSOMH_TILE 3
#define PSOMH_TARGET __attribute__((target("avx2,fma")))
#include "batched_cholesky_loops.h"

#define PSOMH_NAME(name) psomh_avx512_##name
#define PSOMH_PART 8
#define PSOMH_TILE 4 /* it has twice the registers */
#define PSOMH_TARGET __attribute__((target("avx512f,avx512dq,fma")))
#include "batched_cholesky_loops.h"
#endif

/* The loops for a level of simd.h that this processor runs, or for one lane if it is negative. */
static const psomh_factor_loops *psomh_factor_loops_for(int level)
{
#if defined(__GNUC__) && defined(__x86_64__)
    if (level == 2) return &psomh_avx512_loops;
    if (level == 1) return &psomh_avx2_loops;
#endif
#if defined(__GNUC__)
    if (level == 0) return &psomh_baseline_loops;
#endif
    return &psomh_single_loops;
}
