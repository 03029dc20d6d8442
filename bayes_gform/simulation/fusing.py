"""Fuses each run of a program's arithmetic into one loop over the lanes, in machine code made for that run.

Values then pass from one instruction to the next inside the processor, and not through memory. The code is written
from the instructions' numbers alone, so no text from a study ever becomes code. All of it is in double precision,
since a threshold or a raw power of the calendar year would go silently wrong in single.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_gform.simulation import vector_code
from bayes_gform.simulation.assembly import Program
from bayes_gform.simulation.instructions import LANES, Op
from bayes_gform.simulation.vector_code import FLOAT, INTEGER, MachineCode, Vector, Writer, exp

Instruction = tuple[int, int, int, int, int]

# Several of the processor's vectors side by side hide the latency of a long formula, but take longer to compile.
_PARTS = 4


def _unless_missing(value: Vector, a: Vector, b: Vector) -> Vector:
    return a.is_missing(b).choose(math.nan, value)


def _past(x: Vector, knot: Vector) -> Vector:
    beyond = x - knot
    return (beyond < 0.0).choose(0.0, beyond)


def _least(a: Vector, b: Vector) -> Vector:
    return (a < b).choose(a, b)


def _one(like: Vector) -> Vector:
    return like.writer.literal(1.0)


_FORMULAS: Mapping[Op, Callable[..., Vector]] = {
    Op.ADD: lambda a, b: a + b,
    Op.SUB: lambda a, b: a - b,
    Op.MUL: lambda a, b: a * b,
    Op.DIV: lambda a, b: a / b,
    Op.FLOOR: lambda a: a.intrinsic("floor"),
    Op.LT: lambda a, b: _unless_missing((a < b).choose(1.0, 0.0), a, b),
    Op.LE: lambda a, b: _unless_missing((a <= b).choose(1.0, 0.0), a, b),
    Op.EQ: lambda a, b: _unless_missing(a.equals(b).choose(1.0, 0.0), a, b),
    Op.AND: lambda a, b: (a.equals(0.0) | b.equals(0.0)).choose(0.0, _unless_missing(_one(a), a, b)),
    Op.OR: lambda a, b: ((abs(a) > 0.0) | (abs(b) > 0.0)).choose(1.0, a.is_missing(b).choose(math.nan, 0.0)),
    Op.WHERE: lambda a, b, c: a.is_missing().choose(math.nan, a.equals(0.0).choose(c, b)),
    Op.MISSING: lambda a: a.is_missing().choose(1.0, 0.0),
    Op.EXP: lambda a: exp(a),
    Op.SQRT: lambda a: a.intrinsic("sqrt"),
    Op.ABS: lambda a: abs(a),
    Op.MIN: lambda a, b: _unless_missing(_least(a, b), a, b),
    Op.MAX: lambda a, b: _unless_missing((a > b).choose(a, b), a, b),
    Op.HINGE2: lambda a, knot: (past := _past(a, knot)) * past,
    Op.HINGE3: lambda a, knot: (past := _past(a, knot)) * past * past,
    Op.EXPIT: lambda a: _one(a) / (exp(a * -1.0) + 1.0),
    Op.SURVIVE: lambda alive, log_odds, applies: alive / (applies.equals(0.0).choose(0.0, exp(log_odds)) + 1.0),
    Op.COPY: lambda a: a,
}
_TALLIES = (Op.CHECK, Op.SUM, Op.MEAN)


@dataclass(frozen=True)
class Run:
    """All that the code for some consecutive instructions depends on.

    ``literals`` are the registers that hold 0 or 1, and ``constants`` the others that are the same in every lane: their
    values stay out of the code, so it serves any cohort. ``needed`` are read outside the run.
    """

    instructions: tuple[Instruction, ...]
    atoms: tuple[int, ...]
    literals: tuple[tuple[int, float], ...]
    constants: frozenset[int]
    needed: frozenset[int]
    sums: int
    parts: int


class _RunWriter:
    """Writes a run's arithmetic for one vector of lanes. ``tallies`` holds what that vector adds to each total."""

    def __init__(self, run: Run, part: int) -> None:
        self.run, self.writer = run, Writer(vector_code.native_width(), f"part{part}.")
        self.offset = part * self.writer.width
        self.values = {register: self.writer.literal(value) for register, value in run.literals}
        self.written: dict[int, None] = {}
        self.tallies: dict[int, Vector] = {}

    def _read(self, register: int) -> Vector:
        if register in self.run.constants:
            return self.writer.broadcast("%registers", register * LANES)
        if register not in self.values:
            self.values[register] = self.writer.load("%lanes", register * LANES + self.offset)
        return self.values[register]

    def _tally(self, op: Op, slot: int, value: Vector, weight: Vector) -> None:
        if op == Op.CHECK:
            failed = weight.is_missing() | (~weight.equals(0.0) & ~(abs(value) < math.inf))
            number = failed.choose(float(slot), math.inf)
            self.tallies[0] = _least(number, self.tallies[0]) if 0 in self.tallies else number
        elif op == Op.SUM:
            self.tallies[1 + slot] = value * weight
        else:
            place, absent = 1 + self.run.sums + 2 * slot, value.is_missing()
            self.tallies |= {place: absent.choose(0.0, value * weight), place + 1: absent.choose(0.0, weight)}

    def _compute(self, op: Op, a: int, b: int, c: int) -> Vector:
        writer = self.writer
        if op == Op.LINEAR:
            # The first of the terms is the constant.
            total = self._read(a) + writer.broadcast("%weights", b)
            for term in range(b + 1, b + c):
                total = total + writer.broadcast("%weights", term) * self._read(self.run.atoms[term])
            return total
        if op == Op.TIMED:
            return writer.broadcast("%times", a)
        if op in (Op.UNIFORM, Op.NORMAL):
            bits = vector_code.mix(
                writer.load("%lane_keys", self.offset, INTEGER) ^ writer.broadcast("%streams", c, INTEGER)
            )
            return vector_code.uniform(bits) if op == Op.UNIFORM else vector_code.normal(bits)
        return _FORMULAS[op](*map(self._read, _operands((op, 0, a, b, c), self.run.atoms)))

    def write(self) -> None:
        for op, target, a, b, c in self.run.instructions:
            if op in _TALLIES:
                self._tally(Op(op), target, self._read(a), self._read(b))
            else:
                self.values[target], self.written[target] = self._compute(Op(op), a, b, c), None
        for register in (register for register in self.written if register in self.run.needed):
            self.writer.store(self.values[register], "%lanes", register * LANES + self.offset)


