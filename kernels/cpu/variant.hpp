// One build of all the kernels and host functions, for one instruction set.
#pragma once
#include <cstddef>

struct CompiledKernel {
  const char* name;  // null in the entry that ends the list
  std::size_t words;
  void (*run)(const void* launch, const void* arguments);
};

enum class TableFunction { kLogTail, kLogDensity, kUpperQuantile };

// See host.hpp.
struct HostFunctions {
  std::size_t table_words;
  void (*of_table)(TableFunction, const void* table, const double* in, double* out, long long size);
  double (*log_sum)(const double* logs, const double* x, double tilt, long long size);
  void (*interpolate)(const double* points, const double* values, long long panels, double* rows, double* errors);
  void (*alias_table)(const double* log_masses, const double* log_proposal, long long items, int slot_bits, int bits,
                      unsigned long long* entries, double* log_weights);
};

struct Variant {
  int lanes;
  std::size_t launch_words;
  const CompiledKernel* kernels;
  HostFunctions host;
};

extern const Variant kPortable, kAvx2, kAvx512;
