"""What happens within an interval in which each hazard is constant, as graphs.

With r = -log(1 - h) for each competing event, and R their sum, the expected share of the interval that is lived is (1 -
exp(-R)) / R. A total adds its rate times that. The restricted mean adds it times the interval's length and the survival
to its start, or the whole interval if events are known to fall on the intervals' ends.

Two rates of r1 and r2 an interval are each estimated too low by about r1 r2 / 12 of themselves. If one event comes
early in an interval and another late, the natural course shows a gap, which a shorter step closes.
"""

from collections.abc import Mapping

from bayes_gform.formulas.nodes import ZERO, Node, apply, combine, where

_LEAST_SURVIVAL = 1e-300
# Below this, 1 - exp(-x) loses more digits than the first two terms of its series leave out.
_SERIES_BELOW = 1e-5


def cumulative_hazard(survival: Node) -> Node:
    """-log(S), which stays finite where an event is certain."""
    return 0 - apply("log", apply("max", survival, _LEAST_SURVIVAL))


def share_survived(rate: Node) -> Node:
    """The expected share of the interval before an event with this cumulative hazard: (1 - exp(-rate)) / rate."""
    return where(rate < _SERIES_BELOW, 1 - rate * 0.5, (1 - apply("exp", 0 - rate)) / rate)


def exposures_in_competition(hazards: Mapping[str, Node]) -> dict[str, Node]:
    """For each event, its probability beside the others, over its probability h alone.

    With r = -log(1 - h) and R the sum of all r, the event takes r / R of 1 - exp(-R). That is h times the ratio here.
    """
    rates = {name: cumulative_hazard(1 - hazard) for name, hazard in hazards.items()}
    free_of_all = share_survived(combine("add", [ZERO, *rates.values()]))
    return {name: free_of_all / share_survived(rate) for name, rate in rates.items()}
