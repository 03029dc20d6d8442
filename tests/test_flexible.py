"""flexible() finds known curves and pairs, whatever the variables' units, and its fast paths match their twins."""

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats
from scipy.special import expit

import bayes_gform as bg
from bayes_gform.api.preparing import prepare
from bayes_gform.formulas import flexible
from bayes_gform.formulas.grammar import MOST_FLEXIBLE_ARGUMENTS, parse_formula, parse_terms
from bayes_gform.formulas.history import single_person
from bayes_gform.formulas.nodes import var
from bayes_gform.inference.flexible_terms import MOST_PAIR_COLUMNS
from bayes_gform.inference.points import find_point
from bayes_gform.inference.samplers import Sampling, sample_block
from benchmarks import flexible as benchmark
from tests.cohorts import ARMS, DATA, effect, followed, followed_study
from tests.families.studies import blocks_of
from tests.inference.test_joint import assert_fused_is_plain, function_of_vector

QUIET = {"jobs": 1, "progress": False}


def bent(people=3000, seed=0):
    """One interval. Treatment and death follow a bowl in the log of a skewed number, and its product with a year."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(people), "t": 0, "crp": rng.lognormal(1, 1.2, people)})
    frame["year"] = rng.integers(1990, 2021, people)
    frame["region"] = rng.choice(["north", "south", "west"], people)
    level = np.log(frame["crp"]) - 1
    sickness = np.abs(level) + 0.5 * level * (frame["year"] - 2005) / 9 - 1
    frame["A"] = (rng.random(people) < expit(1.5 * sickness)) * 1
    frame["Y"] = (rng.random(people) < expit(-0.5 + 1.2 * sickness - 0.6 * frame["A"])) * 1
    return frame, (expit(-1.1 + 1.2 * sickness) - expit(-0.5 + 1.2 * sickness)).mean()


def one_model(terms, **keys):
    models = [{"formula": f"Y ~ {terms}", "family": "event", **keys}]
    return bg.Study(data=DATA, models=models, regimes=ARMS, reference="never")


def difference(study, frame):
    return effect(study.fit(frame, method="map", **QUIET).simulate(checks=False, **QUIET))["estimate"]


def shapes_in(study, frame):
    return [term for term in prepare(study, frame, 0).family("Y").terms if term.is_shape]


def test_it_removes_confounding_that_straight_lines_leave():
    frame, truth = bent(8000)
    assert abs(difference(one_model("A + crp + year"), frame) - truth) > 0.1
    assert difference(one_model("flexible(A, crp, year)"), frame) == pytest.approx(truth, abs=0.025)


def test_no_unit_origin_sign_label_or_order_changes_the_answer():
    frame, _ = bent(600)
    names = {"north": "z", "south": "a", "west": "m"}
    changed = frame.assign(crp=5e4 - 1000 * frame["crp"], year=frame["year"] / 10, region=frame["region"].map(names))
    first = difference(one_model("flexible(A, crp, year, region)"), frame)
    assert difference(one_model("flexible(region, year, A, crp)"), changed[::-1]) == pytest.approx(first, abs=2e-4)


@pytest.mark.parametrize(
    "values",
    [
        stats.norm(1e6, 1).rvs(500, random_state=0),
        stats.lognorm(3).rvs(500, random_state=0),
        np.append(np.zeros(490), np.arange(1.0, 11)),
        np.append(np.arange(499.0), 1e9),
        np.arange(500.0) % 3,
    ],
    ids=["far from 0", "very skewed", "a rare dose", "an outlier", "three values"],
)
def test_a_curve_has_no_straight_part_and_a_size_of_one(values):
    argument = flexible.number("v", var("v"), values)
    columns = single_person("v", values).matrix(argument.curve, np.arange(len(values)))
    assert 1 <= len(columns) <= 6
    assert columns.mean(axis=1) == pytest.approx(0, abs=1e-5)
    assert columns @ stats.zscore(values) / len(values) == pytest.approx(0, abs=0.01)
    assert (columns**2).mean(axis=1).sum() == pytest.approx(1, abs=1e-5)
    beyond = single_person("v", values.max() * np.array([2.0, 9.0]))
    near, far = beyond.matrix([*argument.curve, *argument.factors], np.arange(2)).T
    assert near == pytest.approx(far)


def test_only_curves_and_pairs_are_shrunk():
    frame, _ = bent(400)
    (block,) = blocks_of(one_model("flexible(A, crp, year, I(region == 'west'))"), frame)
    shrunk = pd.Series([block.labels[place].rpartition("[")[0] for place in block.prior.shrinkage.members])
    widths = shrunk.value_counts()
    assert widths[["curve(crp)", "pair(crp, year)", "pair(A, crp)"]].tolist() == [6, 6, 3]
    assert widths["pair(A, I(region == 'west'))"] == 1
    assert block.prior.heavy_tails.covers[:5].all()
    assert block.size == 5 + len(shrunk)


def test_a_shape_that_predicts_the_treatment_is_shrunk_less_and_so_confounds_less():
    """A has no effect, and the noise is made orthogonal to every column. So A's coefficient is all bias."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(1000), "t": 0, "u": rng.normal(size=1000), "v": rng.normal(size=1000)})
    sickness = frame["u"] * frame["v"] + 0.7 * frame["u"] ** 2
    frame["A"] = (rng.random(1000) < expit(sickness - 0.7)) * 1
    frame["Y"] = rng.normal(size=1000)
    models = [{"formula": "Y ~ flexible(A, u, v)", "family": "normal", "first": "modelled"}]
    unaware = bg.Study(data=DATA, models=models)
    aware = unaware.replace(regimes=ARMS, reference="never")
    design = blocks_of(unaware, frame)[0].rows.designs[0].T
    frame["Y"] += 0.15 * sickness - design @ np.linalg.lstsq(design, frame["Y"])[0]
    biases = []
    for study in (unaware, aware):
        coefficients = study.fit(frame, method="map", **QUIET).coefficients().set_index("term")
        biases.append(coefficients.loc["A", "estimate"])
    assert biases[0] > 0.015
    assert abs(biases[1]) < biases[0] / 2


