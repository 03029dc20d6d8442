"""Reduces graphs over histories to graphs over one interval, with all that can be known beforehand taken out.

What depends on time alone becomes a table, what depends on the person alone an input, and the past a few states.
The first interval is lowered apart from the later ones, so neither has to test which it is. With late entry it is each
path's own first, and whatever counts from there belongs to the path and not to the time. A trial's path
starts on any row: what counts from baseline goes on from the data there, and what counts from the start begins anew.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_gform.cohort.cohort import INTERVAL
from bayes_gform.cohort.trials import first_model
from bayes_gform.formulas.decimals import whole_nodes, without_rounding
from bayes_gform.formulas.history import single_person
from bayes_gform.formulas.history_functions import RECURRENCES
from bayes_gform.formulas.nodes import (
    DECIMAL,
    ELAPSED,
    ELEMENTWISE,
    FIRST,
    FROM_START,
    HISTORY_OPS,
    OBSERVED,
    ONE,
    PREBASELINE,
    STEP,
    ZERO,
    Node,
    apply,
    combine,
    const,
    lag,
    rebuild,
    rewritten,
    variables,
    walk,
    where,
)
from bayes_gform.formulas.recursion import opened
from bayes_gform.regimes.regime_graph import RegimeGraph, observed
from bayes_gform.regimes.rules import unrolled
from bayes_gform.runtime.errors import SimulationError, StudyError

_DATA_OPS = {*ELEMENTWISE, "recursion", "itself", "const", "var", "step", "first", "by_step"}
_MOST_EXPANDED = 64
_LEAST_SHARED = 3
_LEAST_IN_A_PERSON_SUM = 16

Expansion = dict[Node, Node]
"""A sum of atoms, each with a weight that depends on time alone."""


@dataclass(frozen=True)
class Check:
    probe: Node
    active: Node
    message: str


@dataclass
class Phase:
    """A path's first interval, or any later one. ``intervals`` are those of the grid that it can fall in."""

    is_first: bool
    intervals: np.ndarray
    lowered: dict[Node, Node | None] = field(default_factory=dict)
    checks: dict[Check, None] = field(default_factory=dict)

    def needed_checks(self) -> list[Check]:
        """Models often share a guard. Once it is checked on every path, checking it on some of them adds nothing."""
        everywhere = {check.probe: check for check in reversed(self.checks) if check.active is ONE}
        return [check for check in self.checks if everywhere.get(check.probe, check) is check]


