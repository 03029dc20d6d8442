"""A formula's terms as named columns, with knots and levels fixed from the rows that it is fitted on."""

import ast
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_gform.formulas import flexible, splines
from bayes_gform.formulas.flexible import Argument
from bayes_gform.formulas.grammar import SITE, Factor, Product, Terms
from bayes_gform.formulas.history import History
from bayes_gform.formulas.nodes import NA, ONE, Node, combine, where
from bayes_gform.formulas.scope import Scope, coerce
from bayes_gform.formulas.syntax import number_of
from bayes_gform.formulas.value import Value
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import DataError, StudyError, first_few

_SMOOTH_KNOTS = 8


@dataclass(frozen=True)
class Column:
    label: str
    node: Node


@dataclass(frozen=True)
class Term:
    """``kind`` is intercept, plain, spline, smooth, site, curve or pair. A smooth's first column is its straight line.

    ``levels`` counts those of a site or of a category by itself, with any reference level. ``level_means`` are their
    means of the other terms, which the default prior of many levels depends on. A curve or a pair has its
    ``arguments``, and ``treatment_slopes``: its coefficients in a regression of each treatment on the other terms.
    It ``bears_on_treatment`` if those are clearly not 0, or if it is a treatment's own shape.
    """

    label: str
    kind: str
    columns: tuple[Column, ...]
    roughness: np.ndarray | None = field(default=None, compare=False)
    levels: int = 0
    level_means: np.ndarray | None = field(default=None, compare=False)
    arguments: tuple[Argument, ...] = field(default=(), compare=False)
    treatment_slopes: tuple[np.ndarray, ...] = field(default=(), compare=False)
    bears_on_treatment: bool = field(default=False, compare=False)

    @property
    def is_shape(self) -> bool:
        """Whether it is a curve or a pair of ``flexible()``, whose columns are too many to fit without their prior."""
        return bool(self.arguments)


@dataclass(frozen=True)
class Guard:
    """A value that must stay finite in the simulation, and what it means if it does not."""

    probe: Node
    message: str


INTERCEPT = Term("Intercept", "intercept", (Column("Intercept", ONE),))


def plain_term(label: str, node: Node) -> Term:
    """A term of one column, which has the same label."""
    return Term(label, "plain", (Column(label, node),))


def curve_term(argument: Argument) -> Term:
    return _shape("curve", list(argument.curve), (argument,))


def pair_term(first: Argument, second: Argument) -> Term:
    products = [first.factors[i] * second.factors[j] for i, j in flexible.pair_places(first, second)]
    return _shape("pair", products, (first, second))


def _shape(kind: str, nodes: list[Node], arguments: tuple[Argument, ...]) -> Term:
    label = f"{kind}({', '.join(argument.label for argument in arguments)})"
    columns = tuple(Column(f"{label}[{index}]", node) for index, node in enumerate(nodes, 1))
    return Term(label, kind, columns, arguments=arguments)


def distinct_codes(value: Value, observed: np.ndarray, what: str, most: int = limits.LEVELS) -> list[float]:
    """The levels that occur, with the reference level first."""
    present = np.unique(observed[~np.isnan(observed)])
    if len(present) > most:
        raise DataError(
            f"{what} has {len(present):,} levels; the limit is {most}. "
            "Is it an id or a measurement? Leave it out, or group it with cut()."
        )
    order = list(dict.fromkeys(value.labels.values())) if value.is_text else present.tolist()
    kept = set(present.tolist())
    return sorted((code for code in order if code in kept), key=lambda code: code != value.reference)


def level_guard(indicators: list[Node], message: str) -> Guard:
    return Guard(where(combine("or", indicators), 0, NA), message)


