// gpurare._cpu: picks an instruction set and runs a kernel with the GIL released.
#include <nanobind/nanobind.h>

#include <cstring>
#include <stdexcept>

#include "native.hpp"

namespace nb = nanobind;

namespace {
struct Named {
  const char* name;
  const Variant* variant;
  bool runs_here;
};

const Named kVariants[] = {
#ifdef WITH_kAvx512
    {"avx512", &kAvx512,
     (__builtin_cpu_init(),
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))},
#endif
#ifdef WITH_kAvx2
    {"avx2", &kAvx2, (__builtin_cpu_init(), __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))},
#endif
#ifdef WITH_kPortable
    {"portable", &kPortable, true},
#endif
};

nb::dict instruction_sets() {
  nb::dict lanes;
  for (const Named& named : kVariants)
    if (named.runs_here) lanes[named.name] = named.variant->lanes;
  return lanes;
}

void run(const char* instruction_set, const char* name, nb::bytes launch, nb::bytes arguments) {
  for (const Named& named : kVariants) {
    if (!named.runs_here || std::strcmp(named.name, instruction_set)) continue;
    for (const CompiledKernel* kernel = named.variant->kernels; kernel->name; ++kernel) {
      if (std::strcmp(kernel->name, name)) continue;
      if (arguments.size() != 8 * kernel->words || launch.size() != 8 * named.variant->launch_words) break;
      const char *launch_words = launch.c_str(), *argument_words = arguments.c_str();
      nb::gil_scoped_release unlocked;
      return kernel->run(launch_words, argument_words);
    }
  }
  throw std::runtime_error("the compiled kernels do not match the Python code: reinstall gpurare");
}
}  // namespace

NB_MODULE(_cpu, module) {
  module.def("instruction_sets", instruction_sets, "The sets this machine can run, best first, and their lanes.");
  module.def("run", run);
  for (const Named& named : kVariants)
    if (named.runs_here) return define_native(module, named.variant->host);
  throw nb::import_error("it was built for another processor: reinstall gpurare");
}
