/* Array loops, documented in simd.pxd. simd.h includes this file once per instruction set. */

/* A register of PSOMH_PART doubles, at any address. */
#define PSOMH_VECTOR PSOMH_NAME(vector)
#if defined(__GNUC__)
typedef double PSOMH_VECTOR __attribute__((vector_size(8 * PSOMH_PART), aligned(8), may_alias));
#else
typedef double PSOMH_VECTOR;
#undef PSOMH_PART
#define PSOMH_PART 1
#endif

PSOMH_TARGET static void PSOMH_NAME(exp)(Py_ssize_t n, const double *x, double *out)
{
    for (Py_ssize_t i = 0; i < n; i++) out[i] = psomh_exp(x[i]);
}

PSOMH_TARGET static void PSOMH_NAME(log)(Py_ssize_t n, const double *x, double *out)
{
    for (Py_ssize_t i = 0; i < n; i++) out[i] = psomh_log(x[i]);
}

PSOMH_TARGET static void PSOMH_NAME(exp_excess)(Py_ssize_t n, const double *x, double *out)
{
    uint64_t large = 0; /* the sign bit is set once some |x| exceeds 2^-7 */
    for (Py_ssize_t i = 0; i < n; i++) large |= psomh_bits(0.0078125 - fabs(x[i]));
    if (large >> 63 == 0) {
        for (Py_ssize_t i = 0; i < n; i++) {
            double r = x[i];
            out[i] = r * r * (1. / 2 + r * (1. / 6 + r * (1. / 24 + r * (1. / 120
                     + r * (1. / 720 + r * (1. / 5040))))));
        }
        return;
    }
    for (Py_ssize_t i = 0; i < n; i++) {
        double r, v = x[i], clipped = v < -708 ? -708 : v;
        double scale = psomh_power(psomh_reduce(clipped > 709 ? 709 : clipped, &r));
        /* With scale = 1 and r = v, everything but the tail cancels exactly. */
        double excess = scale * psomh_exp_tail(r) + ((scale - 1) + (scale * r - v));
        out[i] = v > 709 ? INFINITY : excess;
    }
}

/* This and `logistic` take two passes. In one, each number's chain of steps would be too long for
   the processor to overlap it with the next ones'. */
PSOMH_TARGET static void PSOMH_NAME(softplus)(Py_ssize_t n, const double *x, double *out)
{
    for (; n > 0; n -= 256, x += 256, out += 256) {
        double decay[256];
        Py_ssize_t i, size = n < 256 ? n : 256;
        for (i = 0; i < size; i++) decay[i] = psomh_decay(x[i]);
        for (i = 0; i < size; i++) out[i] = (x[i] < 0 ? 0 : x[i]) + psomh_log1p_unit(decay[i]);
    }
}

PSOMH_TARGET static void PSOMH_NAME(logistic)(
    Py_ssize_t n, const double *__restrict x, double *__restrict softplus,
    double *__restrict mean, double *__restrict variance)
{
    for (Py_ssize_t i = 0; i < n; i++) variance[i] = psomh_decay(x[i]);
    for (Py_ssize_t i = 0; i < n; i++) {
        double u = variance[i], larger = 1 / (1 + u);
        softplus[i] = (x[i] < 0 ? 0 : x[i]) + psomh_log1p_unit(u);
        mean[i] = x[i] < 0 ? u * larger : larger;
        variance[i] = u * larger * larger;
    }
}

/* Stores the `curve` at each i. Derivatives that are not wanted are not computed either. */
#define PSOMH_STORE(curve) \
    if (slope == NULL) \
        for (Py_ssize_t i = 0; i < n; i++) value[i] = curve.value; \
    else \
        for (Py_ssize_t i = 0; i < n; i++) { \
            psomh_curve found = curve; \
            value[i] = found.value, slope[i] = found.slope, bend[i] = found.bend; \
        }

PSOMH_TARGET static void PSOMH_NAME(log_gamma)(
    Py_ssize_t n, const double *__restrict x, double *__restrict value, double *__restrict slope,
    double *__restrict bend)
{
    PSOMH_STORE(psomh_log_gamma(x[i]))
}

PSOMH_TARGET static void PSOMH_NAME(log_normal_cdf)(
    Py_ssize_t n, const double *__restrict x, double *__restrict value, double *__restrict slope,
    double *__restrict bend)
{
    PSOMH_STORE(psomh_log_normal_cdf(x[i]))
}

