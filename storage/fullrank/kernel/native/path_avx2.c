/* AVX2: a shuffle looks up the products of each half of 32 bytes. */
#include "paths.h"

#ifdef FR_X86
#include <immintrin.h>

#define SWEEPER fr_sweep_avx2
#define TARGET __attribute__((target("avx2")))
#define UNROLL 2
#define HAS_BULK_LOOPS
/* More would not fit the sixteen registers. */
#define DENSE_UNROLL(height) ((height) <= 2 ? 3 : 2)
#define SPARSE_UNROLL 4

typedef __m256i vector;

static inline TARGET vector look_up(const uint8_t *table, vector halves)
{
    vector both_lanes = _mm256_broadcastsi128_si256(_mm_load_si128((const __m128i *)table));
    return _mm256_shuffle_epi8(both_lanes, halves & _mm256_set1_epi8(15));
}

static inline TARGET vector multiply(vector value, uint8_t coefficient)
{
    return look_up(fr_halves[coefficient][0], value) ^
           look_up(fr_halves[coefficient][1], _mm256_srli_epi16(value, 4));
}

static inline TARGET vector add_product(vector sum, vector value, const uint8_t (*halves)[16])
{
    /* The empty statements fix the order of the sum. The compiler's own order keeps more
     * products alive than there are registers. */
    sum ^= look_up(halves[0], value);
    __asm__("" : "+x"(sum));
    sum ^= look_up(halves[1], _mm256_srli_epi16(value, 4));
    __asm__("" : "+x"(sum));
    return sum;
}

#include "sweep.h"
#endif
