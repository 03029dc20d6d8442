"""Simulated cohorts for ``flexible()``. Nothing here uses its bases, and some shapes are beyond it.

Each has a time-varying ``marker``, a treatment that follows it and lowers it, and deaths that follow both. ``age`` is
skewed and far from 0, and ``income`` is log-normal.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

INTERVALS = 4
WEAK = [f"z{number}" for number in range(1, 21)]

Values = dict[str, np.ndarray]


def _straight(values: Values) -> np.ndarray:
    return 0.5 * values["marker"] + 0.025 * (values["age"] - 60) + 0.3 * values["male"] - 0.1 * values["income"]


def _curved(values: Values) -> np.ndarray:
    """A bowl with a corner, a saturating curve, a pair, and a product of three."""
    level = np.log(values["marker"])
    older = (values["age"] - 60) / 10
    bowl = 1.1 * np.abs(level + 0.2)
    saturating = -1.2 * values["income"] / (1 + values["income"])
    return bowl + saturating + 0.2 * older + level * older * (0.3 + 0.2 * values["male"]) + 0.3 * values["male"]


def _stepped(values: Values) -> np.ndarray:
    """Two thresholds of the marker, and a third that holds only with one of age."""
    marker = values["marker"]
    is_extreme = (marker > 2) | (marker < 0.35)
    return 1.4 * is_extreme + 0.9 * ((marker > 1) & (values["age"] > 65)) + 0.3 * values["male"] - 0.5


def _weakly_confounded(values: Values) -> np.ndarray:
    return _straight(values) + 0.1 * sum(values[name] for name in WEAK)


def _weakly_curved(values: Values) -> np.ndarray:
    """Each of the ten skewed numbers has a shallow V, of mean about 0, in place of its line."""
    curves = sum(0.25 * (np.abs(values[name]) - 0.74) for name in WEAK[::2])
    return _straight(values) + curves + 0.1 * sum(values[name] for name in WEAK[1::2])


def _weakly_paired(values: Values) -> np.ndarray:
    """Twelve products among some 300, each too weak to stand out in the deaths."""
    products = (values[f"z{number}"] * values[f"z{number + 2 + number % 3}"] for number in range(1, 13))
    return _weakly_confounded(values) + 0.15 * sum(products)


@dataclass(frozen=True)
class World:
    """``sickness`` raises the log odds of treatment and of death. With ``is_skewed``, the marker is log-normal.

    ``true_terms`` are those of the model for death, beside the treatment, where they are to be compared.
    """

    people: int
    sickness: Callable[[Values], np.ndarray]
    log_odds_of_death: float
    is_skewed: bool = False
    true_terms: str | None = None
    confounders: tuple[str, ...] = ("age", "male", "income")


_CURVED_TERMS = (
    "abs(log(marker) + 0.2) + I(income / (1 + income)) + age + male + I(log(marker) * (age - 60)) "
    "+ I(log(marker) * (age - 60) * male)"
)
_MANY = ("age", "male", "income", *WEAK)
SCENARIOS = {
    "curves and interactions": World(1600, _curved, -3.1, True, _CURVED_TERMS),
    "straight lines, 400 deaths": World(1600, _straight, -2.6),
    "straight lines, 50 deaths": World(400, _straight, -3.3),
    "thresholds": World(1600, _stepped, -2.8, True),
    "20 weak confounders": World(800, _weakly_confounded, -2.3, confounders=_MANY),
    "20 weak confounders, 10 curved": World(800, _weakly_curved, -2.3, confounders=_MANY),
    "20 weak confounders, 12 pairs": World(800, _weakly_paired, -2.3, confounders=_MANY),
}


def _baseline(world: World, people: int, rng: np.random.Generator) -> Values:
    values = {
        "age": 40 + rng.gamma(4, 5, people),
        "male": rng.integers(0, 2, people) * 1.0,
        "income": rng.lognormal(0, 0.8, people),
    }
    for place, name in enumerate(name for name in world.confounders if name in WEAK):
        flag = 2.0 * rng.integers(0, 2, people) - 1
        values[name] = flag if place % 2 else rng.exponential(1, people) - 1
    return values


def _histories(world: World, people: int, rng: np.random.Generator, assigned: int | None = None) -> list[Values]:
    """Each interval's values, with the ``hazard`` of death, as if nobody left."""
    values = _baseline(world, people, rng)
    older = (values["age"] - 60) / 10
    level = rng.normal(0.2 * older, 0.9)
    treated = np.zeros(people)
    intervals = []
    for time in range(INTERVALS):
        if time:
            level = rng.normal(0.1 + 0.7 * level - 0.3 * treated + 0.1 * older, 0.6)
        values = values | {"marker": np.exp(level) if world.is_skewed else level}
        sickness = world.sickness(values)
        chance = expit(-1.5 + 2.5 * treated + sickness)
        treated = (rng.random(people) < chance) * 1.0 if assigned is None else np.full(people, assigned)
        hazard = expit(world.log_odds_of_death - 0.5 * treated + sickness)
        intervals.append(values | {"treated": treated, "hazard": hazard, "time": np.full(people, time)})
    return intervals


def draw_cohort(world: World, rng: np.random.Generator) -> pd.DataFrame:
    frames = []
    is_alive = np.ones(world.people, dtype=bool)
    for values in _histories(world, world.people, rng):
        dies = rng.random(world.people) < values["hazard"]
        frame = pd.DataFrame(values).drop(columns="hazard").assign(id=np.arange(world.people), death=dies * 1)
        frames.append(frame[is_alive])
        is_alive = is_alive & ~dies
    return pd.concat(frames).sort_values(["id", "time"], ignore_index=True)


@functools.cache
def true_difference(world: World, people: int = 400_000) -> float:
    """The risk if always treated less that if never, from the same simulated people under both."""
    risks = []
    for assigned in (1, 0):
        intervals = _histories(world, people, np.random.default_rng(0), assigned)
        risks.append(1 - np.prod([1 - values["hazard"] for values in intervals], axis=0).mean())
    return float(risks[0] - risks[1])
