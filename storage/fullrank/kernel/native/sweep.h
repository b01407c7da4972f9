/* The loops of a sweep, written once for all paths. A path's file defines these, then includes it:
 *
 *   SWEEPER         the name of its entry point
 *   TARGET          the attribute that enables its instructions
 *   UNROLL          how many vectors of each target to sum at once
 *   vector          a type that ^ works on
 *   multiply(v, c)  each byte of v times the coefficient c
 *
 * A path with masked loads also defines HAS_PARTIAL_ACCESS, load_part and store_part. One
 * with a three-way XOR defines HAS_XOR3 and xor3. One that gains from the loops of bulk.h defines
 * HAS_BULK_LOOPS, and what that file lists.
 *
 * No path uses streaming stores, because every row is hashed and sent right after it is made.
 */

/* The loops over targets and vectors must unroll fully, or the sums would live in memory. */
#define INLINE static inline __attribute__((always_inline)) TARGET
#ifdef __clang__
/* A plain "unroll" would act before inlining, while the counts are still unknown. */
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 8")
#endif

#define VECTOR sizeof(vector)

/* Rows are prefetched this far ahead. Asking for every other line gains as much as asking for
 * all, and costs less when the rows are in the cache already. */
#define PREFETCH_AHEAD 256
#define PREFETCH_EVERY (2 * FR_LINE)

#ifndef HAS_PARTIAL_ACCESS
INLINE vector load_part(const uint8_t *from, size_t bytes)
{
    vector value = {0};
    memcpy(&value, from, bytes);
    return value;
}

INLINE void store_part(uint8_t *to, vector value, size_t bytes)
{
    memcpy(to, &value, bytes);
}
#endif

/* What the compiler specialises the loops for. */
typedef struct {
    unsigned height;
    bool plain_first;
    unsigned vectors; /* of each row */
    bool partial;     /* there is one vector, and the row is shorter than it */
} shape;

INLINE void load(vector *values, const uint8_t *from, size_t width, shape s)
{
    UNROLLED for (unsigned v = 0; v < s.vectors; v++) {
        vector value;
        if (s.partial)
            value = load_part(from, width);
        else
            memcpy(&value, from + v * VECTOR, VECTOR);
        values[v] = value;
        /* The address may be past the row: that is safe to prefetch, but not to point at. */
        if (s.vectors * VECTOR >= FR_LINE && v * VECTOR % PREFETCH_EVERY == 0)
            __builtin_prefetch((const void *)((uintptr_t)from + v * VECTOR + PREFETCH_AHEAD));
    }
}

INLINE void store(uint8_t *to, const vector *values, size_t width, shape s)
{
    UNROLLED for (unsigned v = 0; v < s.vectors; v++) {
        vector value = values[v];
        if (s.partial)
            store_part(to, value, width);
        else
            memcpy(to + v * VECTOR, &value, VECTOR);
    }
}

INLINE vector share(vector value, const fr_term *term, unsigned target, shape s)
{
    return s.plain_first && target == 0 ? value : multiply(value, term->coefficients[target]);
}

/* Sets s.vectors vectors of every target, from column `at` on. */
INLINE void sum_columns(const fr_sweep *sweep, uint8_t *const *rows, size_t at, size_t width,
                        shape s)
{
    vector sums[FR_MAX_TARGETS][UNROLL], values[UNROLL];
    const fr_term *term = sweep->terms;

    UNROLLED for (unsigned t = 0; t < s.height; t++)
        UNROLLED for (unsigned v = 0; v < s.vectors; v++)
            sums[t][v] = (vector){0};

#ifdef HAS_XOR3
    for (const fr_term *end = term + (sweep->shared & ~1u); term < end; term += 2) {
        vector others[UNROLL];
        load(values, rows[term[0].row] + at, width, s);
        load(others, rows[term[1].row] + at, width, s);
        UNROLLED for (unsigned t = 0; t < s.height; t++)
            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[t][v] = xor3(sums[t][v], share(values[v], term, t, s),
                                  share(others[v], term + 1, t, s));
    }
#endif
    for (; term < sweep->terms + sweep->shared; term++) {
        load(values, rows[term->row] + at, width, s);
        UNROLLED for (unsigned t = 0; t < s.height; t++)
            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[t][v] ^= share(values[v], term, t, s);
    }

    UNROLLED for (unsigned t = 0; t < s.height; t++) {
        for (const fr_term *end = term + sweep->added[t]; term < end; term++) {
            load(values, rows[term->row] + at, width, s);
            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[t][v] ^= values[v];
        }
        for (const fr_term *end = term + sweep->scaled[t]; term < end; term++) {
            load(values, rows[term->row] + at, width, s);
            UNROLLED for (unsigned v = 0; v < s.vectors; v++)
                sums[t][v] ^= multiply(values[v], term->coefficients[0]);
        }
        store(rows[sweep->targets[t]] + at, sums[t], width, s);
    }
}

#ifdef HAS_BULK_LOOPS
#include "bulk.h"
#endif

INLINE void sum_rows(const fr_sweep *sweep, uint8_t *const *rows, size_t width, unsigned height,
                     bool plain_first)
{
    const shape part = {height, plain_first, 1, true};
    const shape one = {height, plain_first, 1, false};
    const shape many = {height, plain_first, UNROLL, false};

    if (width < VECTOR) {
        sum_columns(sweep, rows, 0, width, part);
        return;
    }
    /* No target is a source, so summing a column twice is harmless. That lets whole vectors
     * cover both the columns before the first aligned one and the ragged end. */
    size_t at = -(uintptr_t)rows[sweep->shared ? sweep->terms[0].row : sweep->targets[0]] % VECTOR;
    if (at)
        sum_columns(sweep, rows, 0, width, one);
#ifdef HAS_BULK_LOOPS
    at = sum_bulk(sweep, rows, at, width, height, plain_first);
#endif
    for (; at + UNROLL * VECTOR <= width; at += UNROLL * VECTOR)
        sum_columns(sweep, rows, at, width, many);
    for (; at < width; at += VECTOR)
        sum_columns(sweep, rows, at + VECTOR <= width ? at : width - VECTOR, width, one);
}

INLINE void sum_rows_of_height(const fr_sweep *sweep, uint8_t *const *rows, size_t width,
                               unsigned height)
{
    if (height > 1 && sweep->plain_first)
        sum_rows(sweep, rows, width, height, true);
    else
        sum_rows(sweep, rows, width, height, false);
}

TARGET void SWEEPER(const fr_sweep *sweep, uint8_t *const *rows, size_t width)
{
    _Static_assert(FR_MAX_TARGETS == 4, "each height needs a case");
    switch (sweep->height) {
    case 1:
        sum_rows_of_height(sweep, rows, width, 1);
        break;
    case 2:
        sum_rows_of_height(sweep, rows, width, 2);
        break;
    case 3:
        sum_rows_of_height(sweep, rows, width, 3);
        break;
    case 4:
        sum_rows_of_height(sweep, rows, width, 4);
        break;
    }
}
