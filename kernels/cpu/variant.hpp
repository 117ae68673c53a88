// One build of all the kernels, for one instruction set.
#pragma once
#include <cstddef>

struct CompiledKernel {
  const char* name;  // null in the entry that ends the list
  std::size_t words;
  void (*run)(const void* launch, const void* arguments);
};

struct Variant {
  int lanes;
  std::size_t launch_words;
  const CompiledKernel* kernels;
};

extern const Variant kPortable, kAvx2, kAvx512;
