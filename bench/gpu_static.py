"""Counts from the compiled GPU code. Nothing here is a timing."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from emulator.counting import fp64_executed
from support import nvrtc
from support.plans import KERNELS, example_of, kernel_source
from support.reference import model_of

from bench.timing import table
from gpurare.backends.base import Range
from gpurare.backends.cpu import CpuBackend
from gpurare.backends.layouts import Machine, layouts
from gpurare.check import plan_of
from gpurare.core.plan import Schedule
from gpurare.methods import Sisr

# Threads and KB of shared memory on one multiprocessor.
PROCESSORS = {80: (2048, 164), 89: (1536, 100), 90: (2048, 228)}
_REGISTERS, _RESERVED_BYTES, _LAUNCH_BYTES = 65536, 1024, 168  # of a multiprocessor; and of shared memory for a block
_PHILOX_MULTIPLIER = re.compile(r"-0x2daee0ad|0xd2511f53")
_FP64 = re.compile(r"D(ADD|MUL|FMA|SETP|MNMX)|MUFU.R\w+64H|[FI]2[FI].*F64")


class Instruction(NamedTuple):
    address: int
    is_predicated: bool
    operation: str
    operands: str

    @property
    def target(self) -> int | None:
        found = re.search(r"0x([0-9a-f]+)\s*$", self.operands) if self.operation.startswith("BRA") else None
        return int(found[1], 16) if found else None


def _disassembled(cubin: bytes) -> list[Instruction]:
    tool = next(path for folder in sys.path for path in Path(folder).glob("nvidia/**/nvdisasm"))
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(cubin)
        text = subprocess.check_output([tool, "-c", file.name], text=True)
    for label, address in re.findall(r"^(\.L_x_\d+):\s+(?:\.L_x_\d+:\s+)*/\*([0-9a-f]+)\*/", text, re.MULTILINE):
        text = text.replace(f"`({label})", f"0x{address}")
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(@!?U?P\d\s+)?([\w.]+)([^;]*);", text)
    return [
        Instruction(int(at, 16), bool(guard or re.match(r" !?U?P\d", rest)), name, rest)
        for at, guard, name, rest in lines
    ]


def _shortest_lap(code: list[Instruction], first: int, last: int) -> list[Instruction]:
    """The fewest instructions from a loop's head round to it, which skips the rare branches."""
    place, laps = {instruction.address: k for k, instruction in enumerate(code)}, {first: [code[first]]}
    for k in range(first, last):
        instruction = code[k]
        if k not in laps:
            continue
        onward = [] if instruction.target is not None and not instruction.is_predicated else [k + 1]
        if instruction.target is not None and k < place[instruction.target] <= last:
            onward.append(place[instruction.target])
        for after in onward:
            if after not in laps or len(laps[k]) + 1 < len(laps[after]):
                laps[after] = [*laps[k], code[after]]
    return laps.get(last, [])


def _hot_loop(code: list[Instruction]) -> list[Instruction]:
    """The tightest loop whose shortest lap makes a Philox call and evaluates a polynomial."""
    place = {instruction.address: k for k, instruction in enumerate(code)}
    loops = [(place[i.target], k) for k, i in enumerate(code) if i.target is not None and i.target < i.address]
    for first, last in sorted(loops, key=lambda loop: loop[1] - loop[0]):
        lap = _shortest_lap(code, first, last)
        multiplies = sum(bool(_PHILOX_MULTIPLIER.search(i.operands)) for i in lap)
        if multiplies >= 7 and sum(i.operation.startswith(("DFMA", "FFMA")) for i in lap) >= 5:
            return lap
    return []


def _rows() -> Iterator[tuple[Any, ...]]:
    for name in KERNELS:
        if name in ("moments", "uniforms", "ancestors"):
            continue
        stratum = example_of(name)
        (layout,) = layouts([Range(stratum, 1, 0, 10**6)], Machine(128, 2**24))
        shared = 8 * layout.shared_words + _LAUNCH_BYTES + len(CpuBackend().pack(stratum.kernel).words)
        draws = 8 if stratum.kernel.is_single else 2
        for architecture, (threads, shared_kb) in PROCESSORS.items():
            cubin, report = nvrtc.cubin(kernel_source(name), architecture)
            registers, lanes = nvrtc.registers(report), layout.lanes
            by_registers = _REGISTERS // (lanes * -(-registers // 8) * 8)
            blocks = min(by_registers, shared_kb * 1024 // (shared + _RESERVED_BYTES), threads // lanes)
            counts: tuple[Any, ...] = ("-", "-")
            if stratum.kernel.schedule in (Schedule.SUMS, Schedule.LINES):
                loop = _hot_loop(_disassembled(cubin))
                counts = len(loop) / draws, sum(bool(_FP64.match(i.operation)) for i in loop) / draws
            occupancy = f"{lanes * blocks / threads:.0%}"
            yield name, f"sm_{architecture}", registers, nvrtc.spilled_bytes(report), shared, occupancy, *counts


def _steps() -> Iterator[tuple[Any, ...]]:
    """The difference between two lengths leaves out what a subgroup does once."""
    for model, threshold in (("Sum(lognorm(1), 200)", 900), ("Maximum(lomax(2.5, loc=-1), 200)", 1000)):
        counts = []
        for cv_threshold in (0.5, 0.0):
            method = Sisr(subgroup_size=128, cv_threshold=cv_threshold)
            stratum = plan_of(method, model_of(model), threshold).strata[0]
            short, long = (replace(stratum, kernel=replace(stratum.kernel, steps=steps)) for steps in (50, 150))
            counts.append(
                (fp64_executed(Range(long, 1, 0, 4)) - fp64_executed(Range(short, 1, 0, 4))) / (4 * 128 * 100)
            )
        yield f"`{model}`", *counts


def run() -> None:
    header = [
        "kernel",
        "GPU",
        "registers",
        "spilled bytes",
        "shared bytes",
        "occupancy",
        "SASS per draw",
        "FP64 per draw",
    ]
    table("Static counts, for the shortest way round the hot loop", header, _rows())
    table("FP64 instructions for a step of `sisr`", ["model", "by default", "resampling at every step"], _steps())
