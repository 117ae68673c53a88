// `copula` with the parts' own normals drawn in single precision.
#include "methods/copula.cuh"

namespace copula_single {
using Kernel = copula::Estimator<SingleSampler>;
}