def test_a_resumed_run_gives_the_draws_of_a_fresh_one_whatever_its_regimes_were(tmp_path):
    frame, _ = bent(200)
    study = one_model("flexible(A, crp)")
    without = study.replace(regimes=[], reference="natural")
    edited = study.replace(regimes=[ARMS[0], {"name": "some", "set": {"A": "crp > 3"}}])
    options = {"method": "laplace", "draws": 20, "seed": 1, **QUIET}
    for earlier in (without, study):
        earlier.fit(frame, checkpoints=tmp_path, **options)
    resumed = edited.fit(frame, checkpoints=tmp_path, **options).coefficients()
    assert len(list(tmp_path.iterdir())) == 2
    pd.testing.assert_frame_equal(resumed, edited.fit(frame, **options).coefficients())


def test_a_saved_fit_keeps_its_prior_where_only_a_python_rule_named_the_treatment(tmp_path):
    frame, _ = bent(300)
    regime = bg.Regime(name="some", rules=[{"set": {"A": lambda crp: crp > 3}}])
    study = one_model("flexible(A, crp, year)").replace(regimes=[regime], reference="natural")
    fit = study.fit(frame, method="map", **QUIET)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bg.GformWarning, match="python-regimes"):
        loaded = bg.load_fit(tmp_path / "fit.nc", frame)
    pd.testing.assert_frame_equal(loaded.covariance("Y"), fit.covariance("Y"))
    others = {"regimes": ARMS, "reference": "never", "simulations": 600, "checks": False, **QUIET}
    assert effect(loaded.simulate(**others))["estimate"] == effect(fit.simulate(**others))["estimate"]


@pytest.mark.parametrize("rule", ["crp > 3", "year == 1990", "log(crp) ** 2"])
def test_a_treatment_that_the_other_terms_decide_still_fits(rule):
    frame, _ = bent(400)
    frame["A"] = frame.eval(rule) * 1.0
    fit = one_model("flexible(A, crp, year)").fit(frame, method="map", **QUIET)
    assert fit.coefficients().query("term != 'Intercept'")["estimate"].abs().max() < 5


