/* Branch-free scalar exp and log, which compilers can vectorise once they are inlined. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__)
#define PSOMH_INLINE static inline __attribute__((always_inline))
#else
#define PSOMH_INLINE static __forceinline
#endif

#define PSOMH_LN2_HIGH 6.93147180369123816490e-01 /* 21 trailing zero bits: k * it is exact */
#define PSOMH_LN2_LOW 1.90821492927058770002e-10
#define PSOMH_ROUND 6755399441055744.0 /* 1.5 * 2^52: adding it leaves an integer in the low bits */

PSOMH_INLINE uint64_t psomh_bits(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
PSOMH_INLINE double psomh_double(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* exp(r) - 1 - r for |r| <= log(2) / 2, by Taylor's series in two interleaved halves. */
PSOMH_INLINE double psomh_exp_tail(double r)
{
    double s = r * r;
    double even = 1. / 2 + s * (1. / 24 + s * (1. / 720 + s * (1. / 40320
                + s * (1. / 3628800 + s * (1. / 479001600)))));
    double odd = 1. / 6 + s * (1. / 120 + s * (1. / 5040 + s * (1. / 362880
               + s * (1. / 39916800 + s * (1. / 6227020800.)))));
    return s * (even + r * odd);
}

/* Writes x as k log(2) + r. Returns k + PSOMH_ROUND. */
PSOMH_INLINE double psomh_reduce(double x, double *r)
{
    double shifted = x * 1.44269504088896340736 + PSOMH_ROUND, k = shifted - PSOMH_ROUND;
    *r = (x - k * PSOMH_LN2_HIGH) - k * PSOMH_LN2_LOW;
    return shifted;
}

/* 2^k for a normal result, from k + PSOMH_ROUND. */
PSOMH_INLINE double psomh_power(double shifted)
{
    return psomh_double((psomh_bits(shifted) + 1023) << 52);
}

PSOMH_INLINE double psomh_exp(double x)
{
    double r, shifted, half;
    x = x < -750 ? -750 : x;
    x = x > 710 ? 710 : x;
    shifted = psomh_reduce(x, &r);
    /* Scaling in two halves overflows and underflows gradually, as libm does. */
    half = 0.5 * (shifted - PSOMH_ROUND) + PSOMH_ROUND;
    return (1 + (r + psomh_exp_tail(r))) * psomh_power(half)
           * psomh_power(shifted - half + PSOMH_ROUND);
}

/* exp(-|x|), but never below exp(-708): for terms that are added to one. */
PSOMH_INLINE double psomh_decay(double x)
{
    double r, shifted;
    x = -fabs(x);
    shifted = psomh_reduce(x < -708 ? -708 : x, &r);
    return (1 + (r + psomh_exp_tail(r))) * psomh_power(shifted);
}

/* log((1 + s) / (1 - s)) for |s| <= 3 - sqrt(8). */
PSOMH_INLINE double psomh_log_ratio(double s)
{
    double t = s * s, u = t * t;
    double even = 2. / 3 + u * (2. / 7 + u * (2. / 11 + u * (2. / 15 + u * (2. / 19))));
    double odd = 2. / 5 + u * (2. / 9 + u * (2. / 13 + u * (2. / 17 + u * (2. / 21))));
    return 2 * s + s * t * (even + t * odd);
}

/* log(1 + u) for 0 <= u <= 1. */
PSOMH_INLINE double psomh_log1p_unit(double u)
{
    double high = u > 0.41421356237309504880 ? 1 : 0;
    return high * 0.69314718055994530942 + psomh_log_ratio((u - high) / (u + 2 + high));
}

PSOMH_INLINE double psomh_log(double x)
{
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    double tiny = x < 1e-300 ? 64 : 0;
    /* x = 2^k m with m in [sqrt(1/2), sqrt(2)) */
    uint64_t bits = psomh_bits(x < 1e-300 ? x * 18446744073709551616. : x) + (one - root_half);
    double k = psomh_double(bits >> 52 | 0x4330000000000000ULL) - (4503599627370496. + 1023) - tiny;
    double m = psomh_double((bits & 0x000fffffffffffffULL) + root_half);
    double y = k * PSOMH_LN2_HIGH + (k * PSOMH_LN2_LOW + psomh_log_ratio((m - 1) / (m + 1)));
    y = x < INFINITY ? y : x;
    y = x == 0 ? -INFINITY : y;
    return x < 0 ? NAN : y;
}
