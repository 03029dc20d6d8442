import pytest
from matplotlib.figure import Figure

from bayes_gform.report import figures
from tests.report import cohorts
from tests.report.cohorts import CAUSE, DEATH, LOST, MARKER, SCORE, STATIC, TREATED, analysed, study, thresholds

LABELS = {
    "month": "Months since entry",
    "marker": "Viral load (log copies)",
    "treated": "therapy",
    "death": "dying",
    "lost": "dropout",
    "region": "Area",
    "always": "Treat all",
    "above_{x}": "Start over {x}",
}


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def no_pictures(monkeypatch):
    """For a test of a page's words. The pictures take nearly all the time."""
    monkeypatch.setattr(figures, "pictures", lambda drawings: [])


@pytest.fixture(scope="session")
def full_fit():
    """Causes, deaths among the lost, a family of regimes, groups and a measure."""
    lost = LOST | {"dead": {"event": "death", "probability": 0.2}}
    cause = CAUSE | {"misclassification": {"cause": "heart", "sensitivity": 0.9, "specificity": 0.95}}
    return cohorts.fitted(
        study(
            models=[MARKER, TREATED, lost, DEATH, cause],
            regimes=[*STATIC, thresholds([1, -1, 0])],
            reference="never",
            measures=[{"name": "high", "ever": "marker > 1"}],
            report={"groups": {"region": "region"}, "level": 0.9, "answer": {"variable": "death"}},
        )
    )


@pytest.fixture(scope="session")
def full(full_fit):
    return full_fit.simulate(simulations=400, progress=False)


@pytest.fixture(scope="session")
def point():
    return analysed(study(), method="mle")


@pytest.fixture(scope="session")
def bootstrapped():
    return analysed(study(), method="mle", bootstrap=6)


@pytest.fixture(scope="session")
def both():
    return analysed(study(), bootstrap=4, checks=False)


@pytest.fixture(scope="session")
def prior_alone():
    return analysed(study(regimes=[]), method="prior")


@pytest.fixture(scope="session")
def many():
    return analysed(study(regimes=[thresholds(step / 8 for step in range(-10, 10))]), method="map", checks=False)


@pytest.fixture(scope="session")
def crowd(full_fit):
    """Thirteen regimes, in two families that vary different things under one letter."""
    shifts = {"name": "less_{x}", "for": {"x": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}, "set": {"marker": "marker - x"}}
    regimes = [thresholds([-1, -0.5, 0, 0.5, 1, 2]), shifts]
    asked = {"reference": "above_2", "measures": [], "report": {"answer": {"variable": "death"}}}
    return full_fit.simulate(regimes, **asked, simulations=400, checks=False, progress=False)


@pytest.fixture(scope="session")
def at_end():
    """No events, and a reported time before the outcome is measured."""
    data = cohorts.cohort()
    finished = data[data["id"].isin(data["id"][data["score"].notna()])]
    return analysed(study(models=[MARKER, TREATED, SCORE], report={"times": [2]}), finished)


@pytest.fixture(scope="session")
def one_interval():
    death = {"formula": "death ~ treated", "family": "event"}
    return analysed(study(models=[death, CAUSE]), cohorts.cohort(intervals=1))


@pytest.fixture(scope="session")
def hostile():
    return analysed(*cohorts.hostile())


@pytest.fixture(scope="session")
def paper():
    """Labels, a mediation, a total and the doubly robust check."""
    asked = study(
        models=[MARKER, TREATED, LOST, DEATH | {"formula": "death ~ marker + treated + region"}],
        regimes=[*STATIC, thresholds([1])],
        reference="never",
        labels=LABELS,
        measures=[{"name": "doses", "total": "treated"}],
        mediations=[{"name": "split", "regime": "always", "reference": "never", "through": ["marker"]}],
        checks={"doubly_robust": True},
        report={"groups": {"region": "region"}},
    )
    return analysed(asked)
