"""The time of a whole analysis by NUTS with three flexible models, on a simulated cohort with curves and pairs."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import bayes_gform as bg
from benchmarks.flexible_cohorts import SCENARIOS, WEAK, draw_cohort
from benchmarks.measuring import COMMAND, machine, measure

_ROWS_A_PERSON = 3.4
_STUDY = """
reference = "never"
data = {{ file = "cohort.csv", id = "id", time = "time" }}
model = [
    {{ formula = "log(marker) ~ flexible(lag(marker), lag(treated), {others})", family = "normal" }},
    {{ formula = "treated ~ flexible(marker, lag(treated), {others})", family = "binary" }},
    {{ formula = "death ~ flexible(treated, marker, {others})", family = "event" }},
]
regime = [{{ name = "never", set = {{ treated = 0 }} }}, {{ name = "always", set = {{ treated = 1 }} }}]
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--arguments", type=int, default=6, choices=range(6, 27), metavar="6..26")
    parser.add_argument("--repeats", type=int, default=1, help="the median run is reported; the first compiles")
    given = parser.parse_args()
    confounders = ("age", "male", "income", *WEAK[: given.arguments - 6])
    people = round(given.rows / _ROWS_A_PERSON)
    world = replace(SCENARIOS["curves and interactions"], people=people, confounders=confounders)
    frame = draw_cohort(world, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame.to_csv(folder / "cohort.csv", index=False)
        (folder / "study.toml").write_text(_STUDY.format(others=", ".join([*confounders, "time"])))
        cost = measure([*COMMAND, "run", folder / "study.toml", "--out", folder / "out"], repeats=given.repeats)
        blocks = bg.load(folder / "out" / "result.nc").checks["blocks"]
    print(machine(), cost.output, blocks.to_string(index=False), sep="\n")
    print(f"{len(frame):,} rows: {cost.seconds:.0f} s, {cost.cpu_seconds:.0f} CPU s, {cost.gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
