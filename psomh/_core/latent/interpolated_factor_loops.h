/* The loops of interpolated_factor.pyx. Every number but a table's has a lane for each point. */
#include "lanes.h"

#define PSOMH_MOST_FEATURES 24

/* A strictly lower triangle by columns. `table` has a coefficient of each feature for each entry. */
typedef struct {
    Py_ssize_t size, features;
    const int *starts, *rows;
    const double *table;
} psomh_triangle;

PSOMH_INLINE void psomh_combine(
    Py_ssize_t count, const double *__restrict table, const psomh_lanes *__restrict features,
    double *__restrict out)
{
    EACH_LANE out[l] = table[0]; /* the first feature is 1 */
    for (Py_ssize_t k = 1; k < count; k++) EACH_LANE out[l] += table[k] * features[k][l];
}

/* The value of each of `size` rows of a table. */
PSOMH_INLINE void psomh_tabulate(
    Py_ssize_t size, Py_ssize_t count, const double *table, const double *features, double *out)
{
    for (Py_ssize_t j = 0; j < size; j++) {
        psomh_lanes value;
        psomh_combine(count, table + j * count, (const psomh_lanes *)features, value);
        EACH_LANE out[j * PSOMH_LANES + l] = value[l];
    }
}

/* y = inverse(U') y, for the unit triangle U. */
PSOMH_INLINE void psomh_back_substitute(const psomh_triangle *u, const double *features, double *y)
{
    for (Py_ssize_t j = u->size - 1; j >= 0; j--) {
        psomh_lanes total = {0}, entry;
        for (Py_ssize_t e = u->starts[j]; e < u->starts[j + 1]; e++) {
            const double *later = y + u->rows[e] * (Py_ssize_t)PSOMH_LANES;
            psomh_combine(u->features, u->table + e * u->features, (const psomh_lanes *)features, entry);
            EACH_LANE total[l] += entry[l] * later[l];
        }
        EACH_LANE y[j * PSOMH_LANES + l] -= total[l];
    }
}

/* w = inverse(U) w. Then subtract the derivative of y' U w in each feature from `slopes`. */
PSOMH_INLINE void psomh_forward_substitute(
    const psomh_triangle *u, const double *features, const double *y, double *w, double *slopes)
{
    psomh_lanes sums[PSOMH_MOST_FEATURES] = {{0}};
    for (Py_ssize_t j = 0; j < u->size; j++) {
        psomh_lanes own, entry, product;
        EACH_LANE own[l] = w[j * PSOMH_LANES + l];
        for (Py_ssize_t e = u->starts[j]; e < u->starts[j + 1]; e++) {
            const Py_ssize_t at = u->rows[e] * (Py_ssize_t)PSOMH_LANES;
            const double *table = u->table + e * u->features;
            EACH_LANE entry[l] = table[0], product[l] = own[l] * y[at + l];
            for (Py_ssize_t k = 1; k < u->features; k++) {
                const double coefficient = table[k];
                EACH_LANE entry[l] += coefficient * features[k * PSOMH_LANES + l];
                EACH_LANE sums[k][l] += coefficient * product[l];
            }
            EACH_LANE w[at + l] -= entry[l] * own[l];
        }
    }
    for (Py_ssize_t k = 0; k < u->features; k++) EACH_LANE slopes[k * PSOMH_LANES + l] -= sums[k][l];
}

PSOMH_AT_EACH_LEVEL(psomh_tabulate,
    (Py_ssize_t size, Py_ssize_t count, const double *table, const double *features, double *out),
    (size, count, table, features, out))
PSOMH_AT_EACH_LEVEL(psomh_back_substitute,
    (const psomh_triangle *u, const double *features, double *y), (u, features, y))
PSOMH_AT_EACH_LEVEL(psomh_forward_substitute,
    (const psomh_triangle *u, const double *features, const double *y, double *w, double *slopes),
    (u, features, y, w, slopes))
#define psomh_tabulate_at(level, ...) psomh_tabulate_by_level[level](__VA_ARGS__)
#define psomh_back_substitute_at(level, ...) psomh_back_substitute_by_level[level](__VA_ARGS__)
#define psomh_forward_substitute_at(level, ...) psomh_forward_substitute_by_level[level](__VA_ARGS__)
