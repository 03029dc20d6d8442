"""Stops on values that stand for "unknown", such as 999, -9 or 9999-12-31, unless the study provides for them.

It provides for a code by comparing with it, or by making it a level of its own. A 0 is no code in a count, a hurdle, a
time, or what a regime sets or a total sums; nor wherever another term, such as being a smoker, is off. A late date is
none if it is only compared with the time, or ends a spell.
"""

import ast
import functools
import json
import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gform.cohort.lumps import placeholder_dates, suspected_codes
from bayes_gform.cohort.required_columns import analysed_trees, names_of, sources_of
from bayes_gform.cohort.table import Table
from bayes_gform.cohort.value_labels import is_labelled_category
from bayes_gform.formulas.syntax import names_in, parse_expression
from bayes_gform.runtime.findings import Finding
from bayes_gform.study.kinds import summed_by_totals, treatments_of
from bayes_gform.study.spec import StudySpec

_TESTS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ROWS_TRIED_FIRST = 100


def missing_code_warnings(study: StudySpec, table: Table, rows: pd.Index | None = None) -> tuple[Finding, ...]:
    """One stop for all the columns that seem to hold codes for missing, unless the study provides for them.

    ``rows`` are those of the table that are analysed; all by default.
    """
    frame = table.frame
    kept = slice(None) if rows is None or len(rows) == len(frame) else frame.index.get_indexer(rows)
    people = (frame[study.data.id].cat.codes.to_numpy() if study.data.id in frame else np.arange(len(frame)))[kept]
    uses = _Uses(study)
    analysed = functools.cache(lambda column: frame[column].to_numpy()[kept])
    gathered = {name for names in table.repeated.values() for name in names}
    variables = {name: (name,) for name in frame if name not in gathered} | dict(table.repeated)
    found: dict[str, list[str]] = {}
    clauses = []
    for name, columns in variables.items():
        if not all(column in frame and frame[column].dtype.kind in "fM" for column in columns):
            continue
        values = np.concatenate([frame[column].to_numpy()[kept] for column in columns])
        labelled = table.labels.get(name, {}).values()
        is_category = bool(labelled) and is_labelled_category(study, name, values, labelled)
        if not uses.takes_as_number(name, is_category):
            continue
        flags = (analysed(flag) for flag in uses.terms_beside(name) if flag in frame)
        if len(columns) == 1 and _any_marks_the_zeros(flags, values):
            values = np.where(values == 0, np.nan, values)
        holders = np.tile(people, len(columns))
        search = _among_dates if values.dtype.kind == "M" else _among_numbers
        if suspects := search(name, values, holders, uses):
            found[name] = suspects.codes
            listed = " or ".join(suspects.codes)
            clauses.append(f"'{name}' is {listed} in {suspects.cells:,} cells, and otherwise {suspects.others}")
    if not found:
        return ()
    message = (
        f"{'; '.join(clauses)}. Such a lump often means unknown, but it is used here as a value. If it means "
        f"unknown, set {_missing_key(study.data.read.missing, found)} under [data.read]. If it is a true value, set "
        'accept = ["missing-code"] under [checks].'
    )
    return (Finding.stop("missing-code", message),)


