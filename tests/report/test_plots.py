"""What is drawn is compared with the draws themselves, or with the tidy tables."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import bayes_gform as bg
from tests.report.cohorts import analysed, study


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band(collection):
    """The lower and upper edges of a filled area, at each of its times."""
    points = collection.get_paths()[0].vertices
    heights = [points[points[:, 0] == time, 1] for time in np.unique(points[:, 0])]
    return np.array([[each.min() for each in heights], [each.max() for each in heights]])


def quantiles(draws):
    return draws.quantile([0.5, 0.05, 0.95], ("chain", "draw")).values


def test_risk_curves_are_the_median_and_interval_of_the_draws(full, ax):
    assert full.plot_risk("death:heart", regimes=["always", "natural"], group="region=south", ax=ax) is ax
    assert legend(ax) == ["always", "natural"]
    for name, line, area in zip(legend(ax), ax.lines, ax.collections, strict=True):
        expected = 100 * quantiles(full.risk.sel(event="death:heart", regime=name, group="region=south"))
        np.testing.assert_array_equal(line.get_xdata(), range(5))
        np.testing.assert_allclose([line.get_ydata(), *band(area)], expected, rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()[0]) == ("month", "Risk of death:heart (%)", 0)


@pytest.mark.parametrize(("contrast", "reference"), [("difference", None), ("ratio", "above_0")])
def test_contrasts_are_taken_within_each_draw(full, ax, contrast, reference):
    full.plot_contrast(contrast=contrast, regimes="always", reference=reference, ax=ax)
    risks = full.risk.sel(event="death", group="all")
    own, base = risks.sel(regime="always"), risks.sel(regime=reference or "never")
    expected = quantiles(own / base if contrast == "ratio" else 100 * (own - base))
    np.testing.assert_allclose([ax.lines[0].get_ydata(), *band(ax.collections[0])], expected, rtol=1e-5)
    assert ax.lines[-1].get_ydata()[0] == (contrast == "ratio")
    assert ax.get_yscale() == ("log" if contrast == "ratio" else "linear")
    assert legend(ax) == [f"always vs {reference or 'never'}"]


def test_a_mean_stays_on_its_own_scale(full, ax):
    full.plot_measure("marker", regimes="always", ax=ax)
    expected = quantiles(full.draws("marker").sel(regime="always", group="all"))[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, rtol=1e-6)
    assert ax.get_ylabel().replace("\n", " ") == "Mean of marker among those at risk"


def test_thresholds_are_put_in_order(full, ax):
    full.plot_thresholds(time=3, ax=ax)
    risks = 100 * full.risk.sel(event="death", group="all", time=3)
    expected = quantiles(risks.sel(regime=["above_-1", "above_0", "above_1"]))
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [-1, 0, 1])
    np.testing.assert_allclose([ax.lines[0].get_ydata(), *band(ax.collections[0])], expected, rtol=1e-6)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(float(risks.sel(regime="natural").median()))


def test_a_second_parameter_gets_a_line_for_each_value(ax):
    family = {"name": "{x}/{g}", "for": {"x": [0, 1], "g": [0, 2]}, "initiate": "treated", "when": "marker > x"}
    result = analysed(study(regimes=[family | {"grace": "g"}]), method="mle", checks=False)
    result.plot_thresholds(parameter="g", contrast="difference", ax=ax)
    assert legend(ax) == ["0/g vs natural", "1/g vs natural"]
    assert ax.get_xlabel() == "Grace period (intervals)"
    rows = result.contrasts([4]).query("contrast == 'difference' and variable == 'death'").set_index("regime")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 100 * rows["estimate"][["1/0", "1/2"]])


def test_the_forest_has_each_groups_contrast_on_its_row(full, ax):
    full.plot_forest(regimes="always", ax=ax)
    groups = [label.get_text() for label in ax.get_yticklabels()]
    assert groups == ["all", "region=north", "region=south"]
    rows = full.contrasts([4]).query("contrast == 'difference' and variable == 'death' and regime == 'always'")
    rows = 100 * rows.set_index("group").loc[groups, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.column_stack([rows["estimate"], ax.get_yticks()]))
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], rows[["lower", "upper"]])


def test_causes_are_stacked_with_none_counted_twice(full, ax):
    full.plot_causes(regime="always", ax=ax)
    assert legend(ax) == ["death:other", "death:heart"]
    medians = 100 * full.risk.sel(regime="always", group="all").median(("chain", "draw"))
    heart, other = (medians.sel(event=f"death:{cause}").values for cause in ("heart", "other"))
    np.testing.assert_allclose(band(ax.collections[0]), [np.zeros(5), heart], rtol=1e-6)
    np.testing.assert_allclose(band(ax.collections[1]), [heart, heart + other], rtol=1e-6)


def test_natural_course_panels_hold_the_checks_table(full):
    axes = Figure().subplots(1, 3)
    assert full.plot_natural_course(["death", "marker"], ax=axes) == list(axes[:2])
    for ax, name, factor in zip(axes, ["death", "marker"], [100, 1], strict=False):
        rows = full.checks["natural_course"].set_index("variable").loc[name]
        drawn = [*(line.get_ydata() for line in ax.lines), *band(ax.collections[0])]
        columns = ["simulated", "observed", "unweighted", "simulated_lower", "simulated_upper"]
        np.testing.assert_allclose(drawn, factor * rows[columns].T)


def test_a_point_estimate_has_bands_only_from_a_bootstrap(point, bootstrapped, ax):
    assert not point.plot_risk(ax=Figure().add_subplot()).collections
    bootstrapped.plot_risk(regimes="never", ax=ax)
    rows = bootstrapped.estimates().query("variable == 'death' and regime == 'never'")
    np.testing.assert_allclose(band(ax.collections[0]), 100 * rows[["lower", "upper"]].T)


def test_many_regimes_get_their_own_colours_and_a_short_legend(many, ax):
    many.plot_risk(ax=ax)
    assert len({str(line.get_color()) for line in ax.lines}) == 21
    assert ax.get_legend().get_title().get_text() == "12 of 21 are named"


def test_bands_are_left_out_of_a_crowd_unless_asked_for(full, crowd):
    assert len(full.plot_risk(ax=Figure().add_subplot()).collections) == 6
    counts = [len(crowd.plot_risk(bands=bands, ax=Figure().add_subplot()).collections) for bands in (None, True)]
    assert counts == [0, 13]


def test_a_regime_keeps_its_colour(full):
    among_all, alone = (full.plot_risk(regimes=names, ax=Figure().add_subplot()) for names in (None, "always"))
    assert among_all.lines[legend(among_all).index("always")].get_color() == alone.lines[0].get_color()


def test_an_outcome_at_the_end_is_drawn_at_the_end(at_end, ax):
    expected = at_end.draws("score").sel(group="all", time=4).median(("chain", "draw"))
    at_end.plot_measure(ax=ax)
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], expected, rtol=1e-6)
    assert len(ax.collections) == 3
    forest = at_end.plot_forest(contrast=None, ax=Figure().add_subplot())
    np.testing.assert_allclose([line.get_xdata()[0] for line in forest.lines], expected, rtol=1e-6)


def test_without_regimes_the_forest_shows_the_risk(prior_alone, ax):
    prior_alone.plot_forest(ax=ax)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(100 * float(prior_alone.risk.sel(time=4).median()))


@pytest.mark.parametrize(
    ("result", "plot", "options", "message"),
    [
        ("full", "plot_risk", {"event": "deth"}, "Did you mean 'death'"),
        ("full", "plot_risk", {"regimes": "nevr"}, "Did you mean 'never'"),
        ("full", "plot_measure", {"group": "region=nort"}, "Did you mean 'region=north'"),
        ("full", "plot_contrast", {"contrast": "odds"}, "difference, ratio"),
        ("full", "plot_forest", {"time": 77}, "no kept time '77'"),
        ("full", "plot_thresholds", {"parameter": "y"}, "no parameter 'y'"),
        ("full", "plot_natural_course", {"ax": []}, "only 0 axes"),
        ("point", "plot_thresholds", {}, "no family of regimes"),
        ("point", "plot_causes", {}, "nothing to stack"),
        ("prior_alone", "plot_contrast", {}, "a regime besides the reference"),
        ("at_end", "plot_risk", {}, "no events"),
        ("many", "plot_natural_course", {}, "no natural-course check"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why_and_leaves_no_figure(request, result, plot, options, message):
    before = pyplot.get_fignums()
    with pytest.raises(bg.StudyError, match=message):
        getattr(request.getfixturevalue(result), plot)(**options)
    assert pyplot.get_fignums() == before


def test_without_axes_a_plot_gets_a_pyplot_figure(point):
    for ax in (point.plot_risk(), *point.plot_natural_course()[:1]):
        assert ax.figure.number in pyplot.get_fignums()
        pyplot.close(ax.figure)