class Lowering:
    def __init__(self, graph: RegimeGraph, times: np.ndarray) -> None:
        """``times`` are those that are reported. The models know the cohort's, which in a trial are others."""
        study, cohort = graph.problem.study, graph.problem.cohort
        self.graph, self.reported_steps = graph, len(times)
        self.has_trials = study.trials is not None
        if self.has_trials:
            times = cohort.grid[: cohort.interval.max() + 1]
        self.steps = len(times)
        self.clock = single_person(cohort.time_name, times).with_columns({INTERVAL: np.arange(float(self.steps))})
        self.enters_late = cohort.enters_late
        self.earlier_rows = -int(cohort.history.step.min())
        self.has_past = self.earlier_rows > 0
        self.first, self.later = (
            Phase(True, np.arange(self.steps if self.enters_late or self.has_trials else 1)),
            Phase(False, np.arange(1, self.steps)),
        )
        self.states: dict[Node, None] = {}
        self._kinds: dict[Node, str] = {}
        self._recurred: dict[tuple[Node, int], Node] = {}
        self._binary = {model.name for model in graph.problem.study.models if model.is_binary_covariate}
        self._known_at_start = {model.name for model in study.models if model.starts_observed} - set(graph.rules)
        self._known_at_start |= {model.name for model in study.models[: first_model(study)] if model.is_covariate}

    def state_updates(self) -> dict[Node, tuple[Node, Node]]:
        """Each state's next value, after the first interval and after a later one. Lowering one may reveal more."""
        updates: dict[Node, tuple[Node, Node]] = {}
        while pending := [source for source in self.states if source not in updates]:
            updates |= {source: (self.lower(source, self.first), self.lower(source, self.later)) for source in pending}
        return updates

    def lower(self, node: Node, phase: Phase) -> Node:
        if node not in phase.lowered:
            phase.lowered[node] = None
            phase.lowered[node] = self._lower(node, phase)
        if (lowered := phase.lowered[node]) is None:
            raise StudyError(
                f"These depend on one another within an interval: {', '.join(map(str, variables(node)))}. Lag one."
            )
        return lowered

    def _kind(self, node: Node) -> str:
        """What a node depends on: nothing ("const"), the time, the person, or the path."""
        if node not in self._kinds:
            for each in walk([node], lambda each: () if each in self._kinds else each.args):
                self._kinds.setdefault(each, self._classify(each))
        return self._kinds[node]

    def _classify(self, node: Node) -> str:
        if node in self._kinds:
            return self._kinds[node]
        if node.op == "var":
            return (
                "time"
                if node.value in self.clock.columns
                else "path"
                if node.value in self.graph.definitions
                else "person"
            )
        if self.has_trials and _counts_from_start(node):
            return "path"
        if node.op in ("const", "step", "first", "by_step", "elapsed", "start"):
            return "const" if node.op == "const" else "path" if self.enters_late else "time"
        kinds = {self._kinds[arg] for arg in node.args} - {"const"}
        if node.op in ELEMENTWISE:
            return kinds.pop() if len(kinds) == 1 else "path"
        reads_past = self.has_past and (node.op == "lag" or node.value == PREBASELINE)
        if node.op in HISTORY_OPS and kinds <= {"time"} and not (reads_past or self.enters_late):
            return "time"
        if node.op == "baseline" and _is_in_data(node):
            drawn = set(variables(node)) & set(self.graph.definitions)
            return "person" if node.value == OBSERVED or drawn <= self._known_at_start else "path"
        return "path"

    def _lower(self, node: Node, phase: Phase) -> Node:
        kind, op, args = self._kind(node), node.op, node.args
        if kind == "time":
            return self._timed(node, phase)
        if kind != "path":
            return node if kind == "const" else observed(node)
        if node in self.graph.in_transforms:
            return self.lower(self.graph.in_transforms[node], phase)
        if op == "var":
            return self.lower(self.graph.definitions[node.value], phase)
        if op in ("first", "step") and self.has_trials and phase.is_first:
            return observed(node)
        if op in ("first", "start"):
            return const(phase.is_first)
        if op in ("step", "elapsed"):
            return ZERO if phase.is_first else self._state(node) + 1
        if op == "by_step":
            return self.lower(combine("add", [where(STEP.equals(at), x, 0) for at, x in enumerate(node.value)]), phase)
        if op == "lag" and phase.is_first:
            return self._lag_in_trial(node) if self.has_trials else self._lag_at_baseline(node)
        if op in ("lag", "previous"):
            return ZERO if phase.is_first else self._state(args[0])
        if op == "recursion":
            return self.lower(opened(node), phase)
        if op.startswith(DECIMAL) and node in whole_nodes(node, self._binary):
            return self.lower(without_rounding(node), phase)
        if op in HISTORY_OPS:
            return self.lower(unrolled(node, args), phase)
        if op == "where" and (condition := self.lower(args[0], phase)).op == "const":
            # The branch not taken is never lowered, which is how a regime leaves unneeded draws out.
            return self.lower(where(condition, *args[1:]), phase)
        if op in ("checked", "over_survival") and self.lower(args[2], phase) is ZERO:
            return self.lower(args[0], phase)
        lowered = [self.lower(arg, phase) for arg in args]
        if op == "checked":
            return self._checked(node.value, phase, *lowered)
        return self._linear(node.value, lowered) if op == "predictor" else _rebuilt(node, lowered)

    def _lag_at_baseline(self, node: Node) -> Node:
        if self.has_past and _is_in_data(node):
            return self._earlier(node, 0)
        return self.lower(node.args[1], self.first)

    def _lag_in_trial(self, node: Node) -> Node:
        """At a start after baseline the past is all in the data. At baseline, a fill may be a simulated first value."""
        if any(map(_counts_from_start, walk([node]))):
            return self.lower(_before_start(node, 0), self.first)
        at_baseline = self._lag_at_baseline(node)
        if not _is_in_data(node):
            return at_baseline
        first_values = [node.args[1], *(part for part in walk([node]) if part.op == "baseline")]
        if all(self._kind(part) != "path" for part in first_values):
            return observed(node)
        return where(observed(FIRST), at_baseline, observed(node))

    def _earlier(self, node: Node, rows: int) -> Node:
        """A graph so many rows before baseline: from the data, except for first values that are simulated."""
        if node.op == "lag":
            fill = self._earlier(node.args[1], rows) if rows else self.lower(node.args[1], self.first)
            return where(observed(_lagged(ONE, rows + 1)), self._earlier(node.args[0], rows + 1), fill)
        if node.op == "baseline":
            return self.lower(node, self.first)
        uses_first_values = any(each.op == "baseline" for each in walk([node]))
        if node.op in ELEMENTWISE and uses_first_values:
            return _rebuilt(node, [self._earlier(arg, rows) for arg in node.args])
        if node.op == "recursion" and uses_first_values:
            # From the earliest row on, so that each finds the one before it done.
            for back in range(self.earlier_rows, rows - 1, -1):
                if (node, back) not in self._recurred:
                    self._recurred[node, back] = self._earlier(opened(node), back)
            return self._recurred.get((node, rows), ZERO)
        if node.value == PREBASELINE and uses_first_values:
            value = ZERO
            for back in range(self.earlier_rows, rows - 1, -1):
                is_first, arguments = ~observed(_lagged(ONE, back + 1)), [self._earlier(arg, back) for arg in node.args]
                step = rewritten(RECURRENCES[node.op].step(value, is_first, arguments), lambda n: _rebuilt(n, n.args))
                value = where(observed(_lagged(ONE, back)), step, 0)
            return value
        return node if node.op == "const" else observed(_lagged(node, rows))

    def _timed(self, node: Node, phase: Phase) -> Node:
        values = self.clock.value(node)[phase.intervals if self.steps > 1 else [0]]
        return const(values[0]) if np.all(values == values[0]) else Node("timed", value=node)

    def _state(self, source: Node) -> Node:
        definition = self.graph.definitions.get(source.value, source) if source.op == "var" else source
        while definition.op == "checked":
            definition = definition.args[0]
        if definition.op == "const":
            return definition
        if self._kind(source) == "person":
            return observed(source)
        self.states[source] = None
        return Node("state", value=source)

    def _checked(self, message: str, phase: Phase, value: Node, probe: Node, active: Node) -> Node:
        if probe.op != "const" or not np.isfinite(probe.value):
            if probe.op == "const" and active is ONE and (phase.is_first or self.steps > 1):
                raise SimulationError(
                    f"{message}."
                    if self.graph.strategy.name in message
                    else f"{message}, under the regime '{self.graph.strategy.name}'."
                )
            phase.checks[Check(probe, active, message)] = None
        return value

    def _linear(self, key: str, columns: list[Node]) -> Node:
        """A linear predictor as a sum over atoms, with the coefficients and all functions of time folded into weights.

        So a spline costs one term for each knot, an interaction with time costs nothing, and a model for each time
        point costs no more than a pooled one. Baseline terms are summed once for each path.
        """
        uses: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
        expansions: dict[Node, Expansion] = {}
        for index, column in enumerate(columns):
            for atom, weight in _expand(column, expansions).items():
                if weight is not ZERO:
                    uses[atom].append((index, weight))
        return _summed(key, uses)


