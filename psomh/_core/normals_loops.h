/* Box and Muller's normals from several generators at once, with no branch. See normals.pyx. */
#include "simd_levels.h"

#define PSOMH_GENERATORS 16 /* two of the widest registers, so that their steps overlap */
#define PSOMH_PAIRS 64      /* of normals in one round */

/* The sine and the cosine of four times `a`, for |a| <= pi / 4. */
PSOMH_INLINE void psomh_turn(double a, double *sine, double *cosine)
{
    double t = a * a;
    double s = a * (1 - t * (1. / 6 - t * (1. / 120 - t * (1. / 5040 - t * (1. / 362880
             - t * (1. / 39916800 - t * (1. / 6227020800. - t * (1. / 1307674368000.))))))));
    double c = 1 - t * (1. / 2 - t * (1. / 24 - t * (1. / 720 - t * (1. / 40320 - t * (1. / 3628800
             - t * (1. / 479001600 - t * (1. / 87178291200. - t * (1. / 20922789888000.))))))));
    double s2 = 2 * s * c, c2 = (c - s) * (c + s);
    *sine = 2 * s2 * c2;
    *cosine = (c2 - s2) * (c2 + s2);
}

/* `seeds` has three words for each generator, which is Doty-Humphrey's SFC64. */
PSOMH_INLINE void psomh_box_muller(const uint64_t *seeds, Py_ssize_t n, double *out)
{
    uint64_t a[PSOMH_GENERATORS], b[PSOMH_GENERATORS], c[PSOMH_GENERATORS], counter = 0;
    double uniforms[2 * PSOMH_PAIRS], last[2 * PSOMH_PAIRS]; /* the uniforms are in [1, 2) */
    memcpy(a, seeds, sizeof a);
    memcpy(b, seeds + PSOMH_GENERATORS, sizeof b);
    memcpy(c, seeds + 2 * PSOMH_GENERATORS, sizeof c);
    for (; n > 0; n -= 2 * PSOMH_PAIRS, out += 2 * PSOMH_PAIRS) {
        double *normals = n < 2 * PSOMH_PAIRS ? last : out;
        for (int i = 0; i < 2 * PSOMH_PAIRS; i += PSOMH_GENERATORS, counter++)
#pragma GCC unroll 1 /* or it is unrolled first, and then stays scalar */
            for (int g = 0; g < PSOMH_GENERATORS; g++) {
                const uint64_t word = a[g] + b[g] + counter;
                a[g] = b[g] ^ (b[g] >> 11);
                b[g] = c[g] + (c[g] << 3);
                c[g] = ((c[g] << 24) | (c[g] >> 40)) + word;
                uniforms[i + g] = psomh_double(word >> 12 | 0x3ff0000000000000ULL);
            }
        for (int i = 0; i < PSOMH_PAIRS; i++) uniforms[i] = sqrt(-2 * psomh_log(2 - uniforms[i]));
        for (int i = 0; i < PSOMH_PAIRS; i++) {
            double sine, cosine;
            psomh_turn((uniforms[PSOMH_PAIRS + i] - 1.5) * 1.57079632679489661923, &sine, &cosine);
            normals[i] = uniforms[i] * sine;
            normals[PSOMH_PAIRS + i] = uniforms[i] * cosine;
        }
        if (normals == last) memcpy(out, last, n * sizeof(double));
    }
}

PSOMH_AT_EACH_LEVEL(psomh_box_muller, (const uint64_t *seeds, Py_ssize_t n, double *out), (seeds, n, out))
#define psomh_box_muller_at(level, ...) psomh_box_muller_by_level[level](__VA_ARGS__)
