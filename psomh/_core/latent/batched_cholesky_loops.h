/* The loops of batched_cholesky.pyx. batched_cholesky.h includes this once per instruction set.

   Every number is a register of PSOMH_PART lanes. A finished column holds the reciprocal of its
   diagonal entry. Arguments of inlined functions that count registers are constants where they are
   called, so that their loops unroll. */

#define V PSOMH_NAME(vector)
#if PSOMH_PART > 1
typedef double V __attribute__((vector_size(8 * PSOMH_PART), aligned(8), may_alias));
#else
typedef double V;
#endif
#define ROW(array, i) (*(V *)((array) + (i) * step))

PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(assemble)(
    const psomh_plan *plan, const psomh_panel *panel, const double *weights, Py_ssize_t step,
    V *__restrict out)
{
    const V scale = ROW(weights, 0);
    const double *first = plan->first + panel->start;
    const Py_ssize_t size = panel->columns * (panel->width + panel->rows);
#pragma GCC unroll 4
    for (Py_ssize_t i = 0; i < size; i++) out[i] = first[i] * scale;
    for (Py_ssize_t e = panel->entry_start, stop = panel->entry_stop; e < stop; e++)
        out[plan->entry_places[e]] += plan->entries[e] * ROW(weights, plan->entry_matrices[e]);
}

PSOMH_TARGET PSOMH_INLINE V PSOMH_NAME(reciprocal_root)(V x)
{
#if PSOMH_PART == 8 /* Two of Newton's steps take 14 bits to all 53, sooner than a root and a division. */
    V y = _mm512_rsqrt14_pd(x);
    y += 0.5 * y * (1 - x * y * y);
    return y + 0.5 * y * (1 - x * y * y);
#else
    double lanes[PSOMH_PART];
    memcpy(lanes, &x, sizeof lanes);
    for (int l = 0; l < PSOMH_PART; l++) lanes[l] = 1 / sqrt(lanes[l]);
    memcpy(&x, lanes, sizeof lanes);
    return x;
#endif
}

/* Column c of each block in a panel. The blocks are independent, so their square roots overlap. */
PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(finish_column)(
    Py_ssize_t c, Py_ssize_t width, Py_ssize_t height, Py_ssize_t columns, V *block, V *pivots)
{
    for (Py_ssize_t done = 0; done < columns; done += width, block += width * height) {
        V *column = block + c * height, left[PSOMH_PANEL_COLUMNS], pivot = column[c];
        for (Py_ssize_t p = 0; p < c; p++) left[p] = block[p * height + c], pivot -= left[p] * left[p];
        pivots[done + c] = column[c] = pivot = PSOMH_NAME(reciprocal_root)(pivot);
        for (Py_ssize_t i = c + 1; i < height; i++) {
            V entry = column[i];
            for (Py_ssize_t p = 0; p < c; p++) entry -= block[p * height + i] * left[p];
            column[i] = entry * pivot;
        }
    }
}

/* Subtract the products of m rows from i and n rows from j, summed over the panel's columns. */
PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(update_tile)(
    int m, int n, int diagonal, Py_ssize_t i, Py_ssize_t j, const V *below, Py_ssize_t height,
    Py_ssize_t columns, const int *places, V *factor)
{
    V sums[4][4];
    for (int a = 0; a < m; a++)
        for (int b = 0; b < (diagonal ? a + 1 : n); b++) sums[a][b] = below[i + a] * below[j + b];
    while (--columns) {
        below += height;
        for (int a = 0; a < m; a++)
            for (int b = 0; b < (diagonal ? a + 1 : n); b++) sums[a][b] += below[i + a] * below[j + b];
    }
    for (int a = 0; a < m; a++) {
        const int *row = places + (i + a) * (i + a + 1) / 2 + j;
        for (int b = 0; b < (diagonal ? a + 1 : n); b++) factor[row[b]] -= sums[a][b];
    }
}

PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(update_rows)(
    int m, Py_ssize_t i, const V *below, Py_ssize_t height, Py_ssize_t columns, const int *places,
    V *factor)
{
    for (Py_ssize_t j = 0; j < i; j += PSOMH_TILE)
        PSOMH_NAME(update_tile)(m, PSOMH_TILE, 0, i, j, below, height, columns, places, factor);
    PSOMH_NAME(update_tile)(m, m, 1, i, i, below, height, columns, places, factor);
}

