"""Bias and coverage of the risk difference with an unmeasured confounder, on simulated cohorts; and what it costs."""

import functools
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_gform as bg
from benchmarks.measuring import measure
from benchmarks.replication import Row, final_risks, markdown, parser, replicate, with_error

EFFECTS = {"x": 0.8, "a": 1.2, "death": 1.0}


@dataclass(frozen=True)
class World:
    """The variable raises a marker x, the treatment and death. Treatment lowers the marker, and death directly too.

    ``stated`` replaces some of the true effects in the analysis, and ``missing`` is the share of x that is deleted.
    """

    prevalence: float | None
    intervals: int = 4
    stated: tuple[tuple[str, str], ...] = ()
    missing: float = 0.0

    def cohort(self, rng: np.random.Generator, people: int, treated: int | None = None) -> pd.DataFrame:
        u = rng.standard_normal(people) if self.prevalence is None else 1.0 * (rng.random(people) < self.prevalence)
        age, (x, a), alive, rows = rng.standard_normal(people), np.zeros((2, people)), np.ones(people, bool), []
        for t in range(self.intervals):
            x = rng.normal(0.4 * x - 0.5 * a + EFFECTS["x"] * u)
            chance = expit(-1 + 0.4 * x + 0.3 * age + a + EFFECTS["a"] * u)
            a = 1.0 * (rng.random(people) < (chance if treated is None else treated))
            death = rng.random(people) < expit(-2.5 - 0.5 * a + 0.3 * x + 0.4 * age + EFFECTS["death"] * u)
            seen = np.where(rng.random(people) < self.missing, np.nan, x)
            columns = {"id": np.arange(people), "t": t, "age": age, "x": seen, "a": a, "death": 1 * death}
            rows.append(pd.DataFrame(columns)[alive])
            alive &= ~death
        return pd.concat(rows)

    @functools.cached_property
    def truth(self) -> float:
        people = 500_000
        never, always = (self.cohort(np.random.default_rng(0), people, each)["death"].sum() for each in (0, 1))
        return 100 * float(always - never) / people

    def study(self, allows: bool) -> bg.Study:
        past = self.intervals > 1
        variable = bg.Unmeasured(name="u", prevalence=self.prevalence, effects=EFFECTS | dict(self.stated))
        return bg.Study(
            data={"id": "id", "time": "t"},
            missing={"method": "impute", "sets": 20} if self.missing else {},
            models=[
                {"formula": "x ~ 1" + " + lag(x) + lag(a)" * past, "family": "normal", "first": "modelled"},
                {"formula": "a ~ x + age" + " + lag(a)" * past, "family": "binary", "first": "modelled"},
                {"formula": "death ~ a + x + age", "family": "event"},
            ],
            unmeasured=[variable] * allows,
            regimes=[{"name": "never", "set": {"a": 0}}, {"name": "always", "set": {"a": 1}}],
            reference="never",
        )


SCENARIOS = {
    "binary": World(0.3),
    "normal": World(None),
    "binary, one interval": World(0.3, intervals=1),
    "normal, effects learned": World(None, stated=tuple((name, "learned") for name in EFFECTS)),
    "binary, 30% of x missing": World(0.3, missing=0.3),
}


def analyse(scenario: str, cohort: int, people: int, draws: int) -> list[Row]:
    world, quiet = SCENARIOS[scenario], {"jobs": 1, "progress": False}
    frame = world.cohort(np.random.default_rng([14, list(SCENARIOS).index(scenario), cohort]), people)
    naive = world.study(False).fit(frame, method="map", seed=cohort, **quiet)
    allowing = world.study(True).fit(frame, seed=cohort, chains=1, draws=draws, **quiet)
    before, after = (
        100 * final_risks(result, "death", "always").loc["difference", ["estimate", "sd", "lower", "upper"]]
        for result in (fit.simulate(simulations=8 * people, checks=False, **quiet) for fit in (naive, allowing))
    )
    return [{name: float(each) for name, each in after.items()} | {"naive": before["estimate"], "truth": world.truth}]


def table(rows: pd.DataFrame) -> str:
    rows = rows.assign(covers=100 * rows["truth"].between(rows["lower"], rows["upper"]))
    lines = [
        {
            "unmeasured variable": scenario,
            "cohorts": len(group),
            "truth": f"{group['truth'].mean():.2f}",
            "bias without it": with_error(group["naive"] - group["truth"]),
            "bias with it": with_error(group["estimate"] - group["truth"]),
            "SD of the estimate": f"{group['estimate'].std():.2f}",
            "mean stated SD": f"{group['sd'].mean():.2f}",
            "coverage, %": with_error(group["covers"], 1),
        }
        for scenario, group in rows.groupby("scenario", sort=False)
    ]
    return f"{markdown(lines)}\n\nCoverage in all: {with_error(rows['covers'], 1)}"


TIMED = {
    "binary": World(0.3, 8),
    "binary, a prior on one effect": World(0.3, 8, (("death", "normal(1, 0.2)"),)),
    "normal": World(None, 8),
}


def whole_run(name: str, allows: bool, people: int) -> None:
    """With the defaults: the fit, the simulation and the checks."""
    frame = TIMED[name].cohort(np.random.default_rng(14), people)
    TIMED[name].study(allows).fit(frame, progress=False).simulate(progress=False)


def cost(people: int) -> str:
    """Whole processes. A small run compiles the code first."""

    def seconds(*arguments: object) -> float:
        return measure([sys.executable, "-c", f"from benchmarks.unmeasured import *; whole_run{arguments}"]).seconds

    seconds("binary", True, 1000)
    lines = []
    for name in TIMED:
        plain, allowing = (seconds(name, allows, people) for allows in (False, True))
        figures = {"seconds without it": plain, "with it": allowing, "ratio": allowing / plain}
        lines.append({"unmeasured variable": name} | {key: f"{each:.1f}" for key, each in figures.items()})
    return markdown(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser("unmeasured", __doc__, cohorts=300)
    options.add_argument("--people", type=int, default=500)
    options.add_argument("--draws", type=int, default=300, help="from one chain")
    options.add_argument("--scenarios", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    options.add_argument("--cost", action="store_true", help="time whole runs of so many people instead")
    given = options.parse_args(arguments)
    tasks = [
        {"scenario": scenario, "cohort": cohort, "people": given.people, "draws": given.draws}
        for cohort in range(given.cohorts)
        for scenario in given.scenarios
    ]
    print(cost(given.people) if given.cost else table(replicate(analyse, tasks, given.results, given.jobs)))


if __name__ == "__main__":
    main()
