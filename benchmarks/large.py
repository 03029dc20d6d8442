"""The time and memory of a whole posterior for a large simulated cohort with 12 intervals."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import pyarrow.csv

from benchmarks.measuring import COMMAND, machine, measure
from benchmarks.speed_studies import HIV, hiv_cohort


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1_000_000)
    people = parser.parse_args().people
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        table = pyarrow.Table.from_pandas(hiv_cohort(people, 12), preserve_index=False)
        pyarrow.csv.write_csv(table, scratch / "cohort.csv")
        study = replace(HIV, intervals=12).write(scratch / "study.toml", scratch / "cohort.csv")
        cost = measure([*COMMAND, "run", study, "--out", scratch / "out"])
    print(machine(), cost.output, f"{people:,} people: {cost.seconds:.0f} s, {cost.gigabytes:.2f} GB", sep="\n")


if __name__ == "__main__":
    main()
