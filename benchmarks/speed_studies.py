"""Two studies that pygformula can fit too, each stated once for both programs, and simulated cohorts for them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class SharedStudy:
    """``models`` maps each formula to its kind. The last is the outcome, and an event before it competes."""

    time: str
    intervals: int
    treatment: str
    baseline: tuple[str, ...]
    models: Mapping[str, str]
    logged: Mapping[str, str] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)

    @property
    def outcome(self) -> str:
        return list(self.models)[-1].split()[0]

    def write(self, path: Path, data: Path) -> Path:
        lines = ["[data]", f"file = {json.dumps(str(data.resolve()))}", 'id = "id"', f'time = "{self.time}"']
        lines += [f'keep = "{self.time} < {self.intervals}"', "[data.columns]"]
        lines += [f'{name} = "log({source} + 1)"' for name, source in self.logged.items()]
        lines += [f'{name} = "{source}"' for name, source in self.renamed.items()]
        for formula, kind in self.models.items():
            family = 'family = "binary"\nabsorbing = true' if kind == "absorbing" else f'family = "{kind}"'
            lines += ["[[model]]", f'formula = "{formula}"', family]
        for name, value in (("never", 0), ("always", 1)):
            lines += ["[[regime]]", f'name = "{name}"', f"set = {{ {self.treatment} = {value} }}"]
        # pygformula would need a second run for this regime, and is spared it.
        for competing in [formula.split()[0] for formula, kind in self.models.items() if kind == "event"][:-1]:
            lines += [
                "[[regime]]",
                'name = "direct"',
                f"set = {{ {self.treatment} = 1 }}",
                f'prevent = ["{competing}"]',
            ]
        path.write_text("\n".join(lines) + "\n")
        return path

    def for_pygformula(self) -> dict[str, Any]:
        def translated(formula: str) -> str:
            formula = re.sub(r"lag\(cummean\((\w+)\)\)", r"lag_cumavg1_\1", formula)
            return re.sub(r"lag\((\w+)(?:, (\d))?\)", lambda lag: f"lag{lag[2] or 1}_{lag[1]}", formula)

        # pygformula needs an absorbing variable's lag in its formula. It is 0 on the fitted rows, so changes nothing.
        covariates = {
            formula + f" + lag({formula.split()[0]})" * (kind == "absorbing"): kind
            for formula, kind in self.models.items()
            if kind != "event"
        }
        *competing, outcome = (formula for formula, kind in self.models.items() if kind == "event")
        arguments = {
            "time_name": self.time,
            "time_points": self.intervals,
            "basecovs": list(self.baseline),
            "covnames": [formula.split()[0] for formula in covariates],
            "covtypes": list(covariates.values()),
            "covmodels": list(map(translated, covariates)),
            "outcome_name": self.outcome,
            "ymodel": translated(outcome),
        }
        for formula in competing:
            arguments |= {"compevent_name": formula.split()[0], "compevent_model": translated(formula)}
        return {"arguments": arguments, "treatment": self.treatment, "logged": self.logged, "renamed": self.renamed}


HIV_BASELINE = ("SEX", "age_0", "yrshiv", "log_cd4_0", "log_rna_0")
_FIXED = " + ".join(("month2", *HIV_BASELINE))
_PAST = "lag(log_rna) + lag(log_cd4) + lag(aids) + lag(art)"
HIV = SharedStudy(
    "month2",
    60,
    "art",
    HIV_BASELINE,
    {
        f"log_rna ~ {_PAST} + {_FIXED}": "normal",
        f"log_cd4 ~ log_rna + {_PAST} + {_FIXED}": "normal",
        f"aids ~ log_rna + log_cd4 + lag(art) + {_FIXED}": "absorbing",
        f"art ~ log_rna + log_cd4 + aids + {_FIXED}": "absorbing",
        f"event ~ log_rna + log_cd4 + aids + art + {_FIXED}": "event",
    },
    {"log_cd4": "cd4_v", "log_rna": "rna_v", "log_cd4_0": "cd4_0", "log_rna_0": "rna_0"},
    {"art": "everhaart"},
)

_AVERAGES = "lag(cummean(L1)) + lag(cummean(L2)) + L3 + t0"
COMPETING = SharedStudy(
    "t0",
    7,
    "A",
    ("L3",),
    {
        f"L1 ~ lag(A) + lag(A, 2) + {_AVERAGES}": "binary",
        f"L2 ~ lag(A) + L1 + {_AVERAGES}": "normal",
        f"A ~ lag(A) + L1 + L2 + {_AVERAGES}": "binary",
        "D ~ A + L1 + L2 + L3 + t0": "event",
        "Y ~ L1 + L2 + L3 + A + lag(A) + lag(L1) + lag(L2)": "event",
    },
)


def hiv_cohort(people: int = 5000, months: int = 60, seed: int = 1) -> pd.DataFrame:
    """Simulated, with the columns of the gfoRmula benchmark's cohort. The risk over all the months is about 5%."""
    rng, pace = np.random.default_rng(seed), np.log(60 / months)
    fixed = {
        "id": np.arange(people),
        "SEX": rng.integers(2, size=people),
        "age_0": rng.uniform(20, 60, people).round(1),
    }
    rna, cd4 = rng.normal(10, 1.5, people), rng.normal(6, 0.4, people)
    fixed |= {"yrshiv": rng.integers(8, size=people), "cd4_0": np.exp(cd4).round(), "rna_0": np.exp(rna).round()}
    aids, art, alive, rows = np.zeros(people, bool), np.zeros(people, bool), np.ones(people, bool), []
    for month in range(months):
        if month:
            rna = 0.9 * rna + 1 - 0.4 * art + rng.normal(0, 0.5, people)
            cd4 = 0.95 * cd4 + 0.36 - 0.008 * rna + rng.normal(0, 0.1, people)
            aids = aids | (rng.random(people) < expit(pace - 1.5 - cd4 + 0.1 * rna))
            art = art | (rng.random(people) < expit(pace + 1.5 - cd4 + 0.1 * rna + aids))
        event = rng.random(people) < expit(pace - 2 - cd4 + 0.1 * rna + aids - 0.3 * art)
        now = {"rna_v": np.exp(rna).round(), "cd4_v": np.exp(cd4).round(), "aids": aids * 1, "everhaart": art * 1}
        rows.append(pd.DataFrame({**fixed, "month2": month, **now, "event": event * 1})[alive])
        alive = alive & ~event
    return pd.concat(rows).sort_values(["id", "month2"])


def competing_cohort(people: int = 2500, seed: int = 1) -> pd.DataFrame:
    """Simulated, with the columns of pygformula's example of competing events."""
    rng, rows = np.random.default_rng(seed), []
    l3, a, alive = rng.integers(3, 9, people), np.zeros(people, int), np.ones(people, bool)
    for time in range(COMPETING.intervals):
        l1 = rng.binomial(1, expit(0.2 * l3 - 1 - 0.5 * a))
        l2 = rng.normal(0.5 * l1 - 0.5 * a, 1)
        a = rng.binomial(1, expit(a + 0.5 * l1 + 0.3 * l2 - 0.5))
        other = rng.binomial(1, expit(0.2 * l2 - 3.2))
        outcome = np.where(other, np.nan, rng.binomial(1, expit(0.5 * l1 + 0.3 * l2 - a - 2.2)))
        columns = {"id": np.arange(people), "t0": time, "L1": l1, "L2": l2, "L3": l3, "A": a, "D": other, "Y": outcome}
        rows.append(pd.DataFrame(columns)[alive])
        alive = alive & (outcome == 0)
    return pd.concat(rows).sort_values(["id", "t0"])
