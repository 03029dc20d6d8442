"""Fuses each run of a program's arithmetic into one loop over the lanes, in machine code made for that run.

Values then pass from one instruction to the next inside the processor, and not through memory. The code is written
from the instructions' numbers alone, so no text from a study ever becomes code. All of it is in double precision,
since a threshold or a raw power of the calendar year would go silently wrong in single.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_gform.estimators.g_formula.compiler import vector_code
from bayes_gform.estimators.g_formula.compiler.assembly import Program
from bayes_gform.estimators.g_formula.compiler.instructions import Op
from bayes_gform.estimators.g_formula.compiler.run_writers import TALLIES, Instruction, Run, RunWriter, least, operands
from bayes_gform.estimators.g_formula.compiler.vector_code import FLOAT, MachineCode, Vector, Writer

LANES_A_TURN = 16
"""Vectors side by side hide the latency of a long formula. More would be wasted on a small block, which is usual."""

# A loop is ended at about this many operations, so that it stays in the processor's cache of decoded instructions.
_LONGEST_RUN = 300
_LENGTHS = {
    Op.NORMAL: 65,
    Op.UNIFORM: 25,
    Op.EXP: 20,
    Op.EXPIT: 22,
    Op.OVER_SURVIVAL: 22,
    Op.SMOOTH_LOG: 30,
    Op.HINGE3: 4,
    Op.HINGE2: 3,
}


def _assembly(run: Run) -> str:
    """A function of the registers, the lanes' keys, and this interval's rows of weights, times and streams.

    It runs the first ``width`` lanes, and leaves in ``tallied`` the first check that failed, then the sums, then each
    mean's total and count.
    """
    parts = [RunWriter(run, part) for part in range(run.parts)]
    for part in parts:
        part.write()
    tail = Writer(parts[0].writer.width, "tail")
    vector, suffix, carried = tail.type(FLOAT), f"v{tail.width}f64", []
    for place in parts[0].tallies:
        name, address = f"%total{place}", tail.address("%tallied", place)
        # Summed here, and not as each part goes, which would keep several times as many totals.
        is_least = place == 0
        total = functools.reduce(
            least if is_least else Vector.__add__,
            [part.tallies[place] for part in parts],
            Vector(parts[0].writer, FLOAT, name),
        )
        carried.append(
            f"{name} = phi {vector} [{tail.literal(math.inf if is_least else 0.0).name}, %entry], [{total.name}, %loop]"
        )
        if not is_least:
            scalar = tail.assign(f"call reassoc double @llvm.vector.reduce.fadd.{suffix}(double 0.0, {total})")
        else:
            here = tail.assign(f"call nnan double @llvm.vector.reduce.fmin.{suffix}({total})")
            before = tail.assign("load double, ptr %tallied")
            scalar = tail.assign(f"call nnan double @llvm.minnum.f64(double {here}, double {before})")
        tail.lines.append(f"store double {scalar}, ptr {address}")
    body = itertools.chain(*itertools.zip_longest(*(part.writer.lines for part in parts), fillvalue=""))
    arguments = ("registers", "keys", "weights", "times", "streams", "tallied", "width")
    return "\n".join(
        [
            f"define void @run({', '.join(f'ptr noalias %{name}' for name in arguments)}) nounwind {{",
            "entry: %stop = load i64, ptr %width",
            "br label %loop",
            "loop: %lane = phi i64 [0, %entry], [%next, %loop]",
            *carried,
            "%lanes = getelementptr double, ptr %registers, i64 %lane",
            "%lane_keys = getelementptr i64, ptr %keys, i64 %lane",
            *body,
            f"%next = add i64 %lane, {tail.width * run.parts}",
            "%is_last = icmp sge i64 %next, %stop",
            "br i1 %is_last, label %end, label %loop",
            "end:",
            *tail.lines,
            "ret void }",
        ]
    )


@functools.lru_cache(maxsize=1024)
def compiled(run: Run, optimise: bool = True) -> MachineCode:
    return vector_code.compile_function(_assembly(run), "run", optimise)


def _inputs(run: list[Instruction], atoms: tuple[int, ...]) -> set[int]:
    """The registers that are read before they are written."""
    inputs: set[int] = set()
    for instruction in reversed(run):
        if instruction[0] not in (*TALLIES, Op.HISTOGRAM, Op.RECORD):
            inputs.discard(instruction[1])
        inputs.update(operands(instruction, atoms))
    return inputs


@dataclass(frozen=True)
class Fused:
    """A program's ``instructions`` and ``sections`` with each run replaced by a call of one of the ``functions``."""

    instructions: np.ndarray
    sections: np.ndarray
    functions: tuple[MachineCode, ...]


def _runs(instructions: list[Instruction]) -> Iterator[list[Instruction]]:
    """Runs that can be fused, and between them the machine's own instructions, one at a time."""
    run: list[Instruction] = []
    length = 0
    for instruction in instructions:
        op = Op(instruction[0])
        if run and (op > Op.FUSED or run[-1][0] > Op.FUSED or length > _LONGEST_RUN):
            yield run
            run, length = [], 0
        run.append(instruction)
        length += instruction[4] if op == Op.LINEAR else _LENGTHS.get(op, 1)
    if run:
        yield run


def fuse(program: Program, brief: bool) -> Fused:
    """``brief`` is for a run too short to repay optimising. A rule in Python keeps its place as its operand."""
    atoms = tuple(program.atoms.tolist())
    listed = [
        (op, d, place if op == Op.CALL else a, b, c)
        for place, (op, d, a, b, c) in enumerate(program.instructions.tolist())
    ]
    # One object for NaN, so that equal runs compare equal.
    special = {r: math.nan if math.isnan(value) else float(value) for r, value in program.constants.items()}
    literals = tuple((r, value) for r, value in special.items() if value in (0, 1) or not math.isfinite(value))
    constants = frozenset(program.constants).difference(dict(literals))
    always_needed = {register for _, its_operands in program.callbacks.values() for register in its_operands}
    starts = program.sections
    always_needed.update(*(_inputs(listed[start:stop], atoms) for start, stop in itertools.pairwise(starts)))
    sections: list[list[Instruction]] = [[], [], []]
    functions: list[MachineCode] = []
    for section, (place, stop) in enumerate(itertools.pairwise(starts)):
        for run in _runs(listed[place:stop]):
            place += len(run)
            if run[0][0] < Op.FUSED:
                needed = frozenset(always_needed | _inputs(listed[place:stop], atoms))
                parts = LANES_A_TURN // vector_code.native_width() if section == 2 and not brief else 1
                fused = Run(tuple(run), atoms, literals, constants, needed, program.count("sum"), parts)
                functions.append(compiled(fused, not brief))
            sections[section] += [(Op.FUSED, 0, len(functions) - 1, 0, 0)] if run[0][0] < Op.FUSED else run
    instructions = np.array([*itertools.chain(*sections)], dtype=np.uint32).reshape(-1, 5)
    return Fused(instructions, np.cumsum([0, *map(len, sections)]), tuple(functions))