PSOMH_TARGET static void PSOMH_NAME(log_rising)(
    Py_ssize_t n, const double *__restrict x, const double *__restrict step,
    double *__restrict value, double *__restrict slope, double *__restrict bend)
{
    PSOMH_STORE(psomh_log_rising(x[i], step[i]))
}

PSOMH_TARGET static double PSOMH_NAME(dot)(Py_ssize_t n, const double *a, const double *b)
{
    double lanes[PSOMH_LANES] = {0}, total = 0;
    Py_ssize_t i = 0;
    for (; i + PSOMH_LANES <= n; i += PSOMH_LANES)
        PSOMH_EACH_LANE(l) lanes[l] += a[i + l] * b[i + l];
    for (; i < n; i++) total += a[i] * b[i];
    for (int l = 0; l < PSOMH_LANES / 2; l++) total += lanes[l] + lanes[l + PSOMH_LANES / 2];
    return total;
}

PSOMH_TARGET static double PSOMH_NAME(softplus_sum)(Py_ssize_t n, const double *x)
{
    double total = 0;
    /* Each factor is at most 2, so a product of 512 cannot overflow. */
    for (; n > 0; n -= 512, x += 512) {
        double factor[512 + PSOMH_LANES], positive[512 + PSOMH_LANES], product = 1;
        Py_ssize_t i, size = n < 512 ? n : 512;
        for (i = 0; i < size; i++) {
            factor[i] = 1 + psomh_decay(x[i]);
            positive[i] = x[i] < 0 ? 0 : x[i];
        }
        for (int l = 0; l < PSOMH_LANES; l++) factor[size + l] = 1, positive[size + l] = 0;
        double products[PSOMH_LANES], sums[PSOMH_LANES];
        PSOMH_EACH_LANE(l) products[l] = factor[l], sums[l] = positive[l];
        for (i = PSOMH_LANES; i < size; i += PSOMH_LANES)
            PSOMH_EACH_LANE(l) products[l] *= factor[i + l], sums[l] += positive[i + l];
        for (int l = 0; l < PSOMH_LANES; l++) product *= products[l], total += sums[l];
        total += log(product);
    }
    return total;
}

/* The share of `rows` rows in wide_form. It is a constant once this is inlined, so their sums stay
   in registers. */
PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(form_rows)(
    int rows, Py_ssize_t n, const double *matrix, const double *left, const double *right, double *out)
{
    enum { PARTS = PSOMH_WIDE / PSOMH_PART };
    PSOMH_VECTOR sums[4][PARTS];
    memset(sums, 0, sizeof sums);
    for (Py_ssize_t k = 0; k < n; k++)
        for (int r = 0; r < rows; r++)
            for (int p = 0; p < PARTS; p++)
                sums[r][p] += matrix[r * n + k] * ((const PSOMH_VECTOR *)right)[k * PARTS + p];
    for (int p = 0; p < PARTS; p++) {
        PSOMH_VECTOR total = sums[0][p] * ((const PSOMH_VECTOR *)left)[p];
        for (int r = 1; r < rows; r++) total += sums[r][p] * ((const PSOMH_VECTOR *)left)[r * PARTS + p];
        ((PSOMH_VECTOR *)out)[p] += total;
    }
}

PSOMH_TARGET static void PSOMH_NAME(wide_form)(
    Py_ssize_t m, Py_ssize_t n, const double *matrix, const double *left, const double *right,
    double *out)
{
    memset(out, 0, PSOMH_WIDE * sizeof(double));
    for (; m >= 4; m -= 4, matrix += 4 * n, left += 4 * PSOMH_WIDE)
        PSOMH_NAME(form_rows)(4, n, matrix, left, right, out);
    if (m == 3) PSOMH_NAME(form_rows)(3, n, matrix, left, right, out);
    if (m == 2) PSOMH_NAME(form_rows)(2, n, matrix, left, right, out);
    if (m == 1) PSOMH_NAME(form_rows)(1, n, matrix, left, right, out);
}

static const psomh_table PSOMH_NAME(table) = {
    PSOMH_NAME(exp), PSOMH_NAME(log), PSOMH_NAME(exp_excess), PSOMH_NAME(softplus),
    PSOMH_NAME(logistic), PSOMH_NAME(log_gamma), PSOMH_NAME(log_normal_cdf), PSOMH_NAME(log_rising),
    PSOMH_NAME(dot), PSOMH_NAME(softplus_sum), PSOMH_NAME(wide_form),
};

#undef PSOMH_STORE
#undef PSOMH_NAME
#undef PSOMH_TARGET
#undef PSOMH_PART
#undef PSOMH_VECTOR
