// `banded` with its draws in single precision.
#include "methods/banded.cuh"

namespace banded_single {
using Kernel = banded::Estimator<SingleBelowCut>;
}
