"""Assembles the CUDA source of one kernel."""

import re
from importlib.resources import files

_ENTRY = """
static_assert(sizeof({name}::Kernel) == {size}, "the kernel's fields do not match those of its Python class");

extern "C" __global__ void __launch_bounds__(256, {name}::Kernel::Schedule::kTeamsPerProcessor)
gpurare_{name}(const __grid_constant__ Launch launch, const __grid_constant__ {name}::Kernel kernel) {{
  extern __shared__ double shared[];
  {name}::Kernel::Schedule::run(kernel, launch, shared);
}}
"""


def _read(path: str) -> str:
    """A file with its includes written out, since CuPy's cache does not notice changed headers."""
    text = files("gpurare").joinpath("kernels", *path.split("/")).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: _read(match[1]), text, flags=re.MULTILINE)


def cuda_source(name: str, argument_bytes: int) -> str:
    """The source of `gpurare_<name>`. Every kernel takes a `Launch` and its own arguments, by value."""
    parts = [_read(path) for path in ("platform/gpu.cuh", "common.cuh", f"methods/{name}.cuh")]
    return "\n".join([*parts, _ENTRY.format(name=name, size=argument_bytes)])
