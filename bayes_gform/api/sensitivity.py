"""The outcome of a sensitivity analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_gform.resampling.sensitivity.tipping import tipping_points
from bayes_gform.results.parts import Assumption, Grid
from bayes_gform.study.spec import StudySpec

if TYPE_CHECKING:
    from matplotlib.axes import Axes


PythonObjects = Mapping[tuple[Any, ...], Any]


def python_objects(study: StudySpec) -> PythonObjects:
    """Its learners and its rules' functions, by their places. A saved study has only their names."""
    objects: dict[tuple[Any, ...], Any] = {}
    for model in study.models:
        if model.learner is not None:
            objects[model.name,] = model.learner
    for strategy in study.strategies:
        for place, rule in enumerate(strategy.rules):
            objects |= {(strategy.name, place, name): value for name, value in rule.set.items() if callable(value)}
    return objects


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): [None if value is pd.NA else value for value in table[name].tolist()] for name in table}


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResult:
    """A contrast over a grid. Get one from ``Fit.sensitivity``. ``Result.with_sensitivity`` puts it in a report.

    Parameters
    ----------
    table : DataFrame
        A row for each point: its assumptions, the contrast with its interval, and a ``note`` if anything was amiss.
    assumptions : tuple of str
        The columns of ``table`` that were varied.
    level : float
        The intervals' coverage.
    measured : DataFrame, optional
        For a grid over two effects of an unmeasured variable: the measured covariates' own effects in those two
        models, which the map marks for scale.

    Examples
    --------
    >>> priors = {"death.term_priors.a": ["ratio(0.5, 2)", "ratio(0.1, 10)"]}
    >>> grid = fit.sensitivity(bg.Sensitivity(name="priors", vary=priors), progress=False)
    >>> grid.assumptions, len(grid.table)
    (('death.term_priors.a',), 2)
    """

    table: pd.DataFrame
    assumptions: tuple[str, ...]
    level: float
    measured: pd.DataFrame | None = None
    _origin: Grid | None = field(default=None, kw_only=True)
    _python_objects: PythonObjects = field(default_factory=dict, kw_only=True)

    @property
    def _grid(self) -> Grid:
        """As it is saved and shown."""
        assumptions = tuple(Assumption(path=path) for path in self.assumptions)
        origin = self._origin or Grid(columns={}, assumptions=assumptions, level=self.level)
        measured = None if self.measured is None else _columns(self.measured)
        return replace(origin, columns=_columns(self.table), measured=measured)

    def tipping_points(self) -> pd.DataFrame:
        """Where the estimate, or an end of its interval, crosses the null. Empty if none does within the grid.

        Returns
        -------
        DataFrame
            The ``assumption`` that moves and its ``value`` at the crossing; the other assumption, ``held`` at
            ``held_at``; and whether the ``crossing`` is that of the estimate or of its lower or upper limit.

        Examples
        --------
        >>> grid = fit.sensitivity({"name": "priors", "vary": {"death.prior": ["ratio(0.1, 10)"]}}, progress=False)
        >>> grid.tipping_points().empty
        True
        """
        return tipping_points(self.table, self.assumptions)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a curve for one assumption, or a heat map for two, and mark where the contrast crosses the null.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Examples
        --------
        >>> grid = fit.sensitivity({"name": "priors", "vary": {"death.prior": ["ratio(0.1, 10)"]}}, progress=False)
        >>> grid.plot().figure.set_size_inches(5, 3)
        """
        from bayes_gform.report.grids import GridView
        from bayes_gform.report.plots import canvas, grids

        return canvas.on_axes(ax, lambda ax: grids.titled(ax, GridView(self._grid)))

    def _repr_html_(self) -> str:
        from bayes_gform.report.notebook import grid_html

        return grid_html(self._grid)

    def __repr__(self) -> str:
        return str(self.table[[*self.assumptions, "estimate", "lower", "upper"]].to_string(index=False))
