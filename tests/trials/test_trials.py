"""Sequential trials against sums written out by hand, and the compiled simulator against the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gform as bg
from bayes_gform.estimators.g_formula import blocks
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.reference import ENGINES, on_engine
from bayes_gform.estimators.observed import trial_rows
from tests.estimators.studies import curve, expit, model, simulate
from tests.trials.routine_care import ALWAYS, DEATH, MARKER, NEVER, TREATMENT, emulation, routine_care, starts_of

FRAME = routine_care(300)
QUIET = {"progress": False, "jobs": 1}
# With a marker that has no noise, a path under a fixed treatment is known exactly.
EXACT = {"x": [0.2, 0.7, -0.6], "x_sigma": 1e-12, "a": [-1.5, 1, 2.5], "death": [-3, -0.7, 0.6, 0.1]}
DRAWN = TREATMENT | {"first": "modelled"}


def exact_risks(starts, treatments):
    """By start and interval."""
    x = starts["x"].to_numpy()
    hazards = []
    for k, a in enumerate(treatments):
        hazards.append(expit(-3 - 0.7 * a + 0.6 * x + 0.1 * (starts["t"].to_numpy() + k)))
        x = 0.2 + 0.7 * x - 0.6 * a
    return 1 - np.cumprod(1 - np.column_stack(hazards), axis=1)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize(("starts", "entry"), [("each", None), ("first", None), ("each", "first")])
def test_the_risk_is_the_mean_over_eligible_rows_with_the_cohorts_time_in_the_models(starts, entry, engine):
    frame = FRAME[FRAME["t"] >= FRAME["id"] % 4] if entry else FRAME
    frame = frame.assign(before=frame.groupby("id")["a"].shift().fillna(0))
    delayed = {"name": "delayed", "set": {"a": "t >= 1"}}
    groups = {"late": "t >= 2", "high": "baseline(x) > 1"}
    study = emulation(
        trials={"starts": starts},
        regimes=[NEVER, delayed],
        data={"weights": "1 + clinic", "entry": entry},
        report={"groups": groups},
    )
    result = simulate(study.with_posterior(EXACT, frame), engine=engine)
    rows = starts_of(frame) if starts == "each" else starts_of(frame).groupby("id").head(1)
    for group, among in {"all": rows, "late": rows[rows["t"] >= 2], "high": rows[rows["x"] > 1]}.items():
        for regime, treatments in {"never": [0, 0, 0], "delayed": [0, 1, 1]}.items():
            expected = np.average(exact_risks(among, treatments), axis=0, weights=1 + among["clinic"])
            assert_allclose(curve(result, "death", regime, group), expected, rtol=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_models_and_derived_variables_go_on_from_the_past_and_measures_begin_anew(engine):
    measures = {
        "sum": "cumsum(a)",
        "with the past": "cumsum(a, prebaseline=true)",
        "derived": "so_far + month",
        "change": "lag(x - baseline(x))",
        "time": "t",
    }
    study = emulation(
        MARKER,
        DRAWN,
        model("death ~ cumsum(a) + baseline(x)", "event"),
        derived={"so_far": "cumsum(a)", "month": "t"},
        measures=[{"name": name, "mean": expression} for name, expression in measures.items()],
    )
    result = simulate(study.with_posterior(EXACT | {"death": [-3, 0.2, 0.5]}, FRAME), engine=engine)
    by_person = FRAME.groupby("id")
    frame = FRAME.assign(past=by_person["a"].cumsum() - FRAME["a"], first=by_person["x"].transform("first"))
    rows = starts_of(frame.assign(last=by_person["x"].shift().fillna(frame["x"])))
    doses = rows[["past"]].to_numpy() + np.arange(1, 4)
    alive = np.cumprod(1 - expit(-3 + 0.2 * doses + 0.5 * rows[["first"]].to_numpy()), axis=1)
    x = rows["x"].to_numpy()
    expected = {
        "sum": np.array([1, 2, 3]),
        "with the past": doses,
        "derived": doses + rows[["t"]].to_numpy() + np.arange(3),
        "change": np.column_stack([rows["last"] - x, 0 * x, -0.4 - 0.3 * x]),
        "time": np.array([0, 1, 2]),
    }
    assert_allclose(curve(result, "death", "always"), 1 - alive.mean(axis=0), rtol=1e-6)
    for name, values in expected.items():
        assert_allclose(curve(result, name, "always"), (alive * values).sum(axis=0) / alive.sum(axis=0), atol=1e-6)


def awkward(late_entry):
    """With an event and an absorbing state before the treatment, a count after it, and rows before baseline."""
    rng = np.random.default_rng(1)
    frame = FRAME.assign(visits=rng.poisson(1 + FRAME["a"]), ill=rng.random(len(FRAME)) < 0.15)
    frame["ill"] = frame.groupby("id")["ill"].cummax() * 1
    frame["other"] = frame["death"] * (frame["id"] % 3 == 0)
    frame["death"] -= frame["other"]
    frame = frame[frame.groupby("id")["t"].transform("max") > 0]
    return frame[frame["t"] >= frame["id"] % 4] if late_entry else frame


@pytest.mark.parametrize("data", [{}, {"entry": "first"}, {"start": 1}])
def test_the_engines_agree(data):
    study = emulation(
        model("other ~ lag(x) + t", "event"),
        MARKER,
        model("ill ~ x + lag(a)", absorbing=True),
        model("a ~ x + lag(a) + since(ill)"),
        model("visits ~ a + lag(visits, 2)", "poisson"),
        model("death ~ cummean(a) + x + baseline(x) + ill + visits + C(t)", "event"),
        data=data,
        regimes=[
            NEVER,
            {"name": "assigned", "set": {"a": 1}, "stop": 0},
            {"name": "grace", "initiate": "a", "when": "x > baseline(x) - 1", "grace": 1, "schedule": "uniform"},
        ],
        mediations=[{"name": "direct", "regime": "assigned", "reference": "never", "through": ["x"]}],
        measures=[
            {"name": "all visits", "total": "visits"},
            {"name": "ever ill", "ever": "ill"},
            {"name": "time alive", "restricted_mean": True},
        ],
        checks={"accept": ["first-observed", "lag-fill"]},
    )
    fit = study.fit(awkward("entry" in data), method="map", **QUIET)
    for runner in fit._simulator.runners():
        runner.brief = True
    sources = [DrawSource.of(on_engine(fit._simulator, engine), fit._posterior, 0) for engine in ENGINES]
    compiled, reference = (np.array([source.curves(0, 4, repeat).values for repeat in range(10)]) for source in sources)
    # The regimes share their random numbers, so the differences are far from independent, and each is judged alone.
    error = np.sqrt((compiled.var(axis=0, ddof=1) + reference.var(axis=0, ddof=1)) / 10)
    assert (np.abs(compiled.mean(axis=0) - reference.mean(axis=0)) <= 5.5 * error + 1e-9).all()


def test_an_absorbing_state_before_the_treatment_starts_at_its_own_rate():
    study = emulation(
        model("ill ~ 1", absorbing=True, first="modelled"),
        model("a ~ 1", first="modelled"),
        model("death ~ a + ill", "event"),
        trials={"eligible": "not ill"},
    )
    fit = study.with_posterior({"ill": [0], "a": [0], "death": [-30, 0, 0]}, awkward(False))
    assert_allclose(curve(simulate(fit, 50_000), "ill"), [0, 0.5, 0.75], atol=0.005)


def test_on_a_grid_the_times_are_the_intervals_ends_and_no_trial_starts_in_an_instant():
    visits = FRAME.assign(day=30 * FRAME["t"], death=FRAME["death"] * (FRAME["t"] > 0))
    data = {"time": "day", "layout": "visits", "grid": {"start": 0, "stop": 180, "step": 30}}
    assigned = {"name": "assigned", "set": {"a": 1}, "stop": 30}
    fit = emulation(MARKER, DRAWN, DEATH | {"formula": "death ~ a + x"}, data=data, regimes=[assigned]).fit(
        visits, method="map", **QUIET
    )
    paths = fit.paths().query("regime == 'assigned'")
    assert sorted(set(paths["day"])) == [30, 60, 90]
    assert sorted(set(paths["trial"])) == [30, 60, 90, 120]
    assert paths.groupby("day")["a"].min().tolist() == [1, 0, 0]
    first = paths.query("day == 30").astype({"id": int})
    expected = starts_of(visits).query("day > 0")
    assert_allclose(first[["id", "trial", "x"]], expected[["id", "day", "x"]])


@pytest.mark.parametrize("unit", ["id", "clinic"])
def test_the_bayesian_bootstrap_resamples_people_or_clusters_and_never_trials(unit):
    study = emulation(
        DRAWN | {"formula": "a ~ 1"},
        model("death ~ a + age", "event"),
        trials={"eligible": "1", "follow_up": 1},
        data={"cluster": "clinic"} if unit == "clinic" else {},
    )
    draws = {"a": np.zeros((1, 1500, 1)), "death": np.tile([-1, 0, 1], (1, 1500, 1))}
    found = simulate(study.with_posterior(draws, FRAME)).draws("death").sel(regime="never").values.std()
    risks = expit(-1 + FRAME["age"])
    residuals = (risks - risks.mean()).groupby(FRAME[unit]).sum()
    assert found == pytest.approx(np.sqrt(residuals.var() * len(residuals)) / len(FRAME), rel=0.08)


def test_shares_of_the_bootstrap_do_not_depend_on_how_many_are_asked_for_at_once():
    starts = emulation().with_posterior(EXACT, FRAME)._simulator.starts
    whole, in_parts = (np.concatenate(list(starts.multipliers(np.random.default_rng(0), n))) for n in (10_000, 7))
    assert np.array_equal(whole, in_parts)
    assert np.array_equal(starts.reweighted(np.random.default_rng(0)), starts.weights * whole[starts.person])


def test_followers_are_the_same_whether_rules_are_read_step_by_step_or_trial_by_trial(monkeypatch):
    regimes = [
        {"name": "started", "set": {"a": 1}, "stop": 0},
        {"name": "rising", "set": {"a": "x > 1 - t and not lag(a)"}},
        {"name": "ever high", "set": {"a": "ever(x > 1)"}},
    ]
    fit = emulation(regimes=[NEVER, *regimes]).with_posterior(EXACT, FRAME)
    quick = fit.simulate(simulations=1, **QUIET).checks["positivity"].set_index("regime")
    monkeypatch.setattr(trial_rows, "_reads_only_the_step", lambda graphs: False)
    plain = fit.simulate(simulations=1, **QUIET).checks["positivity"].set_index("regime")
    pd.testing.assert_frame_equal(quick, plain)
    starts = starts_of(FRAME)
    assert quick.loc["started", "people_followed"] == starts.loc[starts["a"] == 1, "id"].nunique()


def test_a_sample_of_very_many_trials_stands_for_them_all(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_STARTS", 600)
    monkeypatch.setattr(blocks, "_STARTS_A_PERSON", 0)
    monkeypatch.setattr(blocks, "_FEWEST_SAMPLED", 1)
    frame = routine_care(3000)
    fit = emulation(report={"groups": {"rare": "x > 2.3"}}).with_posterior(EXACT, frame)
    result = simulate(fit)
    rows = starts_of(frame)
    assert fit._simulator.starts.size < 600 < len(rows) / 4
    assert_allclose(curve(result, "death", "never"), exact_risks(rows, [0] * 3).mean(axis=0), rtol=0.06)
    assert_allclose(curve(result, "death", "never", "rare"), exact_risks(rows.query("x > 2.3"), [0] * 3).mean(axis=0))


def test_the_baseline_table_describes_people_as_their_first_trial_starts():
    table = simulate(emulation().with_posterior(EXACT, FRAME)).cohort().set_index(["variable", "treatment"])
    first = starts_of(FRAME).groupby("id").head(1)
    for arm, people in {"all": first, "1": first[first["a"] == 1]}.items():
        assert table.loc[("x", arm), "people"] == len(people)
        assert table.loc[("x", arm), "mean"] == pytest.approx(people["x"].mean())


def test_people_trials_and_distinct_events_are_counted_apart():
    rows = starts_of(FRAME)
    deaths = rows.merge(FRAME.query("death == 1")[["id", "t"]], on="id", suffixes=("", "_death"))
    events = deaths.query("t_death < t + 3")["id"].nunique()
    notes = " ".join(emulation().check(FRAME)["notes"])
    assert f"{rows['id'].nunique()} of the 300 people start {len(rows)} trials" in notes
    assert f"{events} of 'death'" in notes
    assert f"are left out: {len(starts_of(FRAME, 1)) - len(rows)}." in notes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trials": {"eligible": "not a"}}, "'a' lies in the future"),
        ({"trials": {"eligible": "not ever(a)"}}, "'a' lies in the future"),
        ({"trials": {"eligible": "not death"}}, "'death' lies in the future"),
        ({"trials": {"eligible": "naive"}, "data": {"columns": {"naive": "not a"}}}, "'a' lies in the future"),
        ({"trials": {"eligible": "untreated"}}, "'a' changes.*immortal-time"),
        ({"trials": {"eligible": "x > 99"}}, "Nobody is eligible for a trial"),
        ({"trials": {"eligible": "t == 6"}}, "would end after the data do"),
        ({"trials": {"eligible": "clinic"}}, "taken as true or false"),
        ({"trials": {"follow_up": 8}}, "more than the 7 intervals"),
        ({"trials": {"treatment": "age"}}, "needs a \\[\\[model"),
        ({"report": {"groups": {"treated": "a"}}}, "'a' lies in the future"),
        ({"regimes": [{"name": "lower", "set": {"x": 0}}]}, "before a trial starts"),
        ({"regimes": [ALWAYS | {"start": 4}]}, "times run from 0 to 2"),
        ({"simulation": {"horizon": 4}}, "Remove 'horizon'"),
        ({"population": {"file": "others.csv"}}, "cannot go with \\[population"),
    ],
)
def test_trials_that_are_not_defined_are_refused(changes, message):
    with pytest.raises(bg.GformError, match=message):
        emulation(**changes).check(FRAME.assign(untreated=1 - FRAME["a"]))


def test_uneven_intervals_and_a_persons_own_level_are_refused():
    with pytest.raises(bg.StudyError, match="unequal length"):
        emulation().check(FRAME.assign(t=FRAME["t"] ** 2))
    with pytest.raises(bg.StudyError, match=r"cannot go with \(1 \| id\)"):
        emulation(MARKER, DRAWN | {"formula": "a ~ x + (1 | id)"}, DEATH).check(FRAME)
