"""A simulated cohort shaped like that of Edwards and others (2018), and its true risks by cause of death."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

MONTHS = 120
THRESHOLD, GRACE = 350, 6
SENSITIVITY, SPECIFICITY = 0.9, 0.95  # of a record that gives AIDS as the cause
Columns = dict[str, np.ndarray]


def _expit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def _baseline(people: int, rng: np.random.Generator) -> pd.DataFrame:
    male = rng.random(people) < 0.82
    return pd.DataFrame(
        {
            "id": np.arange(1, people + 1),
            "entry_year": rng.integers(1998, 2015, people),
            "age": np.minimum(18 + rng.gamma(3.2, 5.8, people), 75).astype(int),
            "male": male.astype(int),
            "msm": (male & (rng.random(people) < 0.78)).astype(int),
            "black": (rng.random(people) < 0.34).astype(int),
            "injects": (rng.random(people) < 0.15).astype(int),
        }
    )


def _months(base: pd.DataFrame, rng: np.random.Generator, regime: str) -> Iterator[Columns]:
    """Each month's values and its chances of loss, of death and of AIDS as the cause, had nobody left yet."""
    n = len(base)
    decades, year = (base.age.to_numpy() - 35) / 10, base.entry_year.to_numpy() - 2006
    injects, black = base.injects.to_numpy(), base.black.to_numpy()
    frailty = 0.5 * decades + 0.6 * injects + 0.2 * black - 0.04 * year

    cd4 = 501 + np.floor(rng.gamma(1.3, 150, n))
    entry_root = root = np.sqrt(cd4)
    detectable = rng.random(n) < 0.93
    log_rna = np.where(detectable, np.maximum(rng.normal(5.2, 1.4, n), 0.1), 0).round(3)
    aids, art, months_below = rng.random(n) < 0.045, np.zeros(n, bool), np.zeros(n, int)
    for month in range(MONTHS):
        had_aids = aids
        if month:
            mean = 1.3 + 0.75 * log_rna + 2.6 * ~detectable - 0.25 * art
            detectable = rng.random(n) < _expit(0.2 + 3.6 * detectable + 0.2 * log_rna - 3.5 * art + 0.3 * injects)
            log_rna = (detectable * np.maximum(rng.normal(mean, 0.65), 0.1)).round(3)
            drift = np.where(art, 0.03 * (27.5 - root), 0.02 * (19 - root)) + 0.006 * (entry_root - 26)
            cd4 = (np.maximum(rng.normal(root + drift - 0.02 * log_rna, 0.9), 1) ** 2).round()
            root = np.sqrt(cd4)
            aids = aids | (rng.random(n) < _expit(-7.0 - 0.13 * (root - 22) + 0.12 * log_rna))

        starts = rng.random(n) < _expit(-4.2 - 0.17 * (root - 22) + 0.1 * log_rna + 0.11 * year + 0.7 * aids)
        if regime == "delayed":
            months_below = np.where(cd4 < THRESHOLD, months_below + 1, 0)
            starts = (starts & (months_below > 0)) | (months_below > GRACE)
        art = art | starts | (regime == "immediate")

        yield {
            "detectable": detectable,
            "log_rna": log_rna,
            "cd4": cd4,
            "aids": aids,
            "art": art,
            "loss": _expit(-4.25 - 0.2 * decades + 0.3 * injects + 0.05 * log_rna - 0.4 * art),
            "hazard": _expit(-7.58 + frailty - 0.05 * (root - 22) + 0.04 * log_rna + 0.8 * had_aids + 0.1 * art),
            "aids_share": _expit(-1.6 - 0.25 * decades - 0.13 * (root - 22) + 0.1 * log_rna + 1.0 * had_aids),
        }


def generate(people: int = 3882, seed: int = 2018) -> pd.DataFrame:
    """One row a person and month. ``cause`` is what was recorded: sometimes nothing, and sometimes wrong."""
    rng = np.random.default_rng(seed)
    base = _baseline(people, rng)
    months = list(_months(base, rng, "natural"))
    wide = {name: np.column_stack([month[name] for month in months]) for name in months[0]}
    wide["lost"] = rng.random((people, MONTHS)) < wide.pop("loss")
    wide["death"] = (rng.random((people, MONTHS)) < wide.pop("hazard")) & ~wide["lost"]

    closes = 12 * (2014 - base.entry_year.to_numpy()) + rng.integers(1, 13, people)
    ends = wide["lost"] | wide["death"]
    followed = (ends.cumsum(axis=1) - ends == 0) & (np.arange(MONTHS) < closes[:, None])
    person, month = np.nonzero(followed)
    aids_share = wide.pop("aids_share")[followed]
    rows = base.take(person).reset_index(drop=True)
    rows = rows.assign(month=month, **{name: values[followed] for name, values in wide.items()})

    of_aids = rng.random(len(rows)) < aids_share
    recorded_aids = rng.random(len(rows)) < np.where(of_aids, SENSITIVITY, 1 - SPECIFICITY)
    unrecorded = rng.random(len(rows)) < _expit(-1.4 + 0.6 * rows.injects.to_numpy() - 0.3 * rows.art.to_numpy())
    rows["cause"] = pd.Series(np.where(recorded_aids, "aids", "other")).where(rows.death & ~unrecorded)
    return rows.astype({name: int for name in wide if name != "log_rna"})


def truth(people: int = 400_000, seed: int = 1) -> pd.DataFrame:
    """The true 10-year risks of death from any cause and from each true cause, under each regime."""
    base = _baseline(people, np.random.default_rng(seed))
    rows = []
    for regime in ("natural", "immediate", "delayed"):
        alive, of_aids = np.ones(people), 0.0
        for month in _months(base, np.random.default_rng([seed, 1]), regime):
            of_aids += np.mean(alive * month["hazard"] * month["aids_share"])
            alive = alive * (1 - month["hazard"])
        risks = {"death": 1 - alive.mean(), "death:aids": of_aids, "death:other": 1 - alive.mean() - of_aids}
        rows += [("risk", name, regime, "all", MONTHS - 1, risk) for name, risk in risks.items()]
    return pd.DataFrame(rows, columns=["measure", "variable", "regime", "group", "time", "truth"])


if __name__ == "__main__":
    generate().to_csv(Path(__file__).with_name("cohort.csv.gz"), index=False)
