"""Counts from the compiled GPU code. Nothing here is a timing."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from support import nvrtc
from support.plans import KERNELS, kernel_source

from bench.timing import table
from gpurare.backends.layouts import SCRATCH_WORDS

# Threads and KB of shared memory on one multiprocessor. All have 65,536 registers.
PROCESSORS = {80: (2048, 164), 89: (1536, 100), 90: (2048, 228)}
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
        source = kernel_source(name)
        schedule = re.findall(r"using Schedule = (\w+)", source)[-1]
        if name in ("moments", "uniforms", "ancestors"):
            continue
        is_sum = schedule.endswith(("Sums", "Lines"))
        if schedule == "Factors":  # its shared memory and its loops depend on the model
            continue
        shared = 8 * (TILE_WORDS if is_sum else 0 if schedule == "Walks" else SCRATCH_WORDS + 4 * 256)
        for architecture, (threads, shared_kb) in PROCESSORS.items():
            cubin, report = nvrtc.cubin(source, architecture)
            registers = nvrtc.registers(report)
            blocks = min(65536 // (256 * -(-registers // 8) * 8), shared_kb * 1024 // (shared + 1024), threads // 256)
            loop, draws = _hot_loop(_disassembled(cubin)), 8 if name.endswith("_single") else 2 if is_sum else 1
            counts = (
                (len(loop) / draws, sum(bool(_FP64.match(i.operation)) for i in loop) / draws) if loop else ("-", "-")
            )
            yield (
                name,
                f"sm_{architecture}",
                registers,
                nvrtc.spilled_bytes(report),
                shared,
                f"{256 * blocks / threads:.0%}",
                *counts,
            )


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
    table("Static counts, for blocks of 256 threads and the shortest way round the hot loop", header, _rows())
