// Compiled once for each instruction set. Everything but VARIANT has internal linkage and needs
// no start-up code, so no instruction of one set can run on a machine that lacks it.
#include "variant.hpp"

#include <string.h>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace {
#include "platform/simd.hpp"
#include "platform/simd_math.hpp"
#include "platform/simd_single.hpp"
#include "common.cuh"
#include "all_methods.hpp"
#include "host.hpp"

template <class K> void run(const void* launch_words, const void* arguments) {
  alignas(64) double shared[kScratchWords + 4 * 1024];
  static_assert(sizeof shared >= sizeof(Sums::Tile) && sizeof shared >= sizeof(Lines::Shelves), "too little memory");
  Launch launch;
  K kernel;
  memcpy(&launch, launch_words, sizeof launch);
  memcpy(&kernel, arguments, sizeof kernel);
  K::Schedule::run(kernel, launch, shared);
}

#define ENTRY(name) {#name, sizeof(name::Kernel) / 8, run<name::Kernel>},
constexpr CompiledKernel kKernels[] = {FOR_EACH_METHOD(ENTRY){nullptr, 0, nullptr}};
}  // namespace

const Variant VARIANT = {kWarp,
                         sizeof(Launch) / 8,
                         kKernels,
                         {sizeof(LawTable) / 8, host::of_table, host::log_sum, host::interpolate, host::alias_table}};
