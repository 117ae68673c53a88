"""Translates a kernel's PTX to C++ for the emulator: one statement for each instruction.

    @%p1 add.s32 %r3, %r2, 8;    becomes    if (p1.pred) { r3.s32 = r2.s32 + Register{8ull}.s32; }

An instruction that is not listed here is an error, so a new compiler cannot go unnoticed.
"""

import re

# What an instruction puts in its first operand, from the others.
_FORMULAS = {
    "abs": "__builtin_fabs({0})",
    "add": "{0} + {1}",
    "and": "{0} & {1}",
    "div": "{0} / {1}",
    "fma": "fused({0}, {1}, {2})",
    "mad.lo": "{0} * {1} + {2}",
    "max": "{0} > {1} || {1} != {1} ? {0} : {1}",
    "min": "{0} < {1} || {1} != {1} ? {0} : {1}",
    "mov": "{0}",
    "mul": "{0} * {1}",
    "mul.lo": "{0} * {1}",
    "neg": "-{0}",
    "not": "~{0}",
    "or": "{0} | {1}",
    "rem": "{0} % {1}",
    "sub": "{0} - {1}",
    "xor": "{0} ^ {1}",
    "rcp": "1 / {0}",
    "rcp.approx": "rough_reciprocal({0})",
    "brev": "reversed({0})",
    "bfind.shiftamt": "{0} ? __builtin_clz({0}) : ~0u",
    "cvta.to.global": "{0}",
    "cvta.global": "{0}",
    "cvta.shared": "{0} + (uint64_t)shared",
    # In these, all operands but the first one or two have their own type.
    "selp": "{pred[2]} ? {0} : {1}",
    "shl": "{u32[1]} < 8 * sizeof {0} ? {0} << {u32[1]} : 0",
    "shr": "shifted_right({0}, {u32[1]})",
    "bfi": "inserted({0}, {1}, {u32[2]}, {u32[3]})",
    "vote.sync.ballot": "__ballot_sync({u32[1]}, {pred[0]})",
    "shfl.sync.idx": "__shfl_sync({u32[3]}, {0}, {u32[1]})",
    "shfl.sync.bfly": "__shfl_xor_sync({u32[3]}, {0}, {u32[1]})",
    "shfl.sync.up": "__shfl_up_sync({u32[3]}, {0}, {u32[1]})",
}
# With a "u" after it, a comparison is also true of NaN.
_COMPARISONS = {"eq": "{0} == {1}", "ne": "{0} < {1} || {0} > {1}", "lt": "{0} < {1}", "le": "{0} <= {1}"}
_COMPARISONS |= {"gt": "{0} > {1}", "ge": "{0} >= {1}", "nan": "{0} != {0} || {1} != {1}"}
_COMPARISONS["num"] = "{0} == {0} && {1} == {1}"
_SPECIAL = {"%tid.x": "threadIdx.x", "%ntid.x": "blockDim.x", "%ctaid.x": "blockIdx.x", "shared": "0"}
_ROUNDINGS = ("rn", "ftz")  # C++ rounds to nearest too, and no table of floats holds a subnormal number


def _operand(text, kind):
    if text in _SPECIAL:
        return _SPECIAL[text]
    if text.startswith("%"):
        return f"{text[1:]}.{kind}"
    bits = int(text[2:], 16) if text.startswith(("0d", "0f")) else int(text.rstrip("U"), 0)
    return f"Register{{{int(bits != 0) if kind == 'pred' else bits % 2**64}ull}}.{kind}"


class _As:
    """The operands as one type, for a formula to pick from."""

    def __init__(self, operands, kind):
        self._operands, self._kind = operands, kind

    def __getitem__(self, place):
        return _operand(self._operands[place], self._kind)


def _memory(opcode, place, kind, use, element=0):
    """The word at [register + offset]. Memory that the compiler knows to be constant is not watched."""
    base, _, offset = place.strip("[]").partition("+")
    size = int(kind[1:]) // 8
    start = (
        f"(uint64_t)shared + (uint32_t)({_operand(base, 'u32')}" if "shared" in opcode else f"({_operand(base, 'u64')}"
    )
    address = f"{start} + {int(offset or 0) + element * size})"
    return f"((Register*)({address if 'nc' in opcode else f'touched({address}, {size}, Use::k{use})'}))->{kind}"


