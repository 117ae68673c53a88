// `twist` with its draws in single precision.
#include "methods/twist.cuh"

namespace twist_single {
using Kernel = twist::Estimator<SingleSampler>;
}