def _summed(key: str, uses: dict[Node, list[tuple[int, Node]]]) -> Node:
    """A factor that many atoms share, as a stratum's do, multiplies their sum once.

    Many of a person's own values are summed from a sparse matrix, in which a level is one entry.
    """
    factored = _shared_factor_first([atom for atom in uses if atom.op == "mul"])
    shared = Counter(factor for atom, (factor, _) in factored.items() if not is_static(atom))
    products = []
    for factor in (factor for factor, count in shared.items() if count >= _LEAST_SHARED):
        cofactors: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
        for atom, (first, second) in factored.items():
            if first is factor:
                cofactors[second] += uses.pop(atom)
        products.append(factor * _summed(key, cofactors))
    fixed = [atom for atom in uses if is_static(atom) and all(weight.op == "const" for _, weight in uses[atom])]
    varying = [atom for atom in uses if atom not in fixed]
    inputs = [atom for atom in fixed if atom.op == "input"]
    node = ZERO
    if len(inputs) >= _LEAST_IN_A_PERSON_SUM:
        node = Node("person_sum", value=(key, tuple((atom.value, tuple(uses[atom])) for atom in inputs)))
        fixed = [atom for atom in fixed if atom.op != "input"]
    for atoms in (fixed, varying):
        if atoms:
            node = Node("linear", (node, *atoms), (key, tuple(tuple(uses[atom]) for atom in atoms)))
    return sum(products, node)


