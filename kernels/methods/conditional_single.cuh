// `conditional` with its draws in single precision.
#include "methods/conditional.cuh"

namespace conditional_single {
using Kernel = conditional::Estimator<SingleSampler>;
}
