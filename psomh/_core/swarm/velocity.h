/* One particle's velocity update. It is in C for `restrict`, without which the loop would not be
   vectorised, and for an AVX2 copy. Neither copy fuses a multiply, so they agree to the bit. */
#include <stdint.h>

/* NaN becomes `low`. */
static inline double psomh_clip(double x, double low, double high)
{
    x = x > low ? x : low;
    return x < high ? x : high;
}

#define PSOMH_ACCELERATE(name)                                                                   \
    static void name(                                                                            \
        Py_ssize_t dim, double inertia, double cognitive, double social,                         \
        const int32_t *__restrict pulls, const double *__restrict own,                           \
        const double *__restrict group, const double *__restrict fastest,                        \
        const double *__restrict lower, const double *__restrict upper, double *__restrict x,    \
        double *__restrict v)                                                                    \
    {                                                                                            \
        for (Py_ssize_t j = 0; j < dim; j++) {                                                   \
            double pulled = inertia * v[j] + cognitive * pulls[j] * (own[j] - x[j])              \
                            + social * pulls[dim + j] * (group[j] - x[j]);                       \
            double speed = psomh_clip(pulled, -fastest[j], fastest[j]);                          \
            double unbounded = x[j] + speed;                                                     \
            x[j] = psomh_clip(unbounded, lower[j], upper[j]);                                    \
            v[j] = x[j] == unbounded ? speed : -0.5 * speed;                                     \
        }                                                                                        \
    }

PSOMH_ACCELERATE(psomh_accelerate_baseline)

#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2"))) PSOMH_ACCELERATE(psomh_accelerate_avx2)
#define psomh_accelerate \
    (__builtin_cpu_supports("avx2") ? psomh_accelerate_avx2 : psomh_accelerate_baseline)
#else
#define psomh_accelerate psomh_accelerate_baseline
#endif