@pytest.mark.parametrize("is_a_dose", [False, True])
def test_screening_keeps_a_pair_that_shows_only_in_the_treatment(is_a_dose):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 9))).add_prefix("z").assign(id=range(1500), t=0)
    frame["A"] = (rng.random(1500) < expit(frame["z0"] * frame["z1"])) * 1
    if is_a_dose:
        frame["A"] *= rng.uniform(1, 3, 1500)
    frame["Y"] = (rng.random(1500) < expit(frame["z2"] * frame["z3"] - 1)) * 1
    study = one_model(f"flexible(A, {', '.join(f'z{number}' for number in range(9))})")
    pairs = [term for term in shapes_in(study, frame) if term.kind == "pair"]
    assert {"pair(z0, z1)", "pair(z2, z3)"} <= {term.label for term in pairs}
    assert sum(len(term.columns) for term in pairs) < MOST_PAIR_COLUMNS / 2


def test_screening_keeps_few_of_hundreds_of_pairs_that_only_chance_favours_for_the_response():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(1000, 24))).add_prefix("z").assign(id=range(1000), t=0, A=0)
    frame["Y"] = (rng.random(1000) < expit(frame["z2"] * frame["z3"] - 1)) * 1
    study = one_model(f"flexible({', '.join(f'z{number}' for number in range(24))})").replace(
        regimes=[], reference="natural"
    )
    pairs = [term.label for term in shapes_in(study, frame) if term.kind == "pair"]
    assert "pair(z2, z3)" in pairs
    assert len(pairs) <= 2


def lasting(kind, people=500, seed=0):
    """Six intervals and 14 baseline numbers. The treatment has a curve in z0 and the pair of z1 and z2, and lasts."""
    rng = np.random.default_rng(seed)
    baseline = pd.DataFrame(rng.normal(size=(people, 14))).add_prefix("z").assign(id=range(people))
    pull = 0.8 * (baseline["z0"].abs() - 0.8) + 0.5 * baseline["z1"] * baseline["z2"]
    treated = np.zeros(people)
    intervals = []
    for time in range(6):
        if kind == "dose":
            treated = 0.9 * treated + pull + rng.normal(size=people)
        elif kind == "absorbing":
            treated = np.maximum(treated, rng.random(people) < expit(pull - 2))
        elif kind == "switching" or time == 0:
            treated = (rng.random(people) < expit(pull + 4 * treated - 2 * bool(time))) * 1.0
        intervals.append(baseline.assign(t=time, A=treated, Y=rng.normal(size=people)))
    return pd.concat(intervals)


def with_many_numbers(kind, treatment="A", **keys):
    numbers = ", ".join(f"z{number}" for number in range(14))
    first = {"first": "modelled"}
    study = one_model(f"flexible({treatment}, {numbers})", family="normal", **(keys if "at" in keys else first | keys))
    if kind == "baseline":
        return study
    of_treatment = {"formula": "A ~ z0", "family": "normal" if kind == "dose" else "binary"}
    return study.replace(models=[of_treatment | {"absorbing": kind == "absorbing"}, *study.models])


@pytest.mark.parametrize("kind", ["switching", "absorbing", "dose", "baseline"])
def test_a_treatment_that_lasts_does_not_pass_chance_pairs_off_as_confounders(kind):
    """Of 90 pairs that are nothing, about 3 should reach a Bayes factor of e."""
    pairs = [term.label for term in shapes_in(with_many_numbers(kind), lasting(kind)) if term.kind == "pair"]
    assert "pair(z1, z2)" in pairs
    assert len(pairs) <= 8


@pytest.mark.parametrize("kind", ["switching", "absorbing", "dose"])
def test_many_curves_share_a_scale_but_a_confounder_keeps_its_own(kind):
    block = blocks_of(with_many_numbers(kind), lasting(kind))[-1]
    scales = block.prior.shrinkage.labels
    assert {"spread of curve(z0)", "spread of all curves"} <= set(scales)
    assert "local scale of curve(A)" not in scales
    assert sum(label.startswith("local scale of curve") for label in scales) >= 9


