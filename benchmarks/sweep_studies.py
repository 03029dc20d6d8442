"""One simulated cohort and a plain study of it, and each feature as a change to that study."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

YEARS = 10
FLAGS = 100


def cohort(people: int) -> pd.DataFrame:
    """Blood pressure, a drug that lowers it, and death. The other columns are each read by some features only."""
    rng = np.random.default_rng(7)
    age = rng.gamma(25, 2.4, people).round()
    frailty = rng.normal(0, 2, people)
    baseline = {
        "id": np.arange(people),
        "age": age,
        "smoker": rng.binomial(1, 0.25, people),
        "clinic": np.char.add("c", rng.integers(200, size=people).astype(str)),
        "region": np.char.add("r", rng.integers(20, size=people).astype(str)),
        "weight": rng.lognormal(0, 0.4, people).round(2),
    }
    baseline |= {f"flag{number}": rng.binomial(1, rng.uniform(0.05, 0.4), people) for number in range(FLAGS)}
    pressure = rng.normal(135, 12, people)
    drug = np.zeros(people, int)
    is_followed = np.ones(people, bool)
    years = []
    for year in range(YEARS):
        pressure = rng.normal(48 + 0.6 * pressure + 0.1 * age - 4 * drug + frailty, 8)
        excess = (pressure - 135) / 12
        drug = rng.binomial(1, expit(-1.6 + 0.6 * excess + 2.5 * drug + 0.01 * (age - 60)))
        lost = rng.binomial(1, expit(-4.2 + 0.2 * excess))
        hazard = expit(-3.9 + 0.35 * excess + 0.04 * (age - 60) + 0.5 * baseline["smoker"] - 0.3 * drug)
        death = rng.binomial(1, hazard) * (1 - lost)
        cause = np.where(rng.random(people) < expit(0.5 * excess), "heart", "other")
        varying = {
            "year": year,
            "pressure": pressure.round(1),
            "drug": drug,
            "death": death,
            "lost": lost,
            "cause": np.where(death & (rng.random(people) < 0.85), cause, None),
            "visits": rng.negative_binomial(3, 3 / (3 + np.exp(0.5 + 0.3 * excess))),
            "grade": np.digitize(0.6 * excess + rng.logistic(size=people), [-1.5, 0, 1, 2.5]),
            "score": (0.4 * excess + rng.standard_t(4, people)).round(2),
            "cost": (rng.binomial(1, expit(excess)) * rng.lognormal(5 + 0.2 * excess, 0.7)).round(1),
            "level": np.abs(rng.normal(2 + 0.4 * excess, 1.2)).round(3) + 0.001,
        }
        years.append(pd.DataFrame(baseline | varying)[is_followed])
        is_followed = is_followed & (death + lost == 0)
    return pd.concat(years).sort_values(["id", "year"], ignore_index=True)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


@dataclass
class Job:
    """``fit`` and ``simulate`` are arguments in Python, and options of the same names on the command line.

    ``in_python`` names a step of ``sweep_in_python`` that the command line cannot take.
    """

    frame: pd.DataFrame
    sections: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    simulate: dict[str, Any] = field(default_factory=dict)
    in_python: str | None = None

    def __post_init__(self) -> None:
        self.pressure = {"formula": "pressure ~ lag(pressure) + lag(drug) + age", "family": "normal"}
        self.drug = {"formula": "drug ~ pressure + lag(drug) + age", "family": "binary"}
        self.death = {"formula": "death ~ drug + pressure + age + smoker + year", "family": "event"}
        self.models = [self.pressure, self.drug, self.death]
        self.regimes = [{"name": "never", "set": {"drug": 0}}, {"name": "always", "set": {"drug": 1}}]

    def add_terms(self, terms: str) -> None:
        for model in (self.drug, self.death):
            model["formula"] += f" + {terms}"

    def add_covariate(self, name: str, family: str, **keys: Any) -> None:
        self.models.insert(1, {"formula": f"{name} ~ pressure + lag(drug) + age", "family": family, **keys})
        self.death["formula"] += f" + {name}"

    def write(self, folder: Path) -> Path:
        data = {"file": "cohort.csv", "id": "id", "time": "year"} | self.data
        study = {"reference": "never", "data": data, "model": self.models, "regime": self.regimes} | self.sections
        text = "".join(f"{key} = {_toml(value)}\n" for key, value in study.items())
        unread_flags = [name for name in self.frame if name.startswith("flag") and name not in text]
        self.frame.drop(columns=unread_flags).to_csv(folder / "cohort.csv", index=False)
        (folder / "study.toml").write_text(text)
        return folder / "study.toml"


def _link(job: Job, link: str) -> None:
    job.drug["link"] = link
    job.death["link"] = link


def _flags(job: Job, count: int) -> None:
    job.add_terms(" + ".join(f"flag{number}" for number in range(count)))


def _horseshoe(job: Job) -> None:
    _flags(job, 20)
    job.death["prior"] = "horseshoe(5)"


def _smooth(job: Job) -> None:
    job.drug["formula"] = "drug ~ s(pressure) + lag(drug) + s(age)"
    job.death["formula"] = "death ~ drug + s(pressure) + s(age) + smoker + year"


def _flexible(job: Job) -> None:
    job.death["formula"] = "death ~ flexible(drug, pressure, age, smoker, year)"


def _own_level(job: Job) -> None:
    job.pressure["formula"] += " + (1 | id)"


def _causes(job: Job) -> None:
    misclassification = {"cause": "heart", "sensitivity": "beta(85, 15)", "specificity": "beta(95, 5)"}
    cause = {"formula": "cause ~ pressure + drug", "family": "cause", "of": "death"}
    job.models.append(cause | {"misclassification": misclassification})


def _lost(job: Job) -> None:
    dead = {"event": "death", "probability": "beta(20, 80)"}
    job.models.insert(2, {"formula": "lost ~ pressure", "family": "censoring", "dead": dead})


def _unmeasured(job: Job) -> None:
    job.drug["first"] = "modelled"
    job.sections["unmeasured"] = [{"name": "u", "prevalence": 0.3, "effects": {"drug": 0.4, "death": 0.6}}]


def _imputed(job: Job) -> None:
    is_missing = (np.random.default_rng(1).random(len(job.frame)) < 0.25) & (job.frame["year"] > 0)
    job.frame = job.frame.assign(pressure=job.frame["pressure"].mask(is_missing))
    job.sections["missing"] = {"method": "impute"}


def _late_entry(job: Job) -> None:
    job.frame = job.frame[job.frame["year"] >= job.frame["id"] % 5]
    job.data["entry"] = "first"


def _visits(job: Job) -> None:
    job.data |= {"layout": "visits", "grid": {"start": 0, "stop": YEARS - 1}}


def _thresholds(job: Job) -> None:
    limits = list(range(120, 160, 2))
    job.regimes.append({"name": "above {limit}", "for": {"limit": limits}, "set": {"drug": "pressure > limit"}})


def _trials(job: Job) -> None:
    job.sections["trials"] = {"treatment": "drug", "eligible": "not lag(drug)", "follow_up": 5}


def _population(job: Job) -> None:
    job.sections["population"] = {"file": "cohort.csv", "keep": "year == 0 and smoker == 1"}


def _bootstrap(job: Job, replicates: int = 200) -> None:
    job.fit["method"] = "map"
    job.simulate["bootstrap"] = replicates


def _bootstrap_imputed(job: Job) -> None:
    _imputed(job)
    _bootstrap(job, replicates=20)


def _in_python(job: Job, step: str, **fit: Any) -> None:
    job.in_python = step
    job.fit |= fit


def _with(**sections: Any) -> Callable[[Job], None]:
    return lambda job: job.sections.update(sections)


_PRIORS = [f"normal(0, {scale})" for scale in (0.1, 0.2, 0.5, 1, 2)]
PLAIN = "plain"
FEATURES: dict[str, Callable[[Job], None]] = {
    PLAIN: lambda job: None,
    "map": lambda job: job.fit.update(method="map"),
    "laplace": lambda job: job.fit.update(method="laplace"),
    "probit": lambda job: _link(job, "probit"),
    "cloglog": lambda job: _link(job, "cloglog"),
    "poisson": lambda job: job.add_covariate("visits", "poisson"),
    "negative_binomial": lambda job: job.add_covariate("visits", "negative_binomial"),
    "ordinal": lambda job: job.add_covariate("grade", "ordinal"),
    "categorical": lambda job: job.add_covariate("grade", "categorical"),
    "student_t": lambda job: job.add_covariate("score", "student_t"),
    "hurdle": lambda job: job.add_covariate("cost", "hurdle"),
    "truncated_normal": lambda job: job.add_covariate("level", "truncated_normal", lower=0),
    "100_covariates": lambda job: _flags(job, FLAGS),
    "200_clinics": lambda job: job.add_terms("clinic"),
    "clinic_intercepts": lambda job: job.add_terms("(1 | clinic)"),
    "own_level": _own_level,
    "history": lambda job: job.add_terms("lag(cumsum(drug)) + cummean(pressure) + lag(pressure, 3)"),
    "smooth": _smooth,
    "horseshoe": _horseshoe,
    "flexible": _flexible,
    "causes": _causes,
    "deaths_among_the_lost": _lost,
    "unmeasured": _unmeasured,
    "imputed": _imputed,
    "weights": lambda job: job.data.update(sampling_weights="weight"),
    "clusters": lambda job: job.data.update(cluster="clinic"),
    "late_entry": _late_entry,
    "visits_layout": _visits,
    "20_regimes": _thresholds,
    "20_groups": _with(report={"groups": {"region": "region"}}),
    "effect_by": _with(report={"effect_by": ["age"]}),
    "quantile": _with(measure=[{"name": "median", "quantile": "pressure", "q": 0.5}]),
    "mediation": _with(mediation=[{"name": "via", "regime": "always", "reference": "never", "through": ["pressure"]}]),
    "trials": _trials,
    "population": _population,
    "weighting": _with(checks={"weighting": True}),
    "predictive": _with(checks={"predictive": True}),
    "doubly_robust": _with(checks={"doubly_robust": True}),
    "grid_of_5": _with(sensitivity=[{"name": "prior", "vary": {"death.term_priors.drug": _PRIORS}}]),
    "200_replicates": _bootstrap,
    "20_replicates_imputed": _bootstrap_imputed,
    "sampler_pymc": lambda job: job.fit.update(sampler="pymc"),
    "to_arviz": lambda job: _in_python(job, "to_arviz"),
    "python_rule": lambda job: _in_python(job, "rule"),
    "logistic_learner": lambda job: _in_python(job, "logistic", method="map"),
    "forest": lambda job: _in_python(job, "forest", method="map"),
}
