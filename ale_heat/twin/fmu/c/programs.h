/* The rendered programs. The kernel is there twice on x86-64: for any processor, and for those with AVX2.
   Define PLAIN_C to use no extension of any compiler. */

#if !defined(PLAIN_C) && (defined(__clang__) || __GNUC__ >= 8)
#define VECTORS
#define ALIGNED __attribute__((aligned(64)))
#else
#define ALIGNED
#endif

typedef union {
  void *array;
  int64_t number;
} Field;

typedef struct {
  void (*prepare)(const Field *);
  int64_t (*start)(const Field *, double *records, double *rows, int64_t count);
  int64_t (*advance)(const Field *, double *records, double *rows, int64_t count);
  void (*compare)(const Field *, double *records, int64_t count, double *others, int64_t stride, int64_t modes,
                  int64_t width);
} Kernel;

#define KERNEL {NAME(kernel_entry0), NAME(kernel_entry1), NAME(kernel_entry2), NAME(kernel_entry3)}

#ifdef VECTORS
#define WIDTH 2
#else
#define WIDTH 1
#endif
#define NAME(name) name
#include "lanes.h"
#include "kernel.h"
#include "timeline.h"
static const Kernel NARROW_KERNEL = KERNEL;

#if defined(VECTORS) && defined(__x86_64__)

#include <cpuid.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#pragma clang fp contract(fast)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#pragma GCC optimize("fp-contract=fast")
#endif
#undef WIDTH
#undef NAME
#define WIDTH 4
#define NAME(name) wide_##name
#include "lanes.h"
#include "kernel.h"
static const Kernel WIDE_KERNEL = KERNEL;
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

static const Kernel *fastest_kernel(void) {
  const unsigned wanted = bit_FMA | bit_AVX | bit_OSXSAVE, wide_registers = 6;
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & wanted) != wanted) return &NARROW_KERNEL;
  __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  if ((a & wide_registers) != wide_registers) return &NARROW_KERNEL;
  return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2) ? &WIDE_KERNEL : &NARROW_KERNEL;
}

#else

static const Kernel *fastest_kernel(void) { return &NARROW_KERNEL; }

#endif
