"""The likelihood of whole histories, with the unmeasured variables summed out.

Binary variables are enumerated. For each of their states a normal one is integrated by Gauss-Hermite quadrature, about
that person's own posterior mean and on the scale of its deviation (Rabe-Hesketh and others, 2002).
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.families.latent.person_rows import PersonRows, Slopes, person_rows

NODES = 15
_MOST_PASSES = 40
# The nodes stay while a posterior is this near to them, in their own units. So the sum is smooth near the mode.
_MOST_SHIFT, _MOST_STRETCH = 0.35, 1.25

Placement = tuple[np.ndarray, np.ndarray]
"""The centre and the spread of the nodes, by binary state and history."""


@dataclass(frozen=True)
class Scalar:
    """An effect or a log odds: ``unit`` times the coefficient ``at`` some place, or else ``unit`` itself."""

    unit: float
    at: int | None = None
    is_log: bool = False

    def of(self, coefficients: np.ndarray) -> float:
        if self.at is None:
            return self.unit
        return float(np.exp(coefficients[self.at]) if self.is_log else self.unit * coefficients[self.at])

    def slope(self, coefficients: np.ndarray) -> float:
        return self.of(coefficients) if self.is_log else self.unit


@dataclass(frozen=True)
class Member:
    """One model's rows, each part with its coefficients' place, and its ``effects`` by the variable's number."""

    parts: Sequence[tuple[PersonRows, slice]]
    effects: dict[int, Scalar]


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the log of each one's weight over the standard normal's kernel there."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum()) + nodes * nodes / 2


@dataclass(frozen=True)
class Histories:
    """``count`` distinct histories. Each variable has its ``log_odds``, which are None for the normal one."""

    count: int
    members: Sequence[Member]
    log_odds: Sequence[Scalar | None]
    nodes: int = NODES

    @property
    def has_normal(self) -> bool:
        return None in self.log_odds

    @property
    def spreads(self) -> list[int]:
        """The places of the coefficients that are the log of a standard deviation."""
        effects = (effect for member in self.members for effect in member.effects.values())
        return [effect.at for effect in effects if effect.is_log and effect.at is not None]

    @functools.cached_property
    def states(self) -> np.ndarray:
        """By variable and state. The normal variable's row is 0."""
        return np.array(list(itertools.product(*((0.0,) if each is None else (0.0, 1.0) for each in self.log_odds)))).T

    def unplaced(self) -> Placement:
        shape = self.states.shape[1], self.count
        return np.zeros(shape), np.ones(shape)

    def take(self, chosen: np.ndarray) -> "Histories":
        """Some of the histories, given in rising order."""
        place = np.full(self.count, -1)
        place[chosen] = np.arange(len(chosen))

        def taken(part: PersonRows) -> list[PersonRows]:
            kept = place[part.person] >= 0
            return person_rows(part.likelihood, part.rows, part.entries[kept], place[part.person[kept]])

        members = [
            replace(member, parts=[(each, at) for part, at in member.parts for each in taken(part)])
            for member in self.members
        ]
        return Histories(len(chosen), members, self.log_odds)

    def summed(self, coefficients: np.ndarray, placement: Placement, adapts: bool = True) -> "Sum":
        """Starts from ``placement``, and moves the nodes of those whose posterior has left them."""
        with np.errstate(all="ignore"):
            found = Sum(self, coefficients, placement)
            for _ in range(_MOST_PASSES if adapts and self.has_normal else 0):
                if (better := found.better_placement()) is None:
                    break
                found = Sum(self, coefficients, better)
        return found


class Sum:
    """``values`` are each variable's at each point, ``chances`` the points' posterior, both by point and history."""

    def __init__(self, histories: Histories, coefficients: np.ndarray, placement: Placement) -> None:
        self._histories, self._coefficients, self.placement = histories, coefficients, placement
        nodes = histories.nodes if histories.has_normal else 1
        self.values = list(np.repeat(histories.states, nodes, axis=1)[:, :, None])
        totals = np.zeros((len(self.values[0]), histories.count))
        for number, log_odds in enumerate(histories.log_odds):
            if log_odds is None:
                (centre, spread), (points, log_weights) = (each[:, None] for each in placement), _rule(nodes)
                self.values[number] = z = (centre + spread * points[:, None]).reshape(totals.shape)
                totals += (np.log(spread) + log_weights[:, None]).reshape(totals.shape) - 0.5 * z * z
            else:
                logit = log_odds.of(coefficients)
                totals += self.values[number] * logit - np.logaddexp(0, logit)
        self._slopes: list[tuple[Slopes, slice, Member]] = []
        for member in histories.members:
            shifts = np.zeros(totals.shape)
            for number, effect in member.effects.items():
                shifts += effect.of(coefficients) * self.values[number]
            self._slopes += [(part.add(coefficients[at], shifts, totals), at, member) for part, at in member.parts]
        self._totals, largest = totals, totals.max(axis=0)
        self.chances = np.exp(totals - largest)
        whole = self.chances.sum(axis=0)
        self.chances /= whole
        self.log_likelihoods = largest + np.log(whole)

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Of the weighted total: that of the complete data, averaged over each person's posterior."""
        coefficients, weighted = self._coefficients, self.chances * weights
        gradient = np.zeros(len(coefficients))
        with np.errstate(all="ignore"):
            for slopes, at, member in self._slopes:
                own, by_shift = slopes(weighted)
                gradient[at] += own
                for number, effect in member.effects.items():
                    if effect.at is not None:
                        gradient[effect.at] += (by_shift * self.values[number]).sum() * effect.slope(coefficients)
        for values, log_odds in zip(self.values, self._histories.log_odds, strict=True):
            if log_odds is not None and log_odds.at is not None:
                prevalence = 0.5 + 0.5 * math.tanh(log_odds.of(coefficients) / 2)
                gradient[log_odds.at] += weighted.sum(axis=1) @ (values[:, 0] - prevalence)
        return gradient

    def better_placement(self, for_everyone: bool = False) -> Placement | None:
        """Nothing if the nodes suit every posterior well enough."""
        (centre, spread), points = self.placement, _rule(self._histories.nodes)[0]
        chances = self.chances[None]
        if len(centre) > 1:
            # Each state has a posterior of its own, however unlikely the state is.
            totals = self._totals.reshape(len(centre), len(points), -1)
            chances = np.exp(totals - totals.max(axis=1, keepdims=True))
            chances /= chances.sum(axis=1, keepdims=True)
        mean = points @ chances
        sd = np.sqrt(np.maximum((points * points) @ chances - mean * mean, 0))
        is_off = (np.abs(mean) > _MOST_SHIFT) | (sd > _MOST_STRETCH) | (sd < 1 / _MOST_STRETCH)
        is_off |= for_everyone & np.isfinite(mean)
        if not is_off.any():
            return None
        # A posterior that is narrower than the gaps shows no spread, and one beyond the last node no place.
        stretch = np.where(np.abs(mean) > points[-2], 2, np.maximum(sd, 1 / 3))
        return np.where(is_off, centre + spread * mean, centre), np.where(is_off, spread * stretch, spread)

    def draw(self, history: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Each variable, for people of these histories. A normal one falls on a node, which keeps its moments."""
        point = (rng.random(len(history)) > np.cumsum(self.chances, axis=0)[:-1, history]).sum(axis=0)
        return [np.broadcast_to(values, self.chances.shape)[point, history] for values in self.values]