def _transfer(opcode, kind, operands):
    """Loads and stores, of one register or a {list}, and atomic additions."""
    if "param" in opcode:
        return f"{_operand(operands[0], kind)} = {operands[1].strip('[]')};"
    if opcode[0] == "atom" and opcode[-1] == "add":
        word, amount = _memory(opcode, operands[1], kind, "Atomic"), _operand(operands[2], kind)
        return f"{_operand(operands[0], kind)} = ({word} += {amount}) - {amount};"
    if opcode[0] == "st":
        registers = enumerate(operands[1].strip("{}").split(","))
        return " ".join(
            f"{_memory(opcode, operands[0], kind, 'Write', k)} = {_operand(r, kind)};" for k, r in registers
        )
    registers = enumerate(operands[0].strip("{}").split(","))
    whole = kind if kind.startswith("f") else "u64"  # a narrow load fills its register
    return " ".join(f"{_operand(r, whole)} = {_memory(opcode, operands[1], kind, 'Read', k)};" for k, r in registers)


def _halves(operands):
    """`mov.b64` with {low, high} on one side."""
    target, source = operands
    if target.startswith("{"):
        low, high = (_operand(half, "b32") for half in target.strip("{}").split(","))
        return f"{low} = {_operand(source, 'b64')}; {high} = {_operand(source, 'b64')} >> 32;"
    low, high = (_operand(half, "b32") for half in source.strip("{}").split(","))
    return f"{_operand(target, 'b64')} = {low} | (uint64_t){high} << 32;"


def _statement(instruction, operands):
    if instruction in ("ret", "bar.sync", "bar.warp.sync"):
        return {"ret": "return;", "bar.sync": "__syncthreads();", "bar.warp.sync": "__syncwarp();"}[instruction]
    if instruction in ("bra", "bra.uni"):
        return f"goto {operands[0]};"
    *opcode, kind = (word for word in instruction.split(".") if word not in _ROUNDINGS)
    if opcode[0] in ("ld", "st", "atom"):
        return _transfer(opcode, kind, operands)
    if "{" in "".join(operands):
        return _halves(operands)
    target, sources = operands[0].partition("|")[0], operands[1:]  # a shuffle's second result is not used
    values, result = [_operand(source, kind) for source in sources], kind
    if opcode[0] == "setp":
        formula, result = _COMPARISONS[opcode[1].removesuffix("u")], "pred"
        formula += " || {0} != {0} || {1} != {1}" * opcode[1].endswith("u")
    elif opcode[0] == "cvt":
        formula, result = "truncated({0})" if "rzi" in opcode else "{0}", opcode[-1]
    elif opcode == ["mul", "wide"]:
        formula, result = "(uint64_t){0} * (uint64_t){1}", "u64"
    else:
        formula = "!{0}" if instruction == "not.pred" else _FORMULAS[".".join(opcode)]
    value = formula.format(*values, u32=_As(sources, "u32"), pred=_As(sources, "pred"))
    return f"{_operand(target, result)} = {value};"


def translated(ptx, counted=None):
    """Each execution of an instruction that matches `counted` adds one to the library's `executed`."""
    name, parameters, body = re.search(r"\.entry (\w+)\((.*?)\).*?^\{(.*)^\}", ptx, re.DOTALL | re.MULTILINE).groups()
    arguments = [f"uint64_t {parameter}" for parameter in re.findall(r"\.u64 .*?(\w+_param_\d)", parameters)]
    registers = sorted(set(re.findall(r"%(temp|[a-z]+\d+)\b", body)))
    lines = ['#include "ptx_names.hpp"', "uint64_t executed;", f'extern "C" void {name}({", ".join(arguments)}) {{']
    lines.append(f"Register {', '.join(registers)};")
    for line in (line.partition("//")[0].strip() for line in body.splitlines()):
        if line.endswith(":"):
            lines.append(f"{line};")
        elif line.endswith(";") and not line.startswith((".reg", ".pragma")):
            negated, guard, instruction, rest = re.fullmatch(r"(?:@(!?)%(\w+) )?([\w.]+)\s*(.*);", line).groups()
            statement = _statement(instruction, re.findall(r"\{.*?\}|[^,]+", rest.replace(" ", "")))
            statement += " ++executed;" * bool(counted and re.fullmatch(counted, instruction))
            lines.append(f"if ({negated}{guard}.pred) {{ {statement} }}" if guard else statement)
    return "\n".join([*lines, "}"])