def _any_marks_the_zeros(flags: Iterable[np.ndarray], values: np.ndarray) -> bool:
    """As ``smoker`` does for cigarettes a day. Beside such a term the zeros have an intercept of their own."""
    if values.dtype.kind != "f":
        return False
    zeros = np.flatnonzero(values == 0)
    others = np.flatnonzero((values != 0) & ~np.isnan(values))
    if not len(zeros) or not len(others):
        return False

    def is_constant(flag: np.ndarray, rows: np.ndarray) -> bool:
        """A few rows rule out nearly every flag, which matters among hundreds."""
        spaced = rows[:: 1 + len(rows) // _ROWS_TRIED_FIRST]
        return len(pd.unique(flag[spaced])) == 1 and len(pd.unique(flag[rows])) == 1

    return any(
        flag[zeros[0]] != flag[others[0]] and is_constant(flag, zeros) and is_constant(flag, others) for flag in flags
    )


class _Suspects(NamedTuple):
    codes: list[str]
    cells: int
    others: str


def _among_numbers(name: str, values: np.ndarray, people: np.ndarray, uses: "_Uses") -> _Suspects | None:
    if not (codes := suspected_codes(values, people, is_time=name in uses.times)):
        return None
    others = values[~np.isin(values, codes) & ~np.isnan(values)]
    low = others.min()
    high = others.max()
    if not (codes := [code for code in codes if not uses.provides_for(name, code, low, high)]):
        return None
    cells = int(np.isin(values, codes).sum())
    return _Suspects([f"{code:.15g}" for code in codes], cells, f"from {low:.4g} to {high:.4g}")


def _among_dates(name: str, values: np.ndarray, people: np.ndarray, uses: "_Uses") -> _Suspects | None:
    days = values.astype("datetime64[D]")
    codes = placeholder_dates(days, people)
    if not len(codes):
        return None
    others = days[~np.isin(days, codes) & ~np.isnat(days)]
    if uses.may_never_come(name) or name in uses.open_ends:
        codes = codes[codes < others.min()]
    if not len(codes):
        return None
    return _Suspects(list(map(str, codes)), int(np.isin(days, codes).sum()), f"from {others.min()} to {others.max()}")


class _Uses:
    """How a study uses its columns."""

    def __init__(self, study: StudySpec) -> None:
        data = study.data
        self.study = study
        self._names_in = functools.cache(names_in)
        self.times = {
            data.time,
            *names_of(data.exit, data.entry_expression, *data.spell_expressions),
            *(data.spell or ()),
        }
        self.times |= {data.origin} if data.origin else set()
        # Registries close the spell that is still going on with a far date, and the grid cuts it short.
        self.open_ends = data.spell[1:] if data.spell else ()
        self.grid_time = None if data.layout == "visits" else data.time
        written = [data.keep, data.until, data.exit, data.entry_expression, data.weights, data.sampling_weights]
        written += [*data.columns.values(), *study.derived.values()]
        prepared = [parse_expression(text) for text in written if text is not None]
        # A threshold elsewhere, as in a regime, is not there to screen the data, wherever it happens to fall.
        self.screens = [*prepared, *(parse_expression(model.when) for model in study.models if model.when)]
        factors = [factor for model in study.models for product in model.parsed.terms.products for factor in product]
        as_levels = {id(factor.arguments["x"]) for factor in factors if factor.kind in ("C", "site")}
        self.bare_terms = {id(factor.arguments["x"]) for factor in factors if factor.kind == ""}
        labels = [model.by for model in study.models] + list(study.report.groups.values())
        trees = [tree for tree in [*prepared, *analysed_trees(study)] if id(tree) not in as_levels]
        self.trees = [tree for tree in trees if not (isinstance(tree, ast.Name) and self._is_label(tree, labels))]
        self.responses = {model.name for model in study.models if not model.is_nominal}
        self.amounts = _amounts(study)

    def _is_label(self, tree: ast.Name, labels: Sequence[str | None]) -> bool:
        """Whether a bare name is that of strata or groups, and is no term."""
        factors = (factor for model in self.study.models for each in model.parsed.terms.products for factor in each)
        return tree.id in labels and not any(factor.arguments["x"] is tree for factor in factors)

    def takes_as_number(self, name: str, is_category: bool) -> bool:
        """A code is harmless where it only makes a category of its own."""
        trees = [tree for tree in self.trees if not (is_category and id(tree) in self.bare_terms)]
        is_used = name in self.times | self.responses or any(name in self._names_in(tree) for tree in trees)
        return is_used and name != self.grid_time

    def terms_beside(self, name: str) -> set[str]:
        """The columns with a main effect in every model that has this one among its terms."""
        if name in self.responses | self.times:
            return set()
        main_effects = []
        for model in self.study.models:
            products = model.parsed.terms.products
            arguments = [factor.arguments.get("x") for product in products for factor in product]
            if any(tree is not None and name in self._names_in(tree) for tree in arguments):
                alone = [product[0].arguments.get("x") for product in products if len(product) == 1]
                main_effects.append({tree.id for tree in alone if isinstance(tree, ast.Name)})
        return set.intersection(*main_effects) - {name} if main_effects else set()

    def provides_for(self, name: str, code: float, low: float, high: float) -> bool:
        """Whether the study sets the code apart from the other values, or gives it a meaning."""
        if code == 0 and (name in self.amounts or self.study.data.pick == "sum" or self._comparisons_with_time(name)):
            return True
        for model in self.study.models:
            if (
                model.name == name
                and model.otherwise is not None
                and _numbers(parse_expression(model.otherwise)) == [code]
            ):
                return True
        compared = [other for _, other, _ in _comparisons(name, self.trees)]
        if any(code in _numbers(other) for other in compared):
            return True
        for test, other, is_left in _comparisons(name, self.screens):
            for number in _numbers(other):
                holds = _TESTS.get(type(test), operator.eq)
                at_code, at_low, at_high = (
                    holds(x, number) if is_left else holds(number, x) for x in (code, low, high)
                )
                if at_low == at_high != at_code:
                    return True
        return code > high and self.may_never_come(name)

    def may_never_come(self, name: str) -> bool:
        """A time that is only ever compared with the clock is very late for those to whom it never comes."""
        mentions = sum(isinstance(node, ast.Name) and node.id == name for tree in self.trees for node in ast.walk(tree))
        against_time = self._comparisons_with_time(name)
        return against_time == mentions > 0 and name not in self.responses | self.times

    def _comparisons_with_time(self, name: str) -> int:
        clock = {self.study.data.time, self.study.data.start_name}
        return sum(not clock.isdisjoint(names_in(other)) for _, other, _ in _comparisons(name, self.trees))


def _amounts(study: StudySpec) -> frozenset[str]:
    """The columns in which the study itself takes 0 for none: counts, hurdles, treatments, and what is added up."""
    names = {model.name for model in study.models if model.is_amount}
    names |= treatments_of(study) | summed_by_totals(study)
    names |= {name for name in study.data.picked if study.data.pick_for(name) == "sum"}
    return sources_of(study, names)


def _comparisons(name: str, trees: Sequence[ast.expr]) -> Iterator[tuple[ast.cmpop, ast.expr, bool]]:
    """Each test of a column, what it is tested against, and whether the column is on the left."""
    for node in (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        sides = [node.left, *node.comparators]
        for left, test, right in zip(sides, node.ops, sides[1:], strict=False):
            for own, other in [(left, right), (right, left)]:
                if isinstance(own, ast.Name) and own.id == name:
                    yield test, other, own is left


def _numbers(tree: ast.expr) -> list[float]:
    """A number that is written out, or those of a list."""
    match tree:
        case ast.Constant(value=int() | float() as number):
            return [number]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return [-number for number in _numbers(operand)]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [number for item in items for number in _numbers(item)]
    return []


def _missing_key(given: Mapping[str, Sequence[str]], found: Mapping[str, Sequence[str]]) -> str:
    """The key as TOML, with the codes that it has already."""

    def quoted(text: str, unless: str) -> str:
        return text if re.fullmatch(unless, text, re.ASCII) else json.dumps(text, ensure_ascii=False)

    entries = []
    for name in {**given, **found}:
        listed = [*given.get(name, ()), *found.get(name, ())]
        codes = [quoted(code, r"-?(0|[1-9]\d*)(\.\d+)?") for code in listed]
        entries.append(quoted(name, r"[\w-]+") + f" = [{', '.join(codes)}]")
    return f"missing = {{ {', '.join(entries)} }}"