/* The log of the product of some `pairs` of reciprocal roots, or NaN if one is not positive and finite.
   A pair's product cannot overflow. Its exponent is set aside, so that they all need one logarithm. */
PSOMH_TARGET PSOMH_INLINE V PSOMH_NAME(log_product)(const V *roots, Py_ssize_t pairs)
{
    const uint64_t fraction = 0x000fffffffffffffULL, one = 0x3ff0000000000000ULL;
    uint64_t exponents[PSOMH_PART] = {0};
    double lanes[PSOMH_PART], products[PSOMH_PART];
    V result;
    for (int l = 0; l < PSOMH_PART; l++) products[l] = 1;
    for (Py_ssize_t i = 0; i < pairs; i++) {
        result = roots[2 * i] * roots[2 * i + 1];
        memcpy(lanes, &result, sizeof lanes);
#pragma GCC unroll 1 /* or it is unrolled first, and then stays scalar */
        for (int l = 0; l < PSOMH_PART; l++) {
            const uint64_t bits = psomh_bits(lanes[l]);
            const double mantissa = psomh_double((bits & fraction) | one);
            exponents[l] += bits >> 52;
            products[l] *= (lanes[l] >= DBL_MIN) & (lanes[l] <= DBL_MAX) ? mantissa : NAN;
        }
    }
#pragma GCC unroll 1
    for (int l = 0; l < PSOMH_PART; l++) {
        const double exponent = (int)exponents[l] - 1023 * (int)pairs;
        lanes[l] = psomh_log(products[l]) + exponent * 0.69314718055994530942;
    }
    memcpy(&result, lanes, sizeof lanes);
    return result;
}

PSOMH_TARGET static void PSOMH_NAME(factorise)(
    const psomh_plan *plan, const double *weights, int keep, double *storage, double *scratch,
    double *results, Py_ssize_t step)
{
    enum { PENDING = 4 * PSOMH_PANEL_COLUMNS }; /* pivots whose logarithms are taken together */
    V *factor = (V *)storage, pivots[PENDING + PSOMH_PANEL_COLUMNS + 1], zero = {0}, log_det = zero;
    const psomh_panel *panel, *end = plan->panels + plan->panel_count;
    Py_ssize_t pending = 0, assembled = 0;
    factor[0] = zero;
    for (panel = plan->panels; panel < end; panel++) {
        const Py_ssize_t width = panel->width, rows = panel->rows, columns = panel->columns;
        const Py_ssize_t height = width + rows;
        const int *places = plan->places + panel->place_start;
        V *own = panel->leaf && !keep ? (V *)scratch : factor + panel->start;
        Py_ssize_t i = 0;
        if (panel->leaf) PSOMH_NAME(assemble)(plan, panel, weights, step, own);
        for (; assembled < panel->assembled; assembled++) { /* no sooner, so that it is in the cache */
            const psomh_panel *later = plan->panels + plan->assembly[assembled];
            PSOMH_NAME(assemble)(plan, later, weights, step, factor + later->start);
        }
#define FINISH(c) PSOMH_NAME(finish_column)(c, width, height, columns, own, pivots + pending)
        FINISH(0);
        if (width > 1) FINISH(1);
        if (width > 2) FINISH(2);
        if (width > 3) FINISH(3);
        for (Py_ssize_t c = 4; c < width; c++) FINISH(c);
#undef FINISH
#define UPDATE(m) PSOMH_NAME(update_rows)(m, i, own + width, height, columns, places, factor)
        for (; i + PSOMH_TILE <= rows; i += PSOMH_TILE) UPDATE(PSOMH_TILE);
        if (PSOMH_TILE > 3 && rows - i == 3) UPDATE(3);
        if (rows - i == 2) UPDATE(2);
        if (rows - i == 1) UPDATE(1);
#undef UPDATE
        if ((pending += columns) >= PENDING || panel + 1 == end) {
            pivots[pending] = zero + 1;
            log_det -= PSOMH_NAME(log_product)(pivots, (pending + 1) / 2);
            pending = 0;
        }
    }
    ROW(results, 0) = log_det;
    ROW(results, 1) = -factor[0];
}

