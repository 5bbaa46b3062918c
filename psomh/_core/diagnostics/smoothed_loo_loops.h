/* The passes of smoothed_loo.pyx over whole rows. They have no branches that depend on the numbers,
   or nearly none, and are compiled for each instruction set. */
#include "lanes.h"

enum {
    PSOMH_BATCH = PSOMH_LANES, /* rows that are sorted side by side */
    PSOMH_RUN = 64             /* draws with separate sums, or with a bit each in one word */
};

PSOMH_INLINE void psomh_order_pair(double *__restrict low, double *__restrict high)
{
    EACH_LANE {
        double a = low[l], b = high[l];
        low[l] = a < b ? a : b;
        high[l] = b < a ? a : b;
    }
}

/* Sorts each column of an n by PSOMH_BATCH matrix, by Batcher's merge exchange. */
static void psomh_sort_columns(Py_ssize_t n, double *x)
{
    Py_ssize_t top = 1;
    while (2 * top < n) top *= 2;
    for (Py_ssize_t p = top; p; p /= 2)
        for (Py_ssize_t q = 2 * top, gap = p, bit = 0; q > p; q /= 2, gap = q - p, bit = p)
            /* Every i whose bit p equals `bit`. */
            for (Py_ssize_t i = bit; i < n - gap; i = (((i | p) + 1) & ~p) | bit)
                psomh_order_pair(x + i * PSOMH_BATCH, x + (i + gap) * PSOMH_BATCH);
}

/* The least of x[i], x[i + sets], x[i + 2 sets] and so on, for each i below sets <= n. */
static void psomh_set_minima(
    Py_ssize_t n, const double *__restrict x, Py_ssize_t sets, double *__restrict out)
{
    memcpy(out, x, sets * sizeof(double));
    for (n -= sets, x += sets; n > 0; n -= sets, x += sets)
        for (Py_ssize_t i = 0, size = n < sets ? n : sets; i < size; i++)
            out[i] = x[i] < out[i] ? x[i] : out[i];
}

PSOMH_INLINE int psomh_lowest_bit(uint64_t word)
{
#if defined(__GNUC__)
    return __builtin_ctzll(word);
#else
    return (int)(psomh_bits((double)(word & (0 - word))) >> 52) - 1023;
#endif
}

/* Copies the numbers below the ceiling to a column of a matrix for psomh_sort_columns. */
static void psomh_pick_below(
    Py_ssize_t n, const double *x, double ceiling, double *column, Py_ssize_t *count)
{
    Py_ssize_t found = 0;
    for (; n >= PSOMH_RUN; n -= PSOMH_RUN, x += PSOMH_RUN) {
        uint64_t below = 0;
        for (uint64_t i = 0; i < PSOMH_RUN; i++) below |= (uint64_t)(x[i] < ceiling) << i;
        for (; below; below &= below - 1) column[PSOMH_BATCH * found++] = x[psomh_lowest_bit(below)];
    }
    for (Py_ssize_t i = 0; i < n; i++)
        if (x[i] < ceiling) column[PSOMH_BATCH * found++] = x[i];
    *count = found;
}

/* Sums of e = exp(factor (x - origin)), whose exponent is kept within 708 of zero. */
typedef struct {
    double factor, origin, floor;
    double total, count; /* where x is above the floor */
    double reciprocals;  /* of every e */
    const double *ahead; /* as many numbers, which are fetched into the cache meanwhile */
} psomh_sums;

static void psomh_add_exponentials(Py_ssize_t n, const double *x, psomh_sums *sums)
{
    double totals[PSOMH_RUN] = {0}, counts[PSOMH_RUN] = {0}, reciprocals[PSOMH_RUN] = {0};
    double factor = sums->factor, origin = sums->origin, floor = sums->floor;
    const double *ahead = sums->ahead;
    for (; n > 0; n -= PSOMH_RUN, x += PSOMH_RUN) {
        double exponents[PSOMH_RUN];
        Py_ssize_t size = n < PSOMH_RUN ? n : PSOMH_RUN;
#if defined(__GNUC__)
        for (Py_ssize_t i = 0; i < size; i += 8, ahead += 8) __builtin_prefetch(ahead, 0, 2);
#endif
        for (Py_ssize_t i = 0; i < size; i++) {
            double exponent = factor * (x[i] - origin);
            exponent = exponent < -708 ? -708 : exponent;
            exponents[i] = exponent > 708 ? 708 : exponent;
        }
        for (Py_ssize_t i = 0; i < size; i++) {
            /* The two series share their even and odd parts, which is cheaper than a division. */
            double r, shifted = psomh_reduce(exponents[i], &r), above = x[i] > floor ? 1.0 : 0.0;
            totals[i] += (1 + (r + psomh_exp_tail(r))) * (above * psomh_power(shifted));
            reciprocals[i] += (1 + (psomh_exp_tail(-r) - r)) * psomh_power(2 * PSOMH_ROUND - shifted);
            counts[i] += above;
        }
    }
    sums->total = sums->count = sums->reciprocals = 0;
    for (int i = 0; i < PSOMH_RUN; i++)
        sums->total += totals[i], sums->count += counts[i], sums->reciprocals += reciprocals[i];
}

PSOMH_AT_EACH_LEVEL(psomh_sort_columns, (Py_ssize_t n, double *x), (n, x))
PSOMH_AT_EACH_LEVEL(
    psomh_set_minima, (Py_ssize_t n, const double *x, Py_ssize_t sets, double *out), (n, x, sets, out))
PSOMH_AT_EACH_LEVEL(
    psomh_pick_below, (Py_ssize_t n, const double *x, double ceiling, double *column, Py_ssize_t *count),
    (n, x, ceiling, column, count))
PSOMH_AT_EACH_LEVEL(
    psomh_add_exponentials, (Py_ssize_t n, const double *x, psomh_sums *sums), (n, x, sums))
