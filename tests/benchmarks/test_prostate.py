import numpy as np
import pandas as pd
import pytest

from benchmarks import prostate

PEOPLE = 600


@pytest.fixture
def trial_file(tmp_path):
    """A simulated trial in the real file's layout. Monthly hazard 2%; 40% of deaths are from prostate cancer."""
    rng = np.random.default_rng(1)
    month = rng.geometric(0.02, PEOPLE) - 1
    status = np.where(rng.random(PEOPLE) < 0.4, "dead - prostatic ca", "dead - other ca")
    columns = {
        "patno": np.arange(PEOPLE),
        "rx": rng.choice(["placebo", "5.0 mg estrogen", "0.2 mg estrogen"], PEOPLE),
        "dtime": np.minimum(month, 70),
        "status": np.where(month > 70, "alive", status),
        "age": rng.choice([55, 70, 80], PEOPLE),
        "pf": rng.choice(["normal activity", "confined to bed"], PEOPLE),
        "hx": rng.integers(2, size=PEOPLE),
        "hg": rng.choice([11, 14], PEOPLE),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_a_third_of_the_causes_are_hidden(trial_file):
    trial = prostate.read_trial(trial_file)
    hidden = prostate.hide_a_third(trial, np.random.default_rng(1))["recorded"].dropna()
    assert len(hidden) == pytest.approx(trial["recorded"].count() * 2 / 3, abs=0.5)
    assert hidden.equals(trial["recorded"][hidden.index])


def test_the_intervals_hold_a_known_risk(trial_file):
    truth = 40 * (1 - 0.98**60)
    rows = pd.DataFrame(
        [row | {"hiding": hiding} for hiding in (0, 1) for row in prostate.analyse(trial_file, hiding, draws=30)]
    )
    placebo = rows[rows["estimand"] == "placebo"]
    assert ((placebo["lower"] < truth) & (truth < placebo["upper"])).all()
    assert prostate.comparison(placebo)["holds the full-data estimate"] == "1 of 1"