def _assembly(run: Run) -> str:
    """A function of the registers, the lanes' keys, and this interval's rows of weights, times and streams.

    It leaves in ``tallied`` the first check that failed, then the sums, then each mean's total and count.
    """
    parts = [_RunWriter(run, part) for part in range(run.parts)]
    for part in parts:
        part.write()
    tail = Writer(parts[0].writer.width, "tail")
    vector, suffix, carried = tail.type(FLOAT), f"v{tail.width}f64", []
    for place in parts[0].tallies:
        name, address = f"%total{place}", tail.address("%tallied", place)
        # Summed here, and not as each part goes, which would keep several times as many totals.
        total = functools.reduce(
            _least if place == 0 else Vector.__add__,
            [part.tallies[place] for part in parts],
            Vector(parts[0].writer, FLOAT, name),
        )
        carried.append(
            f"{name} = phi {vector} [{tail.literal(0.0 if place else math.inf).name}, %entry], [{total.name}, %loop]"
        )
        if place:
            scalar = tail.assign(f"call reassoc double @llvm.vector.reduce.fadd.{suffix}(double 0.0, {total})")
        else:
            here = tail.assign(f"call nnan double @llvm.vector.reduce.fmin.{suffix}({total})")
            before = tail.assign("load double, ptr %tallied")
            scalar = tail.assign(f"call nnan double @llvm.minnum.f64(double {here}, double {before})")
        tail.lines.append(f"store double {scalar}, ptr {address}")
    body = itertools.chain(*itertools.zip_longest(*(part.writer.lines for part in parts), fillvalue=""))
    arguments = ("registers", "keys", "weights", "times", "streams", "tallied")
    return "\n".join(
        [
            f"define void @run({', '.join(f'ptr noalias %{name}' for name in arguments)}) nounwind {{",
            "entry: br label %loop",
            "loop: %lane = phi i64 [0, %entry], [%next, %loop]",
            *carried,
            "%lanes = getelementptr double, ptr %registers, i64 %lane",
            "%lane_keys = getelementptr i64, ptr %keys, i64 %lane",
            *body,
            f"%next = add i64 %lane, {tail.width * run.parts}",
            f"%is_last = icmp eq i64 %next, {LANES}",
            "br i1 %is_last, label %end, label %loop",
            "end:",
            *tail.lines,
            "ret void }",
        ]
    )