def _shared_factor_first(products: list[Node]) -> dict[Node, tuple[Node, ...]]:
    """So a treatment comes before the sites that it is multiplied by, whichever way the formula has them."""
    as_second = Counter(product.args[1] for product in products if product.args[0].op == "input")
    return {
        product: product.args[::-1] if as_second[product.args[1]] >= _LEAST_IN_A_PERSON_SUM else product.args
        for product in products
    }


def _rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The machine has no decimal arithmetic: it does the plain operation, and then rounds the result off."""
    if not node.op.startswith(DECIMAL):
        return rebuild(node, args)
    x = apply(op := node.op.removeprefix(DECIMAL), *args)
    size = apply("max", *(apply("abs", arg) for arg in args)) if op in ("add", "sub") else apply("abs", x)
    return apply("round_off", x, where(x.equals(args[0]) | x.equals(args[1]), 0, size))


def _counts_from_start(node: Node) -> bool:
    return node.op in ("elapsed", "start") or (node.op in HISTORY_OPS and node.value == FROM_START)


def _before_start(node: Node, rows: int) -> Node:
    """A graph so many rows before a trial's start, with no lag left around anything that counts from that start."""
    if node.op == "const":
        return node
    if not any(map(_counts_from_start, walk([node]))):
        return _lagged(node, rows)
    if node.op == "lag":
        has_row = _lagged(ONE, rows + 1)
        return where(has_row, _before_start(node.args[0], rows + 1), _before_start(node.args[1], rows))
    if rows == 0 or (node.op == "baseline" and node.value == FROM_START):
        return node
    if node.op in ELEMENTWISE:
        return rebuild(node, [_before_start(arg, rows) for arg in node.args])
    if _counts_from_start(node):
        return const(-rows) if node is ELAPSED else ZERO
    raise StudyError(
        "With [trials], the time, baseline() and the sums in a regime or a measure count from a trial's start, so they "
        "cannot go inside a function of what came before it. Define that variable under [derived]."
    )


def _lagged(node: Node, rows: int) -> Node:
    for _ in range(rows):
        node = lag(node)
    return node


def _is_in_data(node: Node) -> bool:
    ops = _DATA_OPS | HISTORY_OPS
    return all(each.op in ops and (each.op != "var" or isinstance(each.value, str)) for each in walk([node]))


def varies_itself(node: Node) -> bool:
    """Whether a lowered node changes from one interval to the next even if its arguments do not."""
    if node.op == "linear":
        return any(weight.op != "const" for uses in node.value[1] for _, weight in uses)
    return node.op not in (*ELEMENTWISE, "const", "input", "person_sum", "weight", "lattice")


def is_static(node: Node) -> bool:
    return not any(map(varies_itself, walk([node])))


def _expand(node: Node, known: dict[Node, Expansion]) -> Expansion:
    if node not in known:
        known[node] = _expansion(node, known)
    return known[node]


def _expansion(node: Node, known: dict[Node, Expansion]) -> Expansion:
    if node.op in ("const", "timed"):
        return {ONE: node if node.op == "const" else node.value}
    if node.op not in ("add", "sub", "mul"):
        return {node: ONE}
    left, right = (_expand(arg, known) for arg in node.args)
    if node.op != "mul":
        return left | {atom: apply(node.op, left.get(atom, ZERO), weight) for atom, weight in right.items()}
    if len(left) * len(right) > _MOST_EXPANDED or min(len(left), len(right)) > 1:
        return {node: ONE}
    return {a * b: ZERO if ZERO in (u, v) else u * v for a, u in left.items() for b, v in right.items()}
