/* Compiles a Cython function, and all that it calls in its own module, for each level of simd.h.

   PSOMH_AT_EACH_LEVEL(name) defines name_at(level, argument) for a function `void name(void *)`,
   which must not be recursive. Its plain loops then use the widest registers of that level. */
#if defined(__GNUC__) && defined(__x86_64__)
#define PSOMH_COPY(name, suffix, instructions) \
    __attribute__((target(instructions), flatten)) static void name##suffix(void *argument) \
    { name(argument); }
#define PSOMH_AT_EACH_LEVEL(name) \
    static void name(void *); \
    PSOMH_COPY(name, _avx2, "avx2,fma") \
    PSOMH_COPY(name, _avx512, "avx512f,avx512dq,fma") \
    static void name##_at(int level, void *argument) \
    { (level == 2 ? name##_avx512 : level == 1 ? name##_avx2 : name)(argument); }
#else
#define PSOMH_AT_EACH_LEVEL(name) \
    static void name(void *); \
    static void name##_at(int level, void *argument) { name(argument); }
#endif
