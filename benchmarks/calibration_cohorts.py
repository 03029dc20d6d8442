"""Simulated cohorts with time-varying confounding, and their exact risks. Nothing here uses bayes_gform.

Being ``ill`` leads to treatment and to death, and treatment makes it less likely in the next interval.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

INTERVALS = 4
BASELINE = {"older": 0.4, "male": 0.5, "smoker": 0.3}
ODDS_RATIO_LIMITS = (1.0, 4.0)
"""The 95% limits of the log-normal prior on how much a death from the disease raises the odds of a missing cause."""
DEAD_WHEN_LOST = (8, 12)
"""The beta prior on the probability that someone lost has died."""

Values = np.ndarray | float


@dataclass(frozen=True)
class World:
    """``effect`` scales every effect of treatment. An assumption is None where its mechanism is absent."""

    people: int = 500
    death_intercept: float = -3.0
    effect: float = 1.0
    odds_ratio: float | None = None
    dead_when_lost: float | None = None

    def with_drawn_assumptions(self, rng: np.random.Generator) -> "World":
        """This world, with the true value of its assumption drawn from the prior that the analysis states."""
        if self.odds_ratio is not None:
            low, high = np.log(ODDS_RATIO_LIMITS)
            return replace(self, odds_ratio=rng.lognormal((low + high) / 2, (high - low) / 2 / 1.959964))
        if self.dead_when_lost is not None:
            return replace(self, dead_when_lost=rng.beta(*DEAD_WHEN_LOST))
        return self

    def ill_at_entry(self, older: Values) -> Values:
        return expit(-0.8 + 0.6 * older)

    def ill(self, older: Values, was_ill: Values, was_treated: Values) -> Values:
        return expit(-1.0 + 0.6 * older + 1.5 * was_ill - 0.8 * self.effect * was_treated)

    def treated(self, ill: Values, was_treated: Values) -> Values:
        return expit(-1.5 + 1.5 * ill + 2.0 * was_treated)

    def lost(self, ill: Values, treated: Values) -> Values:
        return 0.0 if self.dead_when_lost is None else expit(-2.8 + 0.8 * ill - 0.5 * self.effect * treated)

    def death(self, older: Values, male: Values, smoker: Values, ill: Values, treated: Values, time: int) -> Values:
        baseline = 0.5 * older + 0.3 * male + 0.4 * smoker
        return expit(self.death_intercept + baseline + 1.0 * ill - 0.5 * self.effect * treated + 0.1 * time)

    def disease(self, ill: Values, treated: Values) -> Values:
        """The probability that a death is from the disease."""
        return expit(-0.2 + 0.8 * ill - 0.6 * self.effect * treated)


SCENARIOS = {
    "many events": World(),
    "about 30 events": World(death_intercept=-5.15),
    "missing causes": World(odds_ratio=2.0),
    "deaths among the lost": World(dead_when_lost=0.4),
    "no effect": World(effect=0.0),
}


def draw_cohort(world: World, rng: np.random.Generator, assigned: int | None = None) -> pd.DataFrame:
    """One row for each person and interval.

    With a treatment ``assigned``, it is the arm of an ideal trial: the lost are still followed, and all is recorded.
    """

    def happens(chance: Values) -> np.ndarray:
        return (rng.random(world.people) < chance).astype(float)

    baseline = {name: happens(share) for name, share in BASELINE.items()}
    older, male, smoker = baseline.values()
    ill, treated = happens(world.ill_at_entry(older)), np.zeros(world.people)
    followed, intervals = np.ones(world.people, dtype=bool), []
    for time in range(INTERVALS):
        if time:
            ill = happens(world.ill(older, ill, treated))
        treated = happens(world.treated(ill, treated) if assigned is None else assigned)
        lost = happens(world.lost(ill, treated))
        death = happens(np.where(lost, world.dead_when_lost or 0, world.death(older, male, smoker, ill, treated, time)))
        disease = happens(world.disease(ill, treated))
        columns = {"id": np.arange(world.people), "time": time, **baseline, "ill": ill, "treated": treated}
        if assigned is None and world.dead_when_lost is not None:
            columns["lost"], death = lost, np.where(lost, np.nan, death)
        if world.odds_ratio is not None:
            missing = happens(expit(-1.4 + 0.5 * ill + np.log(world.odds_ratio) * disease)) * (assigned is None)
            cause = pd.Series(np.where(disease, "disease", "other")).where((death == 1) & (missing == 0))
            columns["cause"] = cause
        intervals.append(pd.DataFrame(columns | {"death": death})[followed])
        followed = followed & (death == 0)
    return pd.concat(intervals, ignore_index=True)


def true_risk(world: World, treated: int) -> float:
    """The population's risk by the end, always or never treated, summed over every covariate history.

    Where causes are recorded, it is the risk of death from the disease.
    """
    risk = 0.0
    for older, male, smoker, *history in itertools.product((0, 1), repeat=len(BASELINE) + INTERVALS):
        chances = [*BASELINE.values(), world.ill_at_entry(older)]
        chances += [world.ill(older, was_ill, treated) for was_ill in history[:-1]]
        alive = np.prod(np.where([older, male, smoker, *history], np.array(chances), 1 - np.array(chances)))
        for time, ill in enumerate(history):
            lost = world.lost(ill, treated)
            hazard = lost * (world.dead_when_lost or 0)
            hazard += (1 - lost) * world.death(older, male, smoker, ill, treated, time)
            risk += alive * hazard * (1 if world.odds_ratio is None else world.disease(ill, treated))
            alive *= 1 - hazard
    return float(risk)
