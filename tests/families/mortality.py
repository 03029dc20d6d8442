"""A simulated cohort with causes of death and deaths among the lost, whose true risks have a closed form.

``sick`` confounds the baseline treatment ``A``. In each interval a person is lost, and then perhaps dead; or else
perhaps has a recorded death. Every death has a cause.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from tests.families.studies import simulated, study_of

INTERVALS = 3
LABELS = np.array(["other", "aids", "cancer"], dtype=object)
REGIMES = [{"name": "never", "set": {"A": 0}}, {"name": "always", "set": {"A": 1}}]


@dataclass(frozen=True)
class World:
    """``dead`` gives the probability of being dead when lost, from the treatment, ``sick`` and the interval."""

    causes: int = 2
    dead: object = None

    def loss(self, a, sick):
        return expit(-1.8 - 0.5 * a + 0.6 * sick) * (self.dead is not None)

    def recorded_death(self, a, sick):
        return expit(-1.6 - 0.6 * a + 0.9 * sick)

    def shares(self, a, sick):
        log_odds = [0 * sick, -0.6 - 0.9 * a + 1.0 * sick, -0.8 + 0.5 * a + 0 * sick]
        return softmax(np.array(log_odds[: self.causes]), axis=0)

    def cohort(self, people, seed=0):
        """``truth`` is the cause of each recorded death, and ``died`` the fate of each lost person."""
        rng = np.random.default_rng(seed)
        sick = 1.0 * (rng.random(people) < 0.4)
        here = pd.DataFrame({"id": np.arange(people), "sick": sick, "A": 1.0 * (rng.random(people) < 0.3 + 0.4 * sick)})
        periods = []
        for t in range(INTERVALS):
            a, sick, (u, v, w) = here.A.to_numpy(), here.sick.to_numpy(), rng.random((3, len(here)))
            lost = u < self.loss(a, sick)
            death = ~lost & (v < self.recorded_death(a, sick))
            truth = np.where(death, LABELS[(w > self.shares(a, sick).cumsum(axis=0)[:-1]).sum(axis=0)], None)
            died = np.where(lost, v < (self.dead(a, sick, t) if self.dead else 0), np.nan)
            periods.append(here.assign(t=t, lost=1 * lost, death=1 * death, truth=truth, cause=truth, died=died))
            here = here[~lost & ~death]
        return pd.concat(periods, ignore_index=True)

    def risks(self, frame):
        """At the end, by regime and then by all causes together and each alone."""
        sick, share_sick = np.array([0.0, 1.0]), frame.sick[frame.t == 0].mean()
        risks = {}
        for name, a in (("never", 0), ("always", 1)):
            loss, seen = self.loss(a, sick), self.recorded_death(a, sick)
            hazards = [loss * (self.dead(a, sick, t) if self.dead else 0) + (1 - loss) * seen for t in range(INTERVALS)]
            risk = (1 - np.prod(1 - np.array(hazards), axis=0)) * [1 - share_sick, share_sick]
            by_cause = {
                f"death:{label}": risk @ share for label, share in zip(LABELS, self.shares(a, sick), strict=False)
            }
            risks[name] = {"death": risk.sum(), **by_cause}
        return pd.DataFrame(risks).sort_index()


def misclassified(frame, matrix, seed=1):
    """The rows of the matrix are the true causes, in the order of ``LABELS``."""
    frame, deaths = frame.copy(), frame.death == 1
    true = pd.Index(LABELS).get_indexer(frame.truth[deaths])
    chance = np.random.default_rng(seed).random((len(true), 1))
    frame.loc[deaths, "cause"] = LABELS[(chance > np.cumsum(matrix, axis=1)[true, :-1]).sum(axis=1)]
    return frame


def two_by_two(sensitivity, specificity):
    return [[specificity, 1 - specificity], [1 - sensitivity, sensitivity]]


def with_missing_causes(frame, odds_ratio=1.0, seed=2):
    chance = expit(-1.5 + 1.5 * frame.sick + np.log(odds_ratio) * (frame.truth == "aids"))
    return frame.assign(cause=frame.cause.mask(np.random.default_rng(seed).random(len(frame)) < chance))


def subsample(column, share, seed=3):
    return column.where(np.random.default_rng(seed).random(len(column)) < share)


def mortality_study(dead=None, censoring=False, formula="A + sick", **cause):
    lost = {"formula": "lost ~ A + sick", "family": "censoring", "dead": dead and {"event": "death", **dead}}
    death = {"formula": "death ~ A + sick", "family": "event"}
    causes = {"formula": f"cause ~ {formula}", "family": "cause", "of": "death", **cause}
    return study_of(*[lost] * bool(dead or censoring), death, causes, regimes=REGIMES)


def final_risks(fit):
    """Laid out as ``World.risks`` is; posterior medians where there are draws."""
    risk = simulated(fit).risk.sel(group="all", regime=["never", "always"]).isel(time=-1).median(["chain", "draw"])
    return risk.transpose("event", "regime").to_pandas().sort_index()


def worst_error(fit, truth):
    return float(np.abs(final_risks(fit).loc[truth.index].to_numpy() - truth.to_numpy()).max())