def test_a_baseline_treatment_says_no_more_for_being_on_every_row():
    frame = lasting("baseline")
    study = with_many_numbers("baseline")
    repeated, once = (shapes_in(study, each)[0] for each in (frame, frame[frame["t"] == 0]))
    assert np.linalg.norm(repeated.treatment_slopes) == pytest.approx(np.linalg.norm(once.treatment_slopes), rel=0.1)
    assert "spread of all curves" in blocks_of(study, frame)[0].prior.shrinkage.labels


@pytest.mark.parametrize("change", ["rounding", "one cell", "ramp", "drift"])
@pytest.mark.parametrize("at_end", [False, True])
def test_a_dose_that_was_chosen_at_first_keeps_its_confounders_however_it_moves_later(change, at_end):
    frame = lasting("dose").sort_values(["id", "t"], ignore_index=True)
    first = frame.groupby("id")["A"].transform("first")
    frame["A"] = {
        "rounding": first * (frame["t"] + 1) / (frame["t"] + 1),
        "one cell": first + 0.1 * (frame.index == 3),
        "ramp": first + frame["t"],
        "drift": first + np.random.default_rng(0).normal(0, 0.1, len(frame)),
    }[change]
    shapes = shapes_in(with_many_numbers("dose", **({"at": "end"} if at_end else {})), frame)
    assert {"curve(z0)", "pair(z1, z2)"} <= {term.label for term in shapes if term.bears_on_treatment}


def test_an_outcome_at_the_end_keeps_the_confounders_of_an_earlier_decision():
    frame = lasting("baseline").sort_values(["id", "t"], ignore_index=True)
    switches = pd.Series(np.random.default_rng(0).random(len(frame)) < 0.03).groupby(frame["id"]).cumsum()
    frame["A"] = (frame["A"] + switches) % 2
    assert "pair(z1, z2)" in [term.label for term in shapes_in(with_many_numbers("switching", at="end"), frame)]


def test_the_coding_of_two_treatments_changes_no_prior():
    frame = lasting("switching", people=200)
    study = with_many_numbers("dose").replace(regimes=ARMS[:1])
    plain, recoded = (shapes_in(study, each) for each in (frame, frame.assign(A=frame["A"] * 50)))
    assert recoded[0].treatment_slopes[0] == pytest.approx(plain[0].treatment_slopes[0], abs=1e-6)


def test_a_last_dose_of_nothing_may_have_no_logarithm():
    frame = lasting("dose", people=200)
    frame["A"] = frame["A"].clip(lower=0)
    frame["Y"] *= frame["A"] > 0
    shapes = shapes_in(with_many_numbers("dose", "log(A)", when="A > 0", otherwise=0), frame)
    (curve,) = [term for term in shapes if term.label == "curve(z0)"]
    assert np.isfinite(curve.treatment_slopes[0]).all()


def test_the_report_draws_the_true_shapes_in_place_of_their_coefficients(tmp_path):
    fit = one_model("flexible(A, crp, year, region)").fit(bent(4000)[0], method="laplace", draws=50, **QUIET)
    result = fit.simulate(simulations=4000, checks=False, **QUIET)
    shapes = result.checks["shapes"]
    assert set(shapes["term"].unique()[:2]) == {"curve(crp)", "pair(crp, year)"}
    curve = shapes[shapes["term"] == "curve(crp)"]
    bowl = 1.2 * np.abs(np.log(curve["value"].to_numpy(float)) - 1)
    assert np.sqrt(np.mean((curve["estimate"] - bowl) ** 2)) < 0.3
    assert len(result.plot_shape("Y", "pair(crp, year)").get_legend().get_texts()) == 3
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The model for Y against crp, by year" in page
    assert "curve(crp)[1]" not in page


