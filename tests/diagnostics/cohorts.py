"""Simulated cohorts with a known truth, and the studies that are right for them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_gform as bg

STEPS = 4
FORMULAS = {
    "L": ("L ~ lag(L) + lag(A)", "normal"),
    "A": ("A ~ L + lag(A)", "binary"),
    "lost": ("lost ~ L", "censoring"),
    "D": ("D ~ L", "event"),
    "Y": ("Y ~ L + A + t", "event"),
}
NEVER, ALWAYS = {"name": "never", "set": {"A": 0}}, {"name": "always", "set": {"A": 1}}


def cohort(people=1500, seed=0, *, treat=None, censor=True, compete=True, drift=0.0, trend=0.3, base=-2.8):
    """``treat(natural, L, state, rng)`` intervenes, with a dict of arrays that it may keep between intervals."""
    rng, frames, state = np.random.default_rng(seed), [], {}
    followed, A, L = np.ones(people, bool), np.zeros(people), rng.normal(size=people)
    for t in range(STEPS):
        if t:
            L = 0.6 * L - 0.4 * A + drift * (t == 1) + 0.8 * rng.normal(size=people)
        natural = (rng.random(people) < expit(-0.6 + 0.6 * L + 1.5 * A)) * 1.0
        A = natural if treat is None else treat(natural, L, state, rng) * np.ones(people)
        lost = (rng.random(people) < expit(-2.3 + L)) & censor
        D = (rng.random(people) < expit(-3 + 0.4 * L)) & ~lost & compete
        Y = (rng.random(people) < expit(base + 0.8 * L - 0.7 * A + trend * t)) & ~lost & ~D
        columns = {"id": np.arange(people), "t": t, "L": L, "A": A, "lost": lost * 1, "D": D * 1, "Y": Y * 1}
        frames.append(pd.DataFrame(columns)[followed])
        followed &= ~(lost | D | Y)
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)


def true_risk(treat=None, **options):
    return cohort(200_000, 99, treat=treat, censor=False, **options)["Y"].sum() / 200_000


def study(regimes=(NEVER, ALWAYS), *, data=None, sections=None, **changes):
    """A model's change is a formula, a dict of keys, or None to leave it out. Further names add models at the end."""
    models = []
    for name in {**FORMULAS, **changes}:
        change = changes.get(name, {})
        if change is not None:
            given = dict(zip(("formula", "family"), FORMULAS.get(name, ()), strict=False))
            models.append(given | ({"formula": change} if isinstance(change, str) else change))
    return bg.Study(data={"id": "id", "time": "t", **(data or {})}, models=models, regimes=regimes, **(sections or {}))


def fit(study, frame, method="map", draws=100, **options):
    return study.fit(frame, method=method, draws=draws, chains=2, jobs=1, progress=False, **options)


def run(study, frame, method="map", draws=100, simulations=None):
    simulations = simulations or (40_000 if method in ("map", "mle") else 3000)
    result = fit(study, frame, method, draws).simulate(simulations=simulations, progress=False)
    assert not said(result, "could not be computed")
    return result


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


def flagged(result, table, column="variable"):
    rows = result.checks[table]
    return set(rows.loc[rows["flagged"], column])


def with_causes(frame, seed=0, sensitivity=1.0, specificity=1.0, blank=0.0):
    rng, size = np.random.default_rng(seed), len(frame)
    is_a = rng.random(size) < expit(-0.8 + 0.8 * frame["L"])
    as_a = rng.random(size) < np.where(is_a, sensitivity, 1 - specificity)
    known = (frame["Y"] == 1) & (rng.random(size) >= 2 * blank * expit(2 * frame["L"]))
    return frame.assign(cause=pd.Series(np.where(as_a, "a", "b")).where(known))


CAUSE = {"formula": "cause ~ L", "family": "cause", "of": "Y"}
