// `crude` with its draws in single precision.
#include "methods/crude.cuh"

namespace crude_single {
using Kernel = crude::Estimator<SingleSampler>;
}