def test_the_pymc_model_has_the_same_posterior():
    frame, _ = bent(200)
    study = one_model("flexible(A, crp, year)")
    (block,) = blocks_of(study, frame)
    prior = block.prior
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", cast_policy="numpy+floatX"):
        assert_fused_is_plain(study, frame, points=1)
        model = study.build_model(frame)
        outputs = model.replace_rvs_by_values([model["Y"], model["Y_spread"]])
        at, size = function_of_vector(model, [model.logp(), *outputs], "stabilize")
        # Further out the log odds pass 30, where PyMC's 1 - p has few digits left.
        points = [at(vector) for vector in np.random.default_rng(0).normal(0, 0.2, (3, size))]
    gaps = []
    for log_density, coefficients, scales in points:
        x = block.standardised(coefficients)
        # PyMC moves the shrunk coefficients in units of their prior's standard deviation.
        unscaled = x[prior.shrinkage.members] * np.sqrt(prior.shrinkage.precision(np.log(scales)))
        ours = block.objective.evaluate(x)[0] + prior.log_density(x, np.log(scales)) - unscaled @ unscaled / 2
        gaps.append(log_density - ours)
    assert np.ptp(gaps) < 1e-5


def test_laplace_keeps_its_worth_with_few_events():
    frame, _ = bent(1500)
    frame["Y"] *= frame["id"] % 12 == 0
    (block,) = blocks_of(one_model("flexible(A, crp, year, region)"), frame)
    draws = sample_block(block, Sampling("laplace", 250, 2), np.random.default_rng(0), 1, lambda _: None)
    assert draws.ess.min() > 400
    assert draws.values[0, 0, block.size :] == pytest.approx(np.exp(find_point(block, "map").mode.log_scales))


def test_both_engines_and_a_saved_fit_agree(tmp_path):
    frame = followed(300).drop(columns="cause")
    formulas = ["L ~ flexible(lag(L), lag(A), W)", "A ~ flexible(L, lag(A))", "lost ~ A", "Y ~ flexible(A, L, W, t)"]
    families = ["normal", "binary", "censoring", "event"]
    models = [{"formula": formula, "family": family} for formula, family in zip(formulas, families, strict=True)]
    fit = followed_study(models=models).fit(frame, method="map", **QUIET)
    fit.save(tmp_path / "fit.nc")
    options = {"simulations": 9000, "checks": False, **QUIET}
    compiled = effect(fit.simulate(**options))["estimate"]
    assert effect(bg.load_fit(tmp_path / "fit.nc", frame).simulate(**options))["estimate"] == compiled
    assert effect(fit.simulate(engine="reference", **options))["estimate"] == pytest.approx(compiled, abs=0.01)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("flexible()", "needs its variables"),
        ("flexible(a + b)", "between commas"),
        ("flexible(a, rcs(b, 3))", "any other term beside"),
        ("flexible(a, knots=3)", "between commas"),
        ("a * flexible(b, c)", "stands by itself"),
        ("flexible(a, b):flexible(c)", "stands by itself"),
        ("flexible(a, b) - a", "cannot be removed"),
        (f"flexible({', '.join(f'z{number}' for number in range(MOST_FLEXIBLE_ARGUMENTS + 1))})", "the limit"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, message):
    with pytest.raises(bg.StudyError, match=message):
        parse_formula(f"y ~ {terms}")


def test_it_is_refused_where_it_would_be_straight_lines_or_ignore_a_prior():
    with pytest.raises(bg.StudyError, match="only in a model's own formula"):
        parse_terms("flexible(a, b)")
    with pytest.raises(bg.StudyError, match="whose prior is learned"):
        shapes_in(one_model("flexible(A, crp)", term_priors={"curve(crp)": "normal(0, 1)"}), bent(100)[0])


def test_the_benchmark_reaches_its_table():
    scenario = "straight lines, 50 deaths"
    rows = pd.DataFrame(benchmark.analyse(scenario, 0, "laplace")).assign(scenario=scenario, cohort=0, method="laplace")
    assert ((rows["estimate"] - rows["truth"]).abs() < 3 * rows["sd"]).all()
    assert benchmark.tables(rows).count(scenario) == 3