PSOMH_TARGET static void PSOMH_NAME(forward)(
    const psomh_plan *plan, const double *storage, double *x, Py_ssize_t step)
{
    for (const psomh_panel *panel = plan->panels; panel < plan->panels + plan->panel_count; panel++) {
        const Py_ssize_t width = panel->width, height = width + panel->rows;
        const V *column = (const V *)storage + panel->start;
        const int *rows = plan->rows + panel->row_start;
        for (Py_ssize_t j = panel->first; j < panel->first + panel->columns; j += width)
            for (Py_ssize_t c = 0; c < width; c++, column += height) {
                const V solved = ROW(x, j + c) *= column[c];
                for (Py_ssize_t i = c + 1; i < width; i++) ROW(x, j + i) -= column[i] * solved;
                for (Py_ssize_t i = width; i < height; i++) ROW(x, rows[i - width]) -= column[i] * solved;
            }
    }
}

PSOMH_TARGET static void PSOMH_NAME(backward)(
    const psomh_plan *plan, const double *storage, double *x, Py_ssize_t step)
{
    const V zero = {0};
    ROW(x, plan->dim) = zero - 1;
    for (const psomh_panel *panel = plan->panels + plan->panel_count; panel-- > plan->panels;) {
        const Py_ssize_t width = panel->width, height = width + panel->rows;
        const V *column = (const V *)storage + panel->start;
        const int *rows = plan->rows + panel->row_start;
        for (Py_ssize_t j = panel->first; j < panel->first + panel->columns; j += width) {
            for (Py_ssize_t c = width - 1; c >= 0; c--) {
                const V *own = column + c * height;
                V rest = ROW(x, j + c);
                for (Py_ssize_t i = width; i < height; i++) rest -= own[i] * ROW(x, rows[i - width]);
                for (Py_ssize_t i = width - 1; i > c; i--) rest -= own[i] * ROW(x, j + i);
                ROW(x, j + c) = rest * own[c];
            }
            column += width * height;
        }
    }
}

/* The reverse of an update, for m rows and n columns: slopes = -later * below. */
PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(reverse_tile)(
    int m, int n, const V *later, Py_ssize_t rows, const V *below, Py_ssize_t height, V *slopes)
{
    V sums[4][4], zero = {0};
    for (int a = 0; a < m; a++)
        for (int b = 0; b < n; b++) sums[a][b] = zero;
    for (Py_ssize_t j = 0; j < rows; j++)
        for (int a = 0; a < m; a++)
            for (int b = 0; b < n; b++) sums[a][b] -= later[a * rows + j] * below[b * height + j];
    for (int a = 0; a < m; a++)
        for (int b = 0; b < n; b++) slopes[b * height + a] = sums[a][b];
}

PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(reverse_rows)(
    int m, const V *later, Py_ssize_t rows, const V *below, Py_ssize_t height, Py_ssize_t columns,
    V *slopes)
{
    Py_ssize_t c = 0;
#define TILE(n) \
    PSOMH_NAME(reverse_tile)(m, n, later, rows, below + c * height, height, slopes + c * height)
    for (; c + PSOMH_TILE <= columns; c += PSOMH_TILE) TILE(PSOMH_TILE);
    for (; c < columns; c++) TILE(1);
#undef TILE
}

/* The reverse of finish_column: slopes in L's column c become slopes in the matrix's. */
PSOMH_TARGET PSOMH_INLINE void PSOMH_NAME(reverse_column)(
    Py_ssize_t c, Py_ssize_t width, Py_ssize_t height, Py_ssize_t columns, const V *block, V *slopes)
{
    for (; columns; columns -= width, block += width * height, slopes += width * height) {
        const V *column = block + c * height, pivot = column[c], zero = {0};
        V *own = slopes + c * height, left[PSOMH_PANEL_COLUMNS], sums[PSOMH_PANEL_COLUMNS];
        V along = zero + 1; /* log det L contributes the one */
        for (Py_ssize_t p = 0; p < c; p++) left[p] = block[p * height + c], sums[p] = zero;
        for (Py_ssize_t i = c + 1; i < height; i++) {
            const V slope = own[i] * pivot;
            along += own[i] * column[i];
            own[i] = slope;
            for (Py_ssize_t p = 0; p < c; p++) {
                slopes[p * height + i] -= slope * left[p];
                sums[p] += slope * block[p * height + i];
            }
        }
        const V twice = (own[c] - along * pivot) * pivot;
        own[c] = 0.5 * twice;
        for (Py_ssize_t p = 0; p < c; p++) slopes[p * height + c] -= sums[p] + twice * left[p];
    }
}

