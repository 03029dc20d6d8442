"""Simulated cohorts after Edwards's time-fixed design, and their exact risks. Nothing here uses bayes_gform.

The paper gives the cohort's size, Z, its odds ratio for X, U's two effects, and the risks. The rest is chosen here.

The design is that of its Web Appendices 2 and 4. The chosen values give its full-data risks to within 0.05 points:
26.2, 32.6 and 23.8% for the natural course, X = 1 and X = 0 in Web Table 1, and 17.5, 21.5 and 14.5% in Web Table 2. It
says that U makes cause j "20%" more probable and a recorded cause "3 times as likely". We read these as 20 percentage
points and an odds ratio of 3.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

PEOPLE = 3000
SHARE_Z, SHARE_U = 0.3, 0.5

Values = np.ndarray | float


@dataclass(frozen=True)
class World:
    """The first three values are solved to give the paper's risks. ``u_effect`` is a difference in shares."""

    exposure_intercept: float
    cause_intercept: float
    cause_slope: float
    u_effect: float = 0.0

    def exposure(self, z: Values) -> Values:
        return expit(self.exposure_intercept + np.log(7) * z)

    def death(self, x: Values, z: Values) -> Values:
        return expit(-0.6 + 0.3 * x + 0.4 * z)

    def cause(self, x: Values, z: Values, u: Values) -> Values:
        """The share of deaths from cause j. U is centred, so a logistic model without it is right for the full data."""
        return expit(self.cause_intercept + self.cause_slope * x + 0.2 * z) + self.u_effect * (u - SHARE_U)


TABLE_1 = World(-1.792, 0.426, 0.431)
TABLE_2 = World(-0.983, -0.567, 0.387, u_effect=0.2)


@dataclass(frozen=True)
class Missingness:
    """The share of deaths without a cause, and what U and cause j multiply the odds of that by."""

    share: float
    u_odds_ratio: float = 1.0
    cause_odds_ratio: float = 1.0

    def chance(self, intercept: float, x: Values, z: Values, u: Values, j: Values) -> Values:
        return expit(intercept - 1.5 * x + 0.5 * z + np.log(self.u_odds_ratio) * u + np.log(self.cause_odds_ratio) * j)


def _deaths(world: World, assigned: int | None = None) -> tuple[np.ndarray, ...]:
    """Every X, Z, U and J, and the probability of a death with those values."""
    x, z, u, j = values = np.array(list(itertools.product((0, 1), repeat=4))).T
    exposure = world.exposure(z) if assigned is None else assigned
    chances = np.array(np.broadcast_arrays(exposure, SHARE_Z, SHARE_U, world.cause(x, z, u)))
    return x, z, u, j, np.where(values, chances, 1 - chances).prod(axis=0) * world.death(x, z)


def true_risk(world: World, assigned: int | None = None) -> float:
    """The risk of death from cause j, with X as it comes or as ``assigned``."""
    *_, j, mass = _deaths(world, assigned)
    return float(mass @ j)


@functools.cache
def _intercept(world: World, missingness: Missingness) -> float:
    *values, mass = _deaths(world)
    return brentq(lambda at: np.average(missingness.chance(at, *values), weights=mass) - missingness.share, -20, 20)


def draw_cohort(world: World, rng: np.random.Generator, people: int = PEOPLE) -> pd.DataFrame:
    """One row a person. ``cause`` is 1 for cause j, 0 for any other, and empty for the living."""
    z, u = rng.random(people) < SHARE_Z, rng.random(people) < SHARE_U
    x = rng.random(people) < world.exposure(z)
    death, j = rng.random(people) < world.death(x, z), rng.random(people) < world.cause(x, z, u)
    columns = {"id": np.arange(people), "time": 0, "X": x, "Z": z, "U": u, "death": death}
    return pd.DataFrame(columns).astype(int).assign(cause=np.where(death, j, np.nan))


def hide(frame: pd.DataFrame, world: World, missingness: Missingness, rng: np.random.Generator) -> pd.DataFrame:
    values = frame[["X", "Z", "U", "cause"]].to_numpy().T
    hidden = rng.random(len(frame)) < missingness.chance(_intercept(world, missingness), *values)
    return frame.assign(cause=frame["cause"].mask(hidden))


def misclassify(frame: pd.DataFrame, sensitivity: float, specificity: float, rng: np.random.Generator) -> pd.DataFrame:
    recorded = rng.random(len(frame)) < np.where(frame["cause"] == 1, sensitivity, 1 - specificity)
    return frame.assign(cause=np.where(frame["death"], recorded, np.nan))
