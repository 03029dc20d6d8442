"""Turns lowered graphs into instructions for the machine."""

import functools
import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gform.estimators.g_formula.compiler.instructions import Op
from bayes_gform.estimators.g_formula.compiler.lowering import Lowering, Phase, varies_itself
from bayes_gform.estimators.g_formula.outcomes import Tally
from bayes_gform.formulas.nodes import ONE, Node, walk
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.regimes.rules import Callback

_RANDOM = ("lattice", "uniform", "normal", "gamma", "poisson", "truncated_normal")
# Each of these jumps, or leaves its domain, at some exact value.
_TESTS = ("lt", "le", "eq", "and", "or", "where", "floor", "call", "sqrt", "log", "pow")
# Square roots of these, less their whole part, spread evenly and have no rational relation to one another.
_LATTICE_ROOTS = (2, 3, 7, 13, 19, 29, 31, 43, 53, 59, 71, 73)


@dataclass(frozen=True)
class Program:
    """One regime, ready to run.

    ``sections`` bounds the instructions of the set-up, the first interval and the later ones. ``atoms`` lists the
    linear terms' registers, and ``times`` holds the functions of time by the cohort's interval.
    ``terms`` is a sparse matrix, as (interval x term, coefficient, factor), from a draw's coefficients to the weights
    of the linear terms. The coefficients are those of ``keys``, end to end. ``slots`` numbers the tallies of each kind.
    Each of the ``person_sums`` has its first linear term, and the graphs whose values it and the next ones multiply.
    """

    regime: str
    instructions: np.ndarray
    sections: tuple[int, ...]
    atoms: np.ndarray
    times: np.ndarray
    streams: np.ndarray
    strides: np.ndarray
    kept_index: np.ndarray
    registers: int
    constants: Mapping[int, float]
    inputs: tuple[Node, ...]
    person_sums: tuple[tuple[int, tuple[Node, ...]], ...]
    keys: tuple[str, ...]
    terms: tuple[np.ndarray, np.ndarray, np.ndarray]
    slots: Mapping[Tally, int]
    checks: tuple[str, ...]
    callbacks: Mapping[int, tuple[Callback, list[int]]]

    @property
    def cost(self) -> int:
        """Roughly the arithmetic for one path in one interval, in instructions."""
        later = self.instructions[self.sections[2] :]
        return len(later) + int(later[later[:, 0] == Op.LINEAR, 4].sum()) // 3

    def count(self, kind: str) -> int:
        return sum(tally.kind == kind for tally in self.slots)


def assemble(
    graph: RegimeGraph, tallies: Sequence[Tally], times: np.ndarray, kept: np.ndarray, widths: Mapping[str, int]
) -> Program:
    """``kept`` lists the intervals at which means are taken, and ``widths`` counts each predictor's coefficients."""
    return _Assembler(Lowering(graph, times), list(dict.fromkeys(tallies)), widths).program(kept)


def _compared(nodes: Sequence[Node], updates: Mapping[Node, tuple[Node, Node]]) -> set[Node]:
    """The nodes whose last bit could decide a tie, now or in a later interval. A linear predictor has no ties."""

    def sources(node: Node) -> Sequence[Node]:
        return updates[node.value] if node.op == "state" else () if node.op in ("linear", "missing") else node.args

    tested = (arg for node in nodes if node.op in _TESTS for arg in node.args[: 1 if node.op == "where" else None])
    return set(walk(tested, sources))