class TermBuilder:
    """Builds the terms of one formula. ``guards`` collects what the simulation must check for them."""

    def __init__(self, scope: Scope, history: History, rows: np.ndarray) -> None:
        self.scope, self.history, self.rows = scope, history, rows
        self.guards: list[Guard] = []
        self._expanded: dict[Factor, list[Column]] = {}

    def build(self, terms: Terms) -> tuple[Term, ...]:
        built = [INTERCEPT] if terms.intercept else []
        present = {frozenset(map(self._key, product)) for product in terms.products}
        spans_constant = terms.intercept
        for product in terms.products:
            if product[0].kind == "s":
                built += self._smooths(product[0], present)
            elif product[0].kind == SITE:
                sites = tuple(self._columns(product[0]))
                built.append(Term(product[0].text, "site", sites, levels=len(sites)))
            else:
                built.append(self._product(product, present, spans_constant))
                spans_constant |= len(product) == 1 and self._is_category(product[0])
            _check_width(sum(len(term.columns) for term in built))
        return tuple(built)

    def argument(self, factor: Factor) -> Argument:
        """A factor as an argument of ``flexible()``."""
        value = self.scope.bind(factor.arguments["x"])
        if not self._is_category(factor):
            return flexible.number(factor.text, value.node, self.history.value(value.node)[self.rows])
        columns = self._columns(factor)
        place = combine("add", [column.node * index for index, column in enumerate(columns)])
        names = [column.label.removeprefix(factor.text)[1:-1] for column in columns]
        return flexible.category(factor.text, place, self.history.value(place)[self.rows], names)

    def _key(self, factor: Factor) -> tuple[str, Node]:
        """What a factor spans, however it was written: ``C(x)`` is ``x`` when x is text, and ``I(x)`` is ``x``."""
        node = self.scope.bind(factor.arguments["x"]).node
        if factor.kind in ("", "I", "C"):
            return ("category" if self._is_category(factor) else "number"), node
        return ("s" if factor.kind == "s" and "by" not in factor.arguments else factor.identity), node

    def _is_category(self, factor: Factor) -> bool:
        if factor.kind not in ("", "I"):
            return factor.kind in ("C", "cut", SITE)
        value = self.scope.bind(factor.arguments["x"])
        # Labelled codes have a reference level if they are a category. I() takes the codes as numbers.
        is_labelled = bool(value.labels) and value.reference is not None
        return value.is_text or (is_labelled and factor.kind == "")

    def _product(self, product: Product, present: set[frozenset[tuple[str, Node]]], spans_constant: bool) -> Term:
        parts = []
        for factor in product:
            # R's rule: a category drops its reference level when the term without it is in the model.
            margin = frozenset(self._key(other) for other in product if other is not factor)
            drops = self._is_category(factor) and (margin in present if margin else spans_constant)
            columns = self._columns(factor)
            parts.append(columns[1:] if drops else columns)
        _check_width(math.prod(map(len, parts)))
        crossed = tuple(
            Column(":".join(column.label for column in each), combine("mul", [column.node for column in each]))
            for each in itertools.product(*parts)
        )
        kind = "spline" if any(factor.kind in ("rcs", "rqs") for factor in product) else "plain"
        is_category = len(product) == 1 and self._is_category(product[0])
        levels = len(self._columns(product[0])) if is_category else 0
        return Term(":".join(factor.text for factor in product), kind, crossed, levels=levels)

    def _columns(self, factor: Factor) -> list[Column]:
        if factor not in self._expanded:
            self._expanded[factor] = self._expand(factor)
        return self._expanded[factor]

    def _expand(self, factor: Factor) -> list[Column]:
        tree = factor.arguments["x"]
        if factor.kind == "cut":
            x, edges = self.scope.numeric(tree, "cut()"), _increasing(factor.arguments["edges"], factor, 1)
            below = {edge: self.scope.arithmetic.compare("lt", x, edge) for edge in edges}
            reaches = {edge: self.scope.arithmetic.compare("le", edge, x) for edge in edges}
            bins = [(f"below {edges[0]:.10g}", below[edges[0]])]
            bins += [(f"{low:.10g} to {top:.10g}", reaches[low] & below[top]) for low, top in itertools.pairwise(edges)]
            bins += [(f"{edges[-1]:.10g} up", reaches[edges[-1]])]
            return self._occupied_bins(factor, [Column(f"{factor.text}[{label}]", node) for label, node in bins])
        if factor.kind in ("rcs", "rqs"):
            x = self.scope.numeric(tree, f"{factor.kind}()")
            basis = splines.restricted_cubic if factor.kind == "rcs" else splines.restricted_quadratic
            nodes = basis(x, self._knots(x, factor, 3 if factor.kind == "rcs" else 2))
            return [Column(f"{factor.text}[{index}]", node) for index, node in enumerate(nodes, 1)]
        value = self.scope.bind(tree)
        if not self._is_category(factor):
            return [Column(factor.text, value.node)]
        value = self.scope.settled(value)
        if "reference" in factor.arguments:
            reference = coerce(self.scope.bind(factor.arguments["reference"]), value)
            if not self.history.holds(value.node.equals(reference))[self.rows].any():
                raise DataError(f"The reference level of {factor.text} does not occur in the fitted rows.")
            value = replace(value, reference=reference.value)
        return [Column(f"{factor.text}[{label}]", node) for label, node in self._levels(value, factor.text).items()]

    def _levels(self, value: Value, text: str) -> dict[str, Node]:
        codes = distinct_codes(value, self.history.value(value.node)[self.rows], text)
        levels = {value.label_of(code): value.node.equals(code) for code in codes}
        message = f"{text} takes a level that was never fitted (those fitted: {first_few(list(levels), 10)})"
        self.guards.append(level_guard(list(levels.values()), message))
        return levels

    def _occupied_bins(self, factor: Factor, bins: list[Column]) -> list[Column]:
        occupied = [column for column in bins if self.history.holds(column.node)[self.rows].any()]
        if len(occupied) < len(bins):
            message = f"{factor.text} takes a level that was never fitted, as no fitted row falls in that bin"
            self.guards.append(level_guard([column.node for column in occupied], message))
        return occupied

    def _knots(self, x: Node, factor: Factor, fewest: int) -> np.ndarray:
        given = factor.arguments.get("knots")
        if isinstance(given, ast.List | ast.Tuple):
            return _increasing(given, factor, fewest)
        count = _SMOOTH_KNOTS if given is None else number_of(given, f"The count of knots in {factor.text}")
        if count != int(count) or not fewest <= count <= limits.KNOTS:
            raise StudyError(f"{factor.text} needs a whole number of knots from {fewest} to {limits.KNOTS}, or a list.")
        observed = self.history.value(x)[self.rows]
        if (distinct := len(np.unique(observed))) < (fewest if factor.kind == "s" else count):
            raise DataError(f"{factor.text} has only {distinct} distinct values to fit. Use fewer knots, or C().")
        return splines.quantile_knots(observed, min(int(count), distinct))

    def _smooths(self, factor: Factor, present: set[frozenset[tuple[str, Node]]]) -> list[Term]:
        x = self.scope.numeric(factor.arguments["x"], "s()")
        knots = self._knots(x, factor, 3)
        terms, levels = [], {"": ONE}
        if "by" in factor.arguments:
            by = self.scope.bind(factor.arguments["by"])
            levels = {f"[{label}]": node for label, node in self._levels(self.scope.settled(by), factor.text).items()}
            others = dict(list(levels.items())[1:])
            if not present & {frozenset([(kind, by.node)]) for kind in ("category", "number")}:
                # Each level's curve needs a height of its own.
                name = ast.unparse(factor.arguments["by"])
                terms.append(Term(name, "plain", tuple(Column(name + label, node) for label, node in others.items())))
                present.add(frozenset([("category", by.node)]))
            if frozenset([("s", x)]) in present:
                levels = others
        for label, indicator in levels.items():
            basis = enumerate(splines.restricted_cubic(x, knots), 1)
            columns = tuple(Column(f"{factor.text}{label}[{index}]", indicator * node) for index, node in basis)
            terms.append(Term(factor.text, "smooth", columns, splines.roughness(knots)))
        return terms


def _increasing(tree: ast.expr, factor: Factor, fewest: int) -> np.ndarray:
    items = tree.elts if isinstance(tree, ast.List | ast.Tuple) else []
    numbers = np.array([number_of(item, f"Each entry of the list in {factor.text}") for item in items])
    if not fewest <= len(numbers) <= limits.KNOTS or np.any(np.diff(numbers) <= 0):
        raise StudyError(f"{factor.text} needs a list of {fewest} to {limits.KNOTS} increasing numbers.")
    return numbers


def _check_width(columns: int) -> None:
    if columns > limits.COLUMNS:
        raise StudyError(
            f"The formula has over {limits.COLUMNS:,} columns, which is the limit. Use fewer interactions."
        )
