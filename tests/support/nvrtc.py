"""Compiles CUDA source as CuPy would, with no GPU."""

import re

from cuda.bindings import nvrtc

_CUPY_OPTIONS = ["--std=c++17", "-ftz=true", "--device-as-default-execution-space"]


def _fetched(program, kind):
    buffer = b" " * getattr(nvrtc, f"nvrtcGet{kind}Size")(program)[1]
    getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
    return buffer


def _compiled(source, kind, options):
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    try:
        options = [option.encode() for option in (*_CUPY_OPTIONS, *options)]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = _fetched(program, "ProgramLog").decode().rstrip("\0")
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(log)
        return _fetched(program, kind), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def ptx(source):
    return _compiled(source, "PTX", ["-arch=compute_80"])[0].decode().rstrip("\0")


def cubin(source, architecture):
    """The machine code, and the compiler's report on it."""
    return _compiled(source, "CUBIN", [f"-arch=sm_{architecture}", "--ptxas-options=-v"])


def spilled_bytes(report):
    spills = re.findall(r"(\d+) bytes spill", report)
    assert spills, report
    return sum(map(int, spills))


def registers(report):
    return int(re.search(r"Used (\d+) registers", report)[1])