class _Assembler:
    def __init__(self, lowering: Lowering, tallies: list[Tally], widths: Mapping[str, int]) -> None:
        self.lowering, self.widths = lowering, widths
        self._by_interval = functools.cache(lowering.clock.value)
        counts: Counter[str] = Counter()
        self.slots = {}
        for tally in tallies:
            self.slots[tally] = counts[tally.kind]
            counts[tally.kind] += 1
        self.instructions: list[tuple[int, int, int, int, int]] = []
        self.register: dict[Node, int] = {}
        self.registers, self.free = 0, list[int]()
        self.constants: dict[int, float] = {}
        self.numbers: dict[str, dict[object, int]] = defaultdict(dict)
        self.atoms: list[int] = []
        self.person_sums: list[tuple[int, tuple[Node, ...]]] = []
        self.compared: set[Node] = set()
        self.offsets: dict[str, int] = {}
        self.terms: list[tuple[np.ndarray, int, int, np.ndarray]] = []
        self.callbacks: dict[int, tuple[Callback, list[int]]] = {}

    def program(self, kept: np.ndarray) -> Program:
        lowering = self.lowering
        phases = [lowering.first, lowering.later]
        for phase in phases:
            # In model order, so that a check on an earlier model fires before the checks that it spoils.
            for model in lowering.graph.problem.study.models:
                lowering.lower(Node("var", value=model.name), phase)
        outputs = [self._outputs(phase) for phase in phases]
        updates = lowering.state_updates()
        # The later intervals number the checks, since the first skips the models whose first value is observed.
        for index, phase in reversed(list(enumerate(phases))):
            outputs[index] += [
                (Op.CHECK, self._number("check", c.message), (c.probe, c.active)) for c in phase.needed_checks()
            ]
        roots = [
            [*(n for _, _, nodes in outputs[index] for n in nodes), *(u[index] for u in updates.values())]
            for index in (0, 1)
        ]
        everything = list(walk([ONE, *roots[0], *roots[1]]))
        self.compared = _compared(everything, updates)
        static: dict[Node, None] = {}
        for node in everything:
            if not varies_itself(node) and all(arg in static for arg in node.args):
                static[node] = None
        # Loads come first, which leaves the arithmetic in one run to fuse.
        for node in [*(Node("state", value=source) for source in updates), *sorted(static, key=lambda n: bool(n.args))]:
            self.register[node] = self._allocate()
            if node in static:
                self._emit(node, lowering.first.intervals)
        sections = [0, len(self.instructions)]
        for index, used_in in enumerate(phase.intervals for phase in phases):
            self._section(
                outputs[index], {Node("state", value=source): each[index] for source, each in updates.items()}, used_in
            )
            sections.append(len(self.instructions))
        return self._finish(sections, kept)

    def _outputs(self, phase: Phase) -> list[tuple[Op, int, tuple[Node, ...]]]:
        outputs: list[tuple[Op, int, tuple[Node, ...]]] = []
        for tally, slot in self.slots.items():
            value = (tally.value - tally.centre) * (1 / tally.scale)
            outputs.append(
                (
                    Op[tally.kind.upper()],
                    slot,
                    (self.lowering.lower(value, phase), self.lowering.lower(tally.weight, phase)),
                )
            )
        return outputs

    def _section(
        self, outputs: list[tuple[Op, int, tuple[Node, ...]]], updates: dict[Node, Node], used_in: np.ndarray
    ) -> None:
        """Each output follows its inputs at once, and a register is reused after its last reader."""
        lasting = set(self.register)
        updates = {state: new for state, new in updates.items() if new is not state}
        # States are replaced all at once, so one that is read by another's update is first copied aside.
        updates = {state: Node("copy", (new,)) if new.op == "state" else new for state, new in updates.items()}
        roots = [*(node for _, _, nodes in outputs for node in nodes), *updates.values()]
        nodes = [node for node in walk(roots, lambda node: () if node in lasting else node.args) if node not in lasting]
        place = {node: index for index, node in enumerate(nodes)}
        readers = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        ready = defaultdict(list)
        for output in outputs:
            ready[max(place.get(node, -1) for node in output[2])].append(output)

        def release(used: Sequence[Node]) -> None:
            for node in used:
                readers[node] -= 1
                if not readers[node] and node not in lasting:
                    self.free.append(self.register.pop(node))

        for index in range(-1, len(nodes)):
            if index >= 0:
                self.register[nodes[index]] = self._allocate()
                self._emit(nodes[index], used_in)
                release(nodes[index].args)
            for op, slot, used in ready[index]:
                self.instructions.append((op, slot, self.register[used[0]], self.register[used[1]], 0))
                release(used)
        for state, new in updates.items():
            self.instructions.append((Op.COPY, self.register[state], self.register[new], 0, 0))
            release([new])

    def _allocate(self) -> int:
        if self.free:
            return self.free.pop()
        self.registers += 1
        return self.registers - 1

    def _number(self, kind: str, item: object) -> int:
        return self.numbers[kind].setdefault(item, len(self.numbers[kind]))

    def _emit(self, node: Node, used_in: np.ndarray) -> None:
        target, operands = self.register[node], [self.register[arg] for arg in node.args]
        if node.op == "const":
            self.constants[target] = node.value
            return
        if node.op == "call":
            self.callbacks[len(self.instructions)], operands = (node.value, operands), []
        elif node.op == "linear":
            operands = [operands[0], *self._linear_terms(node, used_in)]
        elif node.op == "person_sum":
            operands = [self._person_sum(node, used_in)]
        elif node.op in ("input", "timed"):
            operands = [self._number(node.op, node.value)]
        elif node.op in _RANDOM:
            operands = [*[*operands, 0, 0][:2], self._number("stream", node.value)]
        a, b, c = [*operands, 0, 0, 0][:3]
        op = Op.SMOOTH_LOG if node.op == "log" and node not in self.compared else Op[node.op.upper()]
        self.instructions.append((op, target, a, b, c))

    def _linear_terms(self, node: Node, used_in: np.ndarray) -> tuple[int, int]:
        key, uses = node.value
        start = len(self.atoms)
        self.atoms.append(0)
        for atom, its_uses in zip(node.args[1:], uses, strict=True):
            if atom is not ONE:
                self.atoms.append(self.register[atom])
            self._weigh(start if atom is ONE else len(self.atoms) - 1, key, its_uses, used_in)
        return start, len(self.atoms) - start

    def _person_sum(self, node: Node, used_in: np.ndarray) -> int:
        key, summands = node.value
        self.person_sums.append((len(self.atoms), tuple(graph for graph, _ in summands)))
        for _, its_uses in summands:
            # These terms read no register.
            self.atoms.append(0)
            self._weigh(len(self.atoms) - 1, key, its_uses, used_in)
        return len(self.person_sums) - 1

    def _weigh(self, term: int, key: str, uses: Sequence[tuple[int, Node]], used_in: np.ndarray) -> None:
        """A term's weight is the sum of some of a predictor's coefficients, each times a function of time."""
        offset = self.offsets.setdefault(key, sum(self.widths[each] for each in self.offsets))
        for column, weight in uses:
            factors = self._by_interval(weight)[used_in]
            self.terms.append((used_in[factors != 0], term, offset + column, factors[factors != 0]))

    def _finish(self, sections: list[int], kept: np.ndarray) -> Program:
        lowering, steps = self.lowering, self.lowering.steps
        streams = [str(stream) for stream in self.numbers["stream"]]
        absorbing = [model.name for model in lowering.graph.problem.study.models if model.absorbing]
        roots = {
            f"model {name} lattice ": _LATTICE_ROOTS[index % len(_LATTICE_ROOTS)]
            for index, name in enumerate(absorbing)
        }
        kept_index = np.full(lowering.reported_steps, -1)
        kept_index[kept] = np.arange(len(kept))
        arrays = (
            np.array(self.instructions, dtype=np.uint32).reshape(-1, 5),
            tuple(sections),
            np.array(self.atoms, dtype=np.uint64),
            lowering.clock.matrix(list(self.numbers["timed"]), np.arange(steps)).T.copy(),  # type: ignore[arg-type]
            np.array([int.from_bytes(hashlib.sha256(each.encode()).digest()[:8]) for each in streams], dtype=np.uint64),
            np.array([math.isqrt(roots.get(each, 0) << 128) % 2**64 for each in streams], dtype=np.uint64),
            kept_index,
        )
        entries = [
            (at * len(self.atoms) + term, np.full(len(at), column), factors) for at, term, column, factors in self.terms
        ]
        places, columns, factors = (
            np.concatenate(part) for part in zip((np.zeros(0, int),) * 3, *entries, strict=True)
        )
        return Program(
            lowering.graph.strategy.name,
            *arrays,
            self.registers,
            self.constants,
            tuple(self.numbers["input"]),  # type: ignore[arg-type]
            tuple(self.person_sums),
            tuple(self.offsets),
            (places, columns, factors.astype(float)),
            self.slots,
            tuple(map(str, self.numbers["check"])),
            self.callbacks,
        )
