"""Assembles the CUDA source of one kernel."""

import re
from functools import cache
from importlib.resources import files

_ENTRY = """
static_assert(sizeof({name}::Kernel) == {size}, "the kernel's fields do not match those of its Python class");

extern "C" __global__ void __launch_bounds__(256, {name}::Kernel::Schedule::kTeamsPerProcessor)
gpurare_{name}(const Job<{name}::Kernel>* __restrict__ jobs, const uint64* __restrict__ job_of_team) {{
  extern __shared__ double shared[];
  const auto& job = copied(jobs[job_of_team[blockIdx.x]], shared);
  {name}::Kernel::Schedule::run(job.kernel, job.launch, shared + sizeof job / 8);
}}
"""


@cache
def _read(path: str) -> str:
    """A file with its includes written out, since CuPy's cache does not notice changed headers."""
    text = files("gpurare").joinpath("kernels", *path.split("/")).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: _read(match[1]), text, flags=re.MULTILINE)


def kernel_text(name: str) -> str:
    return "\n".join(
        _read(path) for path in ("platform/gpu.cuh", "platform/gpu_single.cuh", "common.cuh", f"methods/{name}.cuh")
    )


def cuda_source(name: str, argument_bytes: int) -> str:
    """The source of `gpurare_<name>`. Every kernel takes an array of jobs, and the index of each block's job."""
    return kernel_text(name) + _ENTRY.format(name=name, size=argument_bytes)
