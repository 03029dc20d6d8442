"""Studies that run, and answer another question than the one that was meant. None needs the study's own fit.

On a large cohort they look at a sample of the people. A rule in Python is called on the observed rows.
"""

from bayes_gform.cohort.conditions import check_conditions
from bayes_gform.diagnostics.positivity.structural import structural_warnings
from bayes_gform.diagnostics.traps.assigned_values import unseen_values
from bayes_gform.diagnostics.traps.carried_values import carried_values
from bayes_gform.diagnostics.traps.endings import reversed_codings, unmodelled_endings
from bayes_gform.diagnostics.traps.immortal_time import immortal_time, immortal_time_at_visits
from bayes_gform.diagnostics.traps.lag_fill import lag_fills
from bayes_gform.diagnostics.traps.outcome_weights import outcome_weights
from bayes_gform.diagnostics.traps.rules import idle_rules, repeated_shifts
from bayes_gform.diagnostics.traps.tied_columns import confounded_treatments, stale_columns
from bayes_gform.diagnostics.traps.vanished_terms import vanished_terms
from bayes_gform.inference.problem import Problem
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.runtime.findings import Finding


def trap_warnings(problem: Problem) -> list[Finding]:
    """They name nobody, since they are saved with the results."""
    # Regimes, measures and groups can be new since the cohort was built.
    check_conditions(problem.study, problem.cohort)
    graphs = [
        RegimeGraph(problem, strategy)
        for strategy in problem.study.strategies
        if strategy.crossing is None and any(rule.targets for rule in strategy.rules)
    ]
    of_data = (
        reversed_codings,
        unmodelled_endings,
        immortal_time,
        lag_fills,
        carried_values,
        outcome_weights,
        vanished_terms,
    )
    of_regimes = (
        immortal_time_at_visits,
        unseen_values,
        stale_columns,
        confounded_treatments,
        idle_rules,
        repeated_shifts,
        structural_warnings,
    )
    warnings = [warning for trap in of_data for warning in trap(problem)]
    return warnings + [warning for trap in of_regimes if graphs for warning in trap(graphs)]
