/* Compiles simd_loops.h for each instruction set, and says which of them this processor runs.
   The baseline is SSE2 on x86-64 and NEON on ARM64. */
#include "simd_scalar.h"
#include "simd_special.h"

/* Sums are kept in separate lanes, because a compiler may not reorder a single sum. */
#define PSOMH_LANES 16
#define PSOMH_EACH_LANE(l) for (int l = 0; l < PSOMH_LANES; l++)

#define PSOMH_WIDE 8 /* WIDE in simd.pxd */

typedef void (*psomh_map)(Py_ssize_t, const double *, double *);

typedef void (*psomh_curves)(Py_ssize_t, const double *, double *, double *, double *);

typedef struct {
    psomh_map exp, log, exp_excess, softplus;
    psomh_curves logistic, log_gamma, log_normal_cdf;
    void (*log_rising)(Py_ssize_t, const double *, const double *, double *, double *, double *);
    double (*dot)(Py_ssize_t, const double *, const double *);
    double (*softplus_sum)(Py_ssize_t, const double *);
    void (*wide_form)(Py_ssize_t, Py_ssize_t, const double *, const double *, const double *, double *);
} psomh_table;

#define PSOMH_NAME(name) psomh_baseline_##name
#define PSOMH_PART 2
#define PSOMH_TARGET
#include "simd_loops.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define PSOMH_X86

#define PSOMH_NAME(name) psomh_avx2_##name
#define PSOMH_PART 4
#define PSOMH_TARGET __attribute__((target("avx2,fma")))
#include "simd_loops.h"

#define PSOMH_NAME(name) psomh_avx512_##name
#define PSOMH_PART 8
#define PSOMH_TARGET __attribute__((target("avx512f,avx512dq,fma")))
#include "simd_loops.h"
#endif

/* The loops for level 0 (baseline), 1 (AVX2) or 2 (AVX-512); NULL if they cannot run here. */
static const psomh_table *psomh_table_for(int level)
{
#ifdef PSOMH_X86
    if (level == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return &psomh_avx512_table;
    if (level == 1 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &psomh_avx2_table;
#endif
    return level == 0 ? &psomh_baseline_table : NULL;
}
