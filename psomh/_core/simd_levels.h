/* Compiles one plain loop for each instruction set of simd.h, and leaves the compiler to vectorise it.

   `name` is a function that returns nothing and is not recursive. This defines name_by_level, a
   table of its versions that `simd.level()` indexes. What it calls in its own file is compiled into
   each version, so it may be a whole Cython kernel. */
#include "simd_scalar.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define PSOMH_AT_EACH_LEVEL(name, parameters, arguments)                                             \
    static void name##_baseline parameters { name arguments; }                                       \
    __attribute__((target("avx2,fma"), flatten)) static void name##_avx2 parameters                  \
    {                                                                                                \
        name arguments;                                                                              \
    }                                                                                                \
    __attribute__((target("avx512f,avx512dq,fma"), flatten)) static void name##_avx512 parameters    \
    {                                                                                                \
        name arguments;                                                                              \
    }                                                                                                \
    static void(*const name##_by_level[3]) parameters = {name##_baseline, name##_avx2, name##_avx512};
#else
#define PSOMH_AT_EACH_LEVEL(name, parameters, arguments)       \
    static void name##_baseline parameters { name arguments; } \
    static void(*const name##_by_level[1]) parameters = {name##_baseline};
#endif
