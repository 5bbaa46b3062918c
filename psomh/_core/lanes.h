/* Plain loops over numbers that have a lane for each of WIDE points. See simd_levels.h. */
#include "simd_levels.h"

#define PSOMH_LANES 8
/* Without the pragma, such a loop is unrolled first, and then stays scalar. */
#if defined(__GNUC__)
#define EACH_LANE _Pragma("GCC unroll 1") for (int l = 0; l < PSOMH_LANES; l++)
#else
#define EACH_LANE for (int l = 0; l < PSOMH_LANES; l++)
#endif

typedef double psomh_lanes[PSOMH_LANES];
