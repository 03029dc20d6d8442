"""Whole runs of sequential trials: beside pySEQTarget on its example data, or on a large simulated cohort."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.measuring import COMMAND, Cost, machine, measure
from benchmarks.replication import Row, markdown

FOLLOW_UP = 24
REPLICATES = 200
PEER_REPLICATES = 10
MONTHS = 60

REGIMES = """
regime = [
  {{ name = "never", set = {{ {a} = 0 }} }},
  {{ name = "always", set = {{ {a} = 1 }} }},
  {{ name = "not started", set = {{ {a} = 0 }}, stop = 0 }},
  {{ name = "started", set = {{ {a} = 1 }}, stop = 0 }},
]
contrast = [{{ regime = "always", against = "never" }}, {{ regime = "started", against = "not started" }}]
"""
EXAMPLE_STUDY = f"""
data = {{ id = "ID", time = "time" }}
trials = {{ treatment = "tx_init", eligible = "eligible", follow_up = {FOLLOW_UP} }}
model = [
  {{ formula = "N ~ lag(N) + lag(tx_init) + sex", family = "normal" }},
  {{ formula = "log(L) ~ log(lag(L)) + lag(tx_init) + sex", family = "normal" }},
  {{ formula = "P ~ lag(P) + lag(tx_init) + sex", family = "normal" }},
  {{ formula = "tx_init ~ lag(tx_init) + N + L + P + sex + time + I(time**2)", family = "binary" }},
  {{ formula = "outcome ~ tx_init + N + L + P + sex + time + I(time**2)", family = "event" }},
]
{REGIMES.format(a="tx_init")}"""
LARGE_STUDY = f"""
data = {{ id = "id", time = "month" }}
trials = {{ treatment = "a", eligible = "not lag(a)", follow_up = {FOLLOW_UP} }}
model = [
  {{ formula = "x ~ lag(x) + lag(a) + age", family = "normal" }},
  {{ formula = "a ~ lag(a) + x + age", family = "binary" }},
  {{ formula = "death ~ a + x + age + month", family = "event" }},
]
{REGIMES.format(a="a")}"""


def large_cohort(people: int) -> pd.DataFrame:
    """Simulated. Most people live through all the months, and most are untreated, and so eligible, in each."""
    rng = np.random.default_rng(0)
    age = rng.normal(size=people).round(2)
    x = rng.normal(size=people)
    a = np.zeros(people, dtype=bool)
    alive = np.ones(people, dtype=bool)
    months = []
    for month in range(MONTHS):
        x = rng.normal(0.9 * x - 0.1 * a + 0.02 * age, 0.4).round(3)
        a = rng.random(people) < expit(-4.5 + 0.5 * x + 0.2 * age + 6.5 * a)
        death = rng.random(people) < expit(-7 + 0.5 * x + 0.5 * age - 0.3 * a + 0.005 * month)
        columns = {"id": np.arange(people), "month": month, "age": age, "x": x}
        months.append(pd.DataFrame(columns | {"a": a.astype(np.int8), "death": death.astype(np.int8)})[alive])
        alive = alive & ~death
    return pd.concat(months).sort_values(["id", "month"])


def run(study: str, data: Path, folder: Path, repeats: int = 1) -> Cost:
    (folder / "study.toml").write_text(study)
    return measure([*COMMAND, "run", folder / "study.toml", "--data", data, "--out", folder / "out"], repeats=repeats)


def figures(work: str, cost: Cost) -> Row:
    return {
        "work": work,
        "CPU seconds": f"{cost.cpu_seconds:,.1f}",
        "seconds": f"{cost.seconds:,.1f}",
        "GB": f"{cost.gigabytes:.2f}",
    }


def beside_peer(data: Path, python: Path, folder: Path) -> list[Row]:
    """The peer's time for all its replicates is scaled from the difference between a few and none."""
    ours = run(EXAMPLE_STUDY, data, folder, repeats=3)
    side = Path(__file__).with_name("seqtarget_side.py")
    measure([python, "-c", "import pySEQTarget"])  # Writes its bytecode.
    point = measure([python, side, data, 0, FOLLOW_UP])
    few = measure([python, side, data, PEER_REPLICATES, FOLLOW_UP])
    scale = REPLICATES / PEER_REPLICATES
    scaled = replace(
        few,
        seconds=point.seconds + (few.seconds - point.seconds) * scale,
        cpu_seconds=point.cpu_seconds + (few.cpu_seconds - point.cpu_seconds) * scale,
    )
    return [
        figures("bayes-gform: both estimands, the whole posterior, checks and report", ours),
        figures("pySEQTarget: both estimands, no replicates", point),
        figures(f"pySEQTarget: {PEER_REPLICATES} replicates", few),
        figures(f"pySEQTarget: {REPLICATES} replicates, scaled", scaled),
    ]


def at_scale(people: int, folder: Path) -> list[Row]:
    large_cohort(people).to_parquet(folder / "cohort.parquet")
    cost = run(LARGE_STUDY, folder / "cohort.parquet", folder)
    print(cost.output)
    flow = pd.read_csv(folder / "out" / "flow.csv")
    return [figures(f"{people:,} people, {flow['rows'].max():,} rows, {flow['trials'].max():,.0f} trials", cost)]


def main() -> None:
    options = argparse.ArgumentParser("python -m benchmarks.trials_speed", description=__doc__)
    options.add_argument("--example", type=Path, help="SEQdata.csv, from the repository CausalInference/pySEQTarget")
    options.add_argument("--peer", type=Path, help="the Python of an environment with pySEQTarget 0.14.3")
    options.add_argument("--people", type=int, default=200_000, help="in the large cohort, which is run otherwise")
    given = options.parse_args()
    if (given.example is None) != (given.peer is None):
        options.error("--example and --peer go together")
    with tempfile.TemporaryDirectory() as name:
        if given.example is None:
            rows = at_scale(given.people, Path(name))
        else:
            rows = beside_peer(given.example.absolute(), given.peer, Path(name))
    print(machine(), markdown(rows), sep="\n\n")


if __name__ == "__main__":
    main()
