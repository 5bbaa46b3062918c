/* The inner loop of screening.pyx. */
#include "simd_levels.h"

#define PSOMH_COLUMNS 272 /* at a time, so that their running sums stay in the first cache */
#define PSOMH_ROWS 4      /* for each load and store of those sums */

typedef double psomh_columns[PSOMH_COLUMNS];

typedef struct {
    psomh_columns low, high, centre, unit; /* x is clipped, and then u = (x - centre) * unit */
    psomh_columns last, run, longest, repeats, steps;
    psomh_columns first, second, third, fourth; /* sums of powers of u; the first two, over one batch */
} psomh_tile;

/* `count` is a constant once this is inlined. */
PSOMH_INLINE void psomh_add_few(
    int count, psomh_tile *__restrict t, const double *__restrict rows, Py_ssize_t step, Py_ssize_t width)
{
    for (Py_ssize_t j = 0; j < width; j++)
        for (int i = 0; i < count; i++) {
            const double x = rows[i * step + j], same = x == t->last[j] ? 1 : 0;
            const double above = x > t->low[j] ? x : t->low[j];
            const double u = ((above < t->high[j] ? above : t->high[j]) - t->centre[j]) * t->unit[j];
            t->steps[j] += fabs(x - t->last[j]);
            t->last[j] = x;
            t->repeats[j] += same;
            t->run[j] = t->run[j] * same + 1;
            t->longest[j] = t->run[j] > t->longest[j] ? t->run[j] : t->longest[j];
            t->first[j] += u;
            t->second[j] += u * u;
            t->third[j] += u * u * u;
            t->fourth[j] += (u * u) * (u * u);
        }
}

/* Add `count` draws of `width` columns. The draws are `step` doubles apart. */
PSOMH_INLINE void psomh_add_draws(
    psomh_tile *tile, const double *rows, Py_ssize_t count, Py_ssize_t step, Py_ssize_t width)
{
    for (; count >= PSOMH_ROWS; count -= PSOMH_ROWS, rows += PSOMH_ROWS * step)
        psomh_add_few(PSOMH_ROWS, tile, rows, step, width);
    for (; count; count--, rows += step) psomh_add_few(1, tile, rows, step, width);
}

PSOMH_AT_EACH_LEVEL(
    psomh_add_draws,
    (psomh_tile *tile, const double *rows, Py_ssize_t count, Py_ssize_t step, Py_ssize_t width),
    (tile, rows, count, step, width))
#define psomh_add_draws_at(level, ...) psomh_add_draws_by_level[level](__VA_ARGS__)
