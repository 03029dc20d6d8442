"""Simulated cohorts with right models, in which one confounder is then deleted on 40% of its rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import bayes_gform as bg

INTERVALS = 4
SHARE_MISSING = 0.4
MECHANISMS = ("completely at random", "at random")


@dataclass(frozen=True)
class Scenario:
    """``z`` is the confounder on a standard scale, and the data hold ``x = recorded(z)``.

    ``outcome`` gives the log odds of death, or with ``at_end`` the mean of a last measurement, from z, treatment and
    the trait. A confounder that ``is_fixed`` has one value a person. With ``visits`` under 1 it is carried.
    """

    confounder: str | None
    treatment: str
    terms: str
    outcome: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    recorded: Callable[[np.ndarray], np.ndarray] = np.asarray
    visits: float = 1.0
    at_end: bool = False

    @property
    def is_fixed(self) -> bool:
        return self.confounder is None


_LINEAR = "x ~ lag(x) + lag(a) + w"
SCENARIOS = {
    "skewed": Scenario(
        "log(x) ~ log(lag(x)) + lag(a) + w",
        "log(x)",
        "a + log(x) + w",
        lambda z, a, w: -2 + z - 0.5 * a + 0.3 * w,
        lambda z: np.exp(8 + 2 * z),
    ),
    "interaction": Scenario(_LINEAR, "x", "a * x + w", lambda z, a, w: -2 + z - 1.2 * a * z + 0.3 * w),
    "outcome at the end": Scenario(_LINEAR, "x", "a + x + w", lambda z, a, w: z - a + 0.3 * w, at_end=True),
    "U-shaped trait": Scenario(None, "x + I(x**2)", "a + x + I(x**2) + w", lambda z, a, w: -2.5 + 0.5 * z**2 - 0.5 * a),
    "carried": Scenario(_LINEAR, "x", "a + x + w", lambda z, a, w: -2 + z - 0.5 * a + 0.3 * w, visits=0.6),
}


def _intervals(scenario: Scenario, people: int, rng: np.random.Generator, treat: int | None) -> list[dict[str, Any]]:
    """Each interval, had nobody died yet."""
    w, a, intervals = rng.normal(size=people), np.zeros(people), []
    z = rng.normal(0.3 * w)
    for t in range(INTERVALS):
        visit = (rng.random(people) < scenario.visits) | (t == 0)
        if t and not scenario.is_fixed:
            z = np.where(visit, rng.normal(0.6 * z - 0.4 * a + 0.3 * w, 0.8), z)
        chance = expit(0.5 * z**2 - 0.7 if scenario.is_fixed else z)
        a = 1.0 * (rng.random(people) < chance) if treat is None else np.full(people, float(treat))
        intervals.append({"t": t, "w": w, "visit": visit * 1, "z": z, "a": a, "eta": scenario.outcome(z, a, w)})
    return intervals


@functools.cache
def true_difference(scenario: Scenario, people: int = 1_000_000) -> float:
    """The outcome at the end if always treated, less that if never."""
    means = []
    for treat in (1, 0):
        eta = np.array([each["eta"] for each in _intervals(scenario, people, np.random.default_rng(0), treat)])
        means.append(eta[-1].mean() if scenario.at_end else 1 - expit(-eta).prod(axis=0).mean())
    return float(means[0] - means[1])


def full_cohort(scenario: Scenario, people: int, rng: np.random.Generator) -> pd.DataFrame:
    frames = [pd.DataFrame({"id": range(people), **each}) for each in _intervals(scenario, people, rng, None)]
    frame = pd.concat(frames).sort_values(["id", "t"], ignore_index=True)
    frame["x"], eta = scenario.recorded(frame["z"].to_numpy()), frame.pop("eta")
    if scenario.at_end:
        return frame.assign(y=np.where(frame["t"] == INTERVALS - 1, rng.normal(eta), np.nan))
    frame["y"] = 1 * (rng.random(len(frame)) < expit(eta))
    return frame[frame.groupby("id")["y"].cumsum() == frame["y"]].reset_index(drop=True)


def with_values_deleted(
    scenario: Scenario, full: pd.DataFrame, mechanism: str, rng: np.random.Generator
) -> pd.DataFrame:
    """At random, a value is likelier to be missing after treatment or a high first value, and with a worse outcome."""
    by_person = full.groupby("id")
    outcome = by_person["y"].transform("last")
    past = full["w"] if scenario.is_fixed else by_person["z"].transform("first") + by_person["a"].shift(fill_value=0)
    odds = (0.6 * (outcome - outcome.mean()) / outcome.std() + 0.5 * past).to_numpy() * MECHANISMS.index(mechanism)
    is_new = (full["t"] == 0 if scenario.is_fixed else (full["t"] > 0) & (full["visit"] == 1)).to_numpy()
    level = brentq(lambda level: expit(level + odds[is_new]).mean() - SHARE_MISSING, -10, 10)
    lost = pd.Series(1.0 * (rng.random(len(full)) < expit(level + odds))).where(is_new)
    return full.assign(x=full["x"].mask(lost.groupby(full["id"]).ffill() == 1))


def study(scenario: Scenario, **missing: Any) -> bg.Study:
    models: list[dict[str, Any]] = [{"formula": "visit ~ 1", "family": "binary"}] * (scenario.visits < 1)
    if not scenario.is_fixed:
        models.append({"formula": scenario.confounder, "family": "normal"} | ({"when": "visit"} if models else {}))
    models.append({"formula": f"a ~ {scenario.treatment}", "family": "binary", "first": "modelled"})
    last = {"family": "normal", "at": "end"} if scenario.at_end else {"family": "event"}
    models.append({"formula": f"y ~ {scenario.terms}", **last})
    regimes = [{"name": "always", "set": {"a": 1}}, {"name": "never", "set": {"a": 0}}]
    return bg.Study(data={"id": "id", "time": "t"}, models=models, regimes=regimes, reference="never", missing=missing)