PSOMH_TARGET static void PSOMH_NAME(reverse)(
    const psomh_plan *plan, double *storage, const double *x, const double *pull, double *scratch,
    double *out, Py_ssize_t step)
{
    V *factor = (V *)storage, *slopes = (V *)scratch, *later = slopes + plan->largest_panel;
    const V zero = {0};
    Py_ssize_t gathered = -1;
    for (Py_ssize_t k = 0; k < plan->matrices; k++) ROW(out, k) = zero;
    factor[0] = zero - (x ? 0.0 : 0.5);
    for (const psomh_panel *panel = plan->panels + plan->panel_count; panel-- > plan->panels;) {
        const Py_ssize_t width = panel->width, rows = panel->rows, columns = panel->columns;
        const Py_ssize_t height = width + rows, size = columns * height;
        const double *first = plan->first + panel->start;
        V *own = factor + panel->start, even = zero, odd = zero;
        Py_ssize_t i;
        if (gathered != panel->place_start) { /* the slopes in the entries that this panel updates */
            const int *place = plan->places + (gathered = panel->place_start);
            for (i = 0; i < rows; i++) {
                for (Py_ssize_t j = 0; j < i; j++) later[i * rows + j] = later[j * rows + i] = factor[*place++];
                later[i * rows + i] = 2 * factor[*place++];
            }
        }
#define ROWS(m) \
    PSOMH_NAME(reverse_rows)(m, later + i * rows, rows, own + width, height, columns, slopes + width + i)
        for (i = 0; i + PSOMH_TILE <= rows; i += PSOMH_TILE) ROWS(PSOMH_TILE);
        if (PSOMH_TILE > 3 && rows - i == 3) ROWS(3);
        if (rows - i == 2) ROWS(2);
        if (rows - i == 1) ROWS(1);
#undef ROWS
        for (Py_ssize_t c = 0; c < columns; c++)
            for (i = 0; i < width; i++) slopes[c * height + i] = zero;
        for (Py_ssize_t j = 0; x && j < columns; j += width) {
            const int *below = plan->rows + panel->row_start;
            for (Py_ssize_t c = 0; c < width; c++) {
                const V own_pull = ROW(pull, panel->first + j + c);
                V *column = slopes + (j + c) * height;
                for (i = c; i < width; i++) column[i] = -ROW(x, panel->first + j + i) * own_pull;
                for (i = 0; i < rows; i++) column[width + i] -= ROW(x, below[i]) * own_pull;
            }
        }
#define COLUMN(c) PSOMH_NAME(reverse_column)(c, width, height, columns, own, slopes)
        for (Py_ssize_t c = width - 1; c >= 4; c--) COLUMN(c);
        if (width > 3) COLUMN(3);
        if (width > 2) COLUMN(2);
        if (width > 1) COLUMN(1);
        COLUMN(0);
#undef COLUMN
        for (i = 0; i + 1 < size; i += 2) even += first[i] * slopes[i], odd += first[i + 1] * slopes[i + 1];
        if (i < size) even += first[i] * slopes[i];
        ROW(out, 0) += even + odd;
        for (Py_ssize_t e = panel->entry_start, stop = panel->entry_stop; e < stop; e++)
            ROW(out, plan->entry_matrices[e]) += plan->entries[e] * slopes[plan->entry_places[e]];
        if (!panel->leaf) memcpy(own, slopes, size * sizeof(V));
    }
}

static const psomh_factor_loops PSOMH_NAME(loops) = {
    PSOMH_PART, PSOMH_NAME(factorise), PSOMH_NAME(forward), PSOMH_NAME(backward), PSOMH_NAME(reverse),
};

#undef PSOMH_NAME
#undef PSOMH_TARGET
#undef PSOMH_PART
#undef PSOMH_TILE
#undef ROW
#undef V
