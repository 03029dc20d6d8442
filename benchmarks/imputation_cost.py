"""Whole runs with 40% of a marker's later values missing, beside the same runs on the complete simulated cohort."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import COMMAND, machine, measure
from benchmarks.replication import markdown
from benchmarks.speed_studies import HIV, hiv_cohort

RUNS = {"posterior": [], "map": ["--method", "map"], "bootstrap": ["--method", "map", "--bootstrap", 100]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=500, help="each followed for up to 60 months")
    parser.add_argument("--runs", nargs="+", choices=list(RUNS), default=list(RUNS))
    arguments, rows = parser.parse_args(), []
    full = hiv_cohort(arguments.people)
    is_lost = (np.random.default_rng(0).random(len(full)) < 0.4) & (full["month2"] > 0).to_numpy()
    with tempfile.TemporaryDirectory() as name:
        scratch, studies = Path(name), []
        for label, frame in {"complete": full, "missing": full.assign(cd4_v=full["cd4_v"].mask(is_lost))}.items():
            frame.to_csv(scratch / f"{label}.csv", index=False)
            studies.append(study := HIV.write(scratch / f"{label}.toml", scratch / f"{label}.csv"))
            study.write_text(study.read_text() + '[missing]\nmethod = "impute"\n')
        for run in arguments.runs:
            commands = ([*COMMAND, "run", each, *RUNS[run], "--out", scratch / "out"] for each in studies)
            complete, imputed = (measure(each).seconds for each in commands)
            figures = {"complete, s": complete, "imputed, s": imputed, "ratio": imputed / complete}
            rows.append({"run": run} | {key: f"{each:.1f}" for key, each in figures.items()})
    print(machine(), f"{len(full):,} rows", markdown(rows), sep="\n")


if __name__ == "__main__":
    main()
