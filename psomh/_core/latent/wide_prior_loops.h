/* The loop of wide_prior.pyx. */
#include "lanes.h"

/* For a symmetric matrix M by the entries of one triangle: gradient -= weight M x, and x'Mx. */
PSOMH_INLINE void psomh_pull_lanes(
    Py_ssize_t count, const int *first, const int *second, const double *entries, const double *weight,
    const double *x, double *gradient, double *square)
{
    psomh_lanes total = {0}, a, b, scale;
    EACH_LANE scale[l] = weight[l];
    for (Py_ssize_t e = 0; e < count; e++) {
        const Py_ssize_t i = first[e] * (Py_ssize_t)PSOMH_LANES, j = second[e] * (Py_ssize_t)PSOMH_LANES;
        const double entry = i == j ? 0.5 * entries[e] : entries[e];
        EACH_LANE a[l] = entry * x[j + l], b[l] = entry * x[i + l], total[l] += a[l] * x[i + l];
        if (!gradient) continue;
        EACH_LANE gradient[i + l] -= scale[l] * a[l];
        EACH_LANE gradient[j + l] -= scale[l] * b[l];
    }
    EACH_LANE square[l] = 2 * total[l];
}

PSOMH_AT_EACH_LEVEL(psomh_pull_lanes,
    (Py_ssize_t count, const int *first, const int *second, const double *entries, const double *weight,
     const double *x, double *gradient, double *square),
    (count, first, second, entries, weight, x, gradient, square))
#define psomh_pull_lanes_at(level, ...) psomh_pull_lanes_by_level[level](__VA_ARGS__)
