"""The effect along a baseline variable."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from bayes_gform.report.plots import canvas
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View, position
from bayes_gform.runtime.errors import StudyError


def curves(
    ax: Axes, view: View, by: str | None = None, variable: str | None = None, regimes: str | Sequence[str] | None = None
) -> Legend:
    """Each regime's difference from the reference, in its pointwise band."""
    if not view.effect_modifiers:
        raise StudyError('These results have no curve of the effect. Under [report], write effect_by = ["age"].')
    by = view.effect_modifiers[0 if by is None else position(by, view.effect_modifiers, "variable of effect_by")]
    table = view.record.tables["effects"]
    table = table[table["by"] == by]
    variables = table["variable"].unique().tolist()
    if variable is None:
        variable = next((outcome.variable for outcome in view.outcomes if outcome.variable in variables), variables[0])
    outcome = view.outcome(variables[position(variable, variables, "outcome with a curve")])
    names = view.chosen_regimes(regimes, without=view.reference)
    legend = {}
    for name in names:
        position(name, view.regimes, "regime")
        rows = table[(table["variable"] == variable) & (table["regime"] == name)]
        figures = canvas.scaled({column: rows[column] for column in rows}, outcome.factor)
        style = canvas.regime_style(name, view)
        line = canvas.curve(ax, rows["value"].to_numpy(dtype=float), figures, style, len(names) <= canvas.MOST_BANDS)
        legend[view.against(name, view.reference)] = line
    canvas.mark_null(ax, "difference")
    when = view.labels.then(view.simulation.times[-1])
    canvas.label_axes(ax, view.labels.within(by), outcome.contrast_label("difference") + when)
    return legend
