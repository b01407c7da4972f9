/* Faster loops for the bulk of the commonest kinds of sweep. sweep.h includes this file for a
 * path that multiplies with fr_halves and defines:
 *
 *   DENSE_UNROLL(height)         the UNROLL of sum_dense_columns, greatest at height 1
 *   SPARSE_UNROLL                that of sum_coupled_columns and sum_sparse_columns
 *   add_product(sum, v, halves)  sum ^ multiply(v, c), given fr_halves[c]
 *
 * Each loop starts at column `at`, and returns the first column that it has not set.
 */

/* Narrower rows do not repay these loops' preparations. */
#define MIN_BULK_WIDTH 256

/* Sweeps with more terms are left to sum_columns, which needs no room for them on the stack. */
#define MAX_DENSE_TERMS 64

/* Rows a power of two apart, as a stripe's are, compete for one set of the cache. A line fetched
 * far ahead in each of them is evicted before its turn. So a term prefetches the line that is
 * read this many terms later: half of a set's eight ways. */
#define PREFETCH_TERMS 4

/* A term with its addresses worked out, which would otherwise take a tenth of the loop's time. */
typedef struct {
    const uint8_t *row;
    uintptr_t ahead;
    const uint8_t (*halves[FR_MAX_TARGETS])[16];
} dense_term;

/* As load, without its prefetches. */
INLINE void load_whole(vector *values, const uint8_t *from, unsigned count)
{
    UNROLLED for (unsigned v = 0; v < count; v++)
        memcpy(&values[v], from + v * VECTOR, VECTOR);
}

INLINE void resolve_terms(dense_term *terms, const fr_sweep *sweep, uint8_t *const *rows, shape s)
{
    for (uint32_t j = 0; j < sweep->shared; j++) {
        uint32_t later = j + PREFETCH_TERMS;
        terms[j].row = rows[sweep->terms[j].row];
        terms[j].ahead = (uintptr_t)rows[sweep->terms[later % sweep->shared].row] +
                         later / sweep->shared * s.vectors * VECTOR;
        UNROLLED for (unsigned t = 0; t < s.height; t++)
            terms[j].halves[t] = fr_halves[sweep->terms[j].coefficients[t]];
    }
}

/* For a sweep whose terms are all shared, as an MDS code's are. */
INLINE size_t sum_dense_columns(const fr_sweep *sweep, uint8_t *const *rows, size_t at,
                                size_t width, unsigned height, bool plain_first)
{
    const shape s = {height, plain_first, DENSE_UNROLL(height), false};
    dense_term terms[MAX_DENSE_TERMS];
    uint8_t *targets[FR_MAX_TARGETS];

    UNROLLED for (unsigned t = 0; t < height; t++)
        targets[t] = rows[sweep->targets[t]];
    resolve_terms(terms, sweep, rows, s);

    for (const dense_term *end = terms + sweep->shared; at + s.vectors * VECTOR <= width;
         at += s.vectors * VECTOR) {
        vector sums[FR_MAX_TARGETS][DENSE_UNROLL(1)], values[DENSE_UNROLL(1)];
        const dense_term *term = terms;

        UNROLLED for (unsigned t = 0; t < height; t++)
            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[t][v] = (vector){0};
        do {
            load_whole(values, term->row + at, s.vectors);
            __builtin_prefetch((const void *)(term->ahead + at));
            UNROLLED for (unsigned t = 0; t < height; t++)
                UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                    if (plain_first && t == 0)
                        sums[t][v] ^= values[v];
                    else
                        sums[t][v] = add_product(sums[t][v], values[v], term->halves[t]);
        } while (++term < end);
        UNROLLED for (unsigned t = 0; t < height; t++)
            store(targets[t] + at, sums[t], width, s);
    }
    return at;
}

/* For a sweep that sets each target to one row plus a multiple of another, as a Clay code's
 * couplings do. With so little arithmetic, looking the terms up as it goes would dominate. */
INLINE size_t sum_coupled_columns(const fr_sweep *sweep, uint8_t *const *rows, size_t at,
                                  size_t width, unsigned height)
{
    const shape s = {1, false, SPARSE_UNROLL, false};
    const uint8_t *added[FR_MAX_TARGETS], *scaled[FR_MAX_TARGETS], (*halves[FR_MAX_TARGETS])[16];
    uint8_t *targets[FR_MAX_TARGETS];

    UNROLLED for (unsigned t = 0; t < height; t++) {
        const fr_term *pair = sweep->terms + 2 * t;
        added[t] = rows[pair[0].row];
        scaled[t] = rows[pair[1].row];
        halves[t] = fr_halves[pair[1].coefficients[0]];
        targets[t] = rows[sweep->targets[t]];
    }
    for (; at + s.vectors * VECTOR <= width; at += s.vectors * VECTOR) {
        UNROLLED for (unsigned t = 0; t < height; t++) {
            vector sums[SPARSE_UNROLL], values[SPARSE_UNROLL];

            load_whole(sums, added[t] + at, s.vectors);
            load_whole(values, scaled[t] + at, s.vectors);
            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[v] = add_product(sums[v], values[v], halves[t]);
            store(targets[t] + at, sums, width, s);
        }
    }
    return at;
}

/* For any other sweep with no shared term, such as an XOR. Its targets are summed one at a time,
 * which leaves registers for more vectors of each. */
static TARGET size_t sum_sparse_columns(const fr_sweep *sweep, uint8_t *const *rows, size_t at,
                                        size_t width)
{
    const shape s = {1, false, SPARSE_UNROLL, false};

    for (; at + s.vectors * VECTOR <= width; at += s.vectors * VECTOR) {
        const fr_term *term = sweep->terms;
        for (unsigned t = 0; t < sweep->height; t++) {
            vector sums[SPARSE_UNROLL], values[SPARSE_UNROLL];

            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[v] = (vector){0};
            for (const fr_term *end = term + sweep->added[t]; term < end; term++) {
                load(values, rows[term->row] + at, width, s);
                UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                    sums[v] ^= values[v];
            }
            for (const fr_term *end = term + sweep->scaled[t]; term < end; term++) {
                load(values, rows[term->row] + at, width, s);
                UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                    sums[v] = add_product(sums[v], values[v], fr_halves[term->coefficients[0]]);
            }
            store(rows[sweep->targets[t]] + at, sums, width, s);
        }
    }
    return at;
}

/* Runs the loop that suits the sweep, if one does. */
INLINE size_t sum_bulk(const fr_sweep *sweep, uint8_t *const *rows, size_t at, size_t width,
                       unsigned height, bool plain_first)
{
    bool dense = sweep->shared <= MAX_DENSE_TERMS, coupled = true;

    if (width < MIN_BULK_WIDTH)
        return at;
    UNROLLED for (unsigned t = 0; t < height; t++) {
        dense &= sweep->added[t] == 0 && sweep->scaled[t] == 0;
        coupled &= sweep->added[t] == 1 && sweep->scaled[t] == 1;
    }
    if (sweep->shared)
        return dense ? sum_dense_columns(sweep, rows, at, width, height, plain_first) : at;
    return coupled ? sum_coupled_columns(sweep, rows, at, width, height)
                   : sum_sparse_columns(sweep, rows, at, width);
}