@functools.lru_cache(maxsize=1024)
def compiled(run: Run, optimise: bool = True) -> MachineCode:
    return vector_code.compile_function(_assembly(run), "run", optimise)


def _operands(instruction: Instruction, atoms: tuple[int, ...]) -> tuple[int, ...]:
    """The registers that an instruction reads. For those that the machine runs itself, perhaps one too many."""
    op, _, a, b, c = instruction
    if op in _FORMULAS:
        return (a, b, c)[: _FORMULAS[Op(op)].__code__.co_argcount]
    if op == Op.LINEAR:
        return (a, *atoms[b + 1 : b + c])
    return () if op in (Op.TIMED, Op.UNIFORM, Op.NORMAL) else (a, b)


def _inputs(run: list[Instruction], atoms: tuple[int, ...]) -> set[int]:
    """The registers that are read before they are written."""
    inputs: set[int] = set()
    for instruction in reversed(run):
        if instruction[0] not in (*_TALLIES, Op.HISTOGRAM, Op.RECORD):
            inputs.discard(instruction[1])
        inputs.update(_operands(instruction, atoms))
    return inputs


@dataclass(frozen=True)
class Fused:
    """A program's ``instructions`` and ``sections`` with each run replaced by a call of one of the ``functions``."""

    instructions: np.ndarray
    sections: np.ndarray
    functions: tuple[MachineCode, ...]


def fuse(program: Program, brief: bool) -> Fused:
    """``brief`` is for a run too short to repay optimising. A rule in Python keeps its place as its operand."""
    atoms, runs = tuple(program.atoms.tolist()), []
    listed = [
        (op, d, place if op == Op.CALL else a, b, c)
        for place, (op, d, a, b, c) in enumerate(program.instructions.tolist())
    ]
    for section, (start, stop) in enumerate(itertools.pairwise(program.sections)):
        grouped = itertools.groupby(listed[start:stop], lambda instruction: instruction[0] < Op.FUSED)
        runs += [(section, can_fuse, list(run)) for can_fuse, run in grouped]
    needed = {register for _, operands in program.callbacks.values() for register in operands}
    needed = needed.union(*(_inputs(run, atoms) for _, _, run in runs))
    literals = tuple((register, float(value)) for register, value in program.constants.items() if value in (0, 1))
    constants = frozenset(program.constants).difference(dict(literals))
    sections: list[list[Instruction]] = [[], [], []]
    functions: list[MachineCode] = []
    for section, can_fuse, run in runs:
        if can_fuse:
            parts = _PARTS if section == 2 and not brief else 1
            functions.append(
                compiled(
                    Run(tuple(run), atoms, literals, constants, frozenset(needed), program.count("sum"), parts),
                    not brief,
                )
            )
        sections[section] += [(Op.FUSED, 0, len(functions) - 1, 0, 0)] if can_fuse else run
    instructions = np.array([*itertools.chain(*sections)], dtype=np.uint32).reshape(-1, 5)
    return Fused(instructions, np.cumsum([0, *map(len, sections)]), tuple(functions))
