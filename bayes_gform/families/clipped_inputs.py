"""Which of a model's simulated inputs are held to the range of the data, and in which of its terms.

Clipping would move a skewed variable's mean, so a straight line takes its input as drawn. Beyond the data's range, a
polynomial goes on along its slope at the data's mean.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bayes_gform.formulas.clipping import Clipping
from bayes_gform.formulas.nodes import Node
from bayes_gform.formulas.scope import Scope
from bayes_gform.formulas.syntax import names_in, parse_expression
from bayes_gform.formulas.terms import Column
from bayes_gform.priors.predictor import Predictor
from bayes_gform.study.model import Model


@dataclass(frozen=True)
class ClippedInputs:
    """All are clipped inside a transform, power, spline or bin, and the ``explosive`` ones in straight lines too."""

    clipping: Clipping
    explosive: Clipping
    _done: dict[Node, Node] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, model: Model, models: Sequence[Model], scope: Scope) -> "ClippedInputs":
        """exp(b x) has no finite mean if x has heavy tails, and it runs away if x follows it in turn."""
        is_exponential = model.has_log_scale or model.is_count
        explosive = set()
        for source in models if is_exponential or model.parsed.transform else ():
            if (is_exponential and source.has_heavy_tails) or model.name in _inputs(source, scope.derived):
                explosive.add(source.name)
        return cls(scope.clipping, scope.clipping.only(explosive))

    def in_graph(self, node: Node) -> Node:
        if node not in self._done:
            self._done[node] = self.explosive.everywhere(self.clipping.in_transforms(node, in_bins=True))
        return self._done[node]

    def in_splines(self, predictor: Predictor) -> Node:
        """A spline's first column is a straight line, which must stop where its other columns do."""
        bent = [term for term in predictor.terms if term.kind in ("spline", "smooth") or term.is_shape]
        # As one graph, the parts that the columns share are clipped once.
        together = Node("columns", tuple(column.node for term in bent for column in term.columns))
        if together not in self._done:
            self._done[together] = self.clipping.everywhere(together)
        clipped = dict(zip(together.args, self._done[together].args, strict=True))
        terms = []
        for term in predictor.terms:
            if term in bent:
                term = replace(
                    term, columns=tuple(Column(column.label, clipped[column.node]) for column in term.columns)
                )
            terms.append(term)
        return replace(predictor, terms=tuple(terms)).node


def _inputs(model: Model, derived: Mapping[str, str]) -> set[str]:
    names = list(model.parsed.terms.names)
    for name in names:
        names += names_in(parse_expression(derived[name])) - set(names) if name in derived else ()
    return set(names)
