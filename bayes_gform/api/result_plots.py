"""The plotting methods of ``Result``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from bayes_gform.report.view import View, position
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import StudyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Contrast = Literal["difference", "ratio"]
Names = str | Sequence[str] | None


class ResultPlots(ABC):
    _record: Record

    @property
    @abstractmethod
    def _view(self) -> View: ...

    def plot_risk(
        self,
        event: str | None = None,
        *,
        regimes: Names = None,
        group: str = "all",
        bands: bool | None = None,
        at_risk: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the risk over time under each regime, in percent.

        Parameters
        ----------
        event : str, optional
            An event, or a cause such as ``"death:aids"``. By default, that of the report's answer.
        regimes : str or list of str, optional
            By default, all.
        group : str
            One of the study's groups.
        bands : bool, optional
            Whether to draw the intervals. By default, they are drawn for up to seven curves.
        at_risk : bool
            Whether to set the numbers at risk under the plot. They are of everyone, so they go with no other group.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Examples
        --------
        >>> result.plot_risk(regimes=["never", "always"], at_risk=True).get_ylabel()
        'Risk of death (%)'
        """
        from bayes_gform.report.plots.at_risk import add_numbers

        view = self._view
        if at_risk and (group != "all" or "at_risk" not in self._record.tables):
            raise StudyError("These results hold no numbers at risk for that group. Leave out at_risk.")
        ax = self.plot_measure(view.risk(event).variable, regimes=regimes, group=group, bands=bands, ax=ax)
        if at_risk:
            add_numbers(ax, view, view.chosen_regimes(regimes))
        return ax

    def plot_measure(
        self,
        variable: str | None = None,
        *,
        regimes: Names = None,
        group: str = "all",
        bands: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw any variable of ``estimates()`` over time under each regime.

        Parameters
        ----------
        variable : str, optional
            By default, the outcome with ``at = "end"``, or else the last event, or else the first measure.
        regimes, group, bands, ax
            As in ``plot_risk``.

        Examples
        --------
        >>> ax = result.plot_measure("x", regimes="never")
        """
        from bayes_gform.report.plots import canvas, over_time

        outcome = self._view.outcome(variable)
        return canvas.on_axes(ax, lambda ax: over_time.curves(ax, self._view, outcome, regimes, group, bands))

    def plot_contrast(
        self,
        variable: str | None = None,
        *,
        contrast: Contrast = "difference",
        regimes: Names = None,
        reference: str | None = None,
        group: str = "all",
        bands: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each regime against the reference, over time. A difference in risks is in percentage points.

        Parameters
        ----------
        contrast : {"difference", "ratio"}
        reference : str, optional
            In place of the study's.
        variable, regimes, group, bands, ax
            As in ``plot_measure``.

        Examples
        --------
        >>> ax = result.plot_contrast(contrast="ratio", regimes="always", reference="never")
        """
        from bayes_gform.report.plots import canvas, over_time

        view, outcome = self._view, self._view.outcome(variable)
        return canvas.on_axes(
            ax, lambda ax: over_time.curves(ax, view, outcome, regimes, group, bands, contrast, reference)
        )

    def plot_thresholds(
        self,
        variable: str | None = None,
        *,
        family: str | None = None,
        parameter: str | None = None,
        contrast: Contrast | None = None,
        group: str = "all",
        time: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw an outcome against the parameter of a family of regimes, such as the threshold for starting.

        Parameters
        ----------
        family : str, optional
            A regime's name in the study, such as ``"below_{x}"``. By default the first, with a line too for
            each family that varies the same thing.
        parameter : str, optional
            A key of the regime's ``for``; by default the first that varies. Each value of any other gets a line.
        contrast : {"difference", "ratio"}, optional
            Draw this contrast with the reference, in place of the outcome itself.
        time : float, optional
            By default, the last reported time.
        variable, group, ax
            As in ``plot_measure``.

        Examples
        --------
        >>> family = bg.Regime(name="above {limit}", set={"a": "x > limit"}, for_={"limit": [0, 1]})
        >>> fit.simulate([family], checks=False, progress=False).plot_thresholds().get_xlabel()
        'Threshold of x for setting a'
        """
        from bayes_gform.report.plots import canvas, dose_response

        view = self._view
        outcome = view.outcome(variable)
        sweep = dose_response.sweeps(view, family, parameter)[0]
        return canvas.on_axes(ax, lambda ax: dose_response.curves(ax, view, outcome, sweep, group, time, contrast))

    def plot_forest(
        self,
        variable: str | None = None,
        *,
        contrast: Contrast | None = "difference",
        regimes: Names = None,
        reference: str | None = None,
        groups: Names = None,
        time: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each regime's contrast in each group, with its interval. With one group, a row for each regime.

        Parameters
        ----------
        contrast : {"difference", "ratio", None}
            None draws the outcome itself, as does a study with no regime to compare.
        groups : str or list of str, optional
            By default, all.
        time : float, optional
            By default, the last reported time.
        variable, regimes, reference, ax
            As in ``plot_contrast``.

        Examples
        --------
        >>> ax = result.plot_forest(contrast="ratio")
        """
        from bayes_gform.report.plots import at_one_time, canvas

        view, outcome = self._view, self._view.outcome(variable)
        contrast = contrast if len(view.regimes) > 1 else None
        return canvas.on_axes(
            ax, lambda ax: at_one_time.forest(ax, view, outcome, regimes, groups, time, contrast, reference)
        )

    def plot_causes(
        self, event: str | None = None, *, regime: str | None = None, group: str = "all", ax: "Axes | None" = None
    ) -> "Axes":
        """Stack the risks of an event's causes, or of competing events, under one regime.

        Parameters
        ----------
        event : str, optional
            Stack this event's causes alone. By default, every event, split by cause where it has causes.
        regime : str, optional
            By default, the reference.
        group, ax
            As in ``plot_risk``.

        Examples
        --------
        >>> deaths = frame.assign(cause=(frame["id"].rank(method="dense") % 2).where(frame["death"] == 1))
        >>> cause = bg.Model(formula="cause ~ 1", family="cause", of="death")
        >>> with_causes = study.replace(models=[*study.models, cause]).fit(deaths, method="map", progress=False)
        >>> ax = with_causes.simulate(checks=False, progress=False).plot_causes("death", regime="never")
        """
        from bayes_gform.report.plots import canvas, over_time

        view = self._view
        parts = over_time.stacked_risks(view, event)
        return canvas.on_axes(ax, lambda ax: over_time.causes(ax, view, parts, regime or view.reference, group))

    def plot_natural_course(
        self, variables: Names = None, *, difference: bool = False, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "list[Axes]":
        """Draw the simulated natural course against the data, in a panel for each risk and each mean.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all that were checked.
        difference : bool
            Draw observed minus simulated, in its pointwise band, in place of the two curves.
        ax : matplotlib.axes.Axes, or a list or array of them, optional
            One for each panel. By default, those of a new figure.

        Returns
        -------
        list of matplotlib.axes.Axes

        Examples
        --------
        >>> checked = fit.simulate(progress=False)
        >>> len(checked.plot_natural_course(["death", "x"], difference=True))
        2
        """
        from bayes_gform.report.plots import over_time

        return over_time.natural_course_panels(ax, self._view, variables, difference)

    def plot_effects(
        self, by: str | None = None, variable: str | None = None, *, regimes: Names = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each regime's difference from the reference along a baseline variable, with its pointwise band.

        Parameters
        ----------
        by : str, optional
            One of ``[report] effect_by``. By default, the first.
        variable : str, optional
            An outcome or a measure. By default, that of the report's answer.
        regimes, ax
            As in ``plot_risk``.

        Examples
        --------
        >>> along = fit.simulate(report={"effect_by": ["x"]}, checks=False, progress=False)
        >>> along.plot_effects(regimes="always").get_xlabel()
        'x'
        """
        from bayes_gform.report.plots import canvas, effects

        return canvas.on_axes(ax, lambda ax: effects.curves(ax, self._view, by, variable, regimes))

    def plot_mediation(
        self, name: str | None = None, variable: str | None = None, *, group: str = "all", ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a mediation's total, direct and indirect effects over time.

        Parameters
        ----------
        name : str, optional
            By default, the study's first mediation.
        variable, group, ax
            As in ``plot_measure``.

        Examples
        --------
        >>> split = {"name": "through x", "regime": "always", "reference": "never", "through": ["x"]}
        >>> mediated = study.replace(mediations=[split]).fit(frame, method="map", progress=False)
        >>> ax = mediated.simulate(checks=False, progress=False).plot_mediation("through x")
        """
        from bayes_gform.report.plots import canvas, over_time

        view, outcome = self._view, self._view.outcome(variable)
        if not (names := [each.name for each in view.mediations]):
            raise StudyError("The study has no [[mediation]]. Add one that names a regime, a reference and 'through'.")
        stated = view.mediations[0 if name is None else position(name, names, "mediation")]
        return canvas.on_axes(ax, lambda ax: over_time.mediation(ax, view, stated, outcome, group))

    def plot_estimators(self, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the g-formula's estimates beside the weighted, iterated and targeted ones that ``[checks]`` asked for.

        Parameters
        ----------
        variable : str, optional
            By default, the first outcome that was checked.
        ax
            As in ``plot_risk``.

        Examples
        --------
        >>> checked = study.replace(checks={"weighting": True}).fit(frame, method="map", progress=False)
        >>> ax = checked.simulate(progress=False).plot_estimators("death")
        """
        from bayes_gform.report.plots import at_one_time, canvas

        view = self._view
        if not (parts := at_one_time.cross_check_rows(view)):
            raise StudyError("These results have no other estimates. Under [checks], set doubly_robust or weighting.")
        name = list(parts)[0 if variable is None else position(variable, list(parts), "checked variable")]
        return canvas.on_axes(ax, lambda ax: at_one_time.estimators(ax, view, view.outcome(name), parts[name]))

    def plot_shape(self, model: str, term: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a curve or a pair that ``flexible()`` learned, on the scale of the model's linear predictor.

        Parameters
        ----------
        model : str
            The modelled variable.
        term : str, optional
            One of those in ``Result.checks["shapes"]``, such as ``"curve(x)"`` or ``"pair(x, age)"``. By default, the
            largest. Where several strata or levels have it, that in which it is largest.
        ax
            As in ``plot_risk``.

        Examples
        --------
        >>> models = [*study.models[:-1], {"formula": "death ~ flexible(a, I(exp(x)))", "family": "event"}]
        >>> curved = study.replace(models=models).fit(frame, method="map", progress=False)
        >>> curved.simulate(checks=False, progress=False).plot_shape("death").get_ylabel()
        'Change in log odds'
        """
        from bayes_gform.report import shapes
        from bayes_gform.report.plots import canvas

        view = self._view
        found = shapes.shapes_of(view, model)
        if not found:
            raise StudyError(f"There is no model for '{model}' in which flexible() found a sizeable curve or pair.")
        terms = [rows["term"].iloc[0] for rows in found]
        rows = found[0 if term is None else position(term, terms, "curve or pair")]
        return canvas.on_axes(ax, lambda ax: shapes.shape(ax, view, rows))

    def plot_diagram(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the causal diagram that the formulas imply, for two intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure. The labels suit axes that are 5.6 inches wide.

        Examples
        --------
        >>> "death" in [text.get_text() for text in result.plot_diagram().texts]
        True
        """
        from bayes_gform.report.plots import canvas, diagram

        size = (diagram.WIDTH + 2, diagram.height(self._view) + 0.1)
        return canvas.on_axes(ax, lambda ax: diagram.diagram(ax, self._view), size)
