"""How the time and memory of a whole NUTS run grow with the people, the intervals, the draws and the paths."""

import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.measuring import COMMAND, machine, measure
from benchmarks.replication import markdown
from benchmarks.speed_studies import HIV, hiv_cohort

BASE = {"people": 5000, "intervals": 30, "draws": 200, "paths a person": 2}


def main() -> None:
    rows, base = [], None
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for grown in ("", *BASE):
            people, intervals, draws, paths = (size * 10 ** (key == grown) for key, size in BASE.items())
            hiv_cohort(people, intervals).to_csv(scratch / "cohort.csv", index=False)
            study = replace(HIV, intervals=intervals).write(scratch / "study.toml", scratch / "cohort.csv")
            options = ["--draws", draws, "--simulations", people * paths, "--out", scratch / "out"]
            # The first of the smallest runs warms the caches.
            cost = measure([*COMMAND, "run", study, *options], repeats=1 if grown else 3)
            base = base or cost
            run = f"10 times the {grown}" if grown else ", ".join(f"{size:,} {key}" for key, size in BASE.items())
            ratio = f"{cost.seconds / base.seconds:.1f}"
            rows.append({"run": run, "seconds": f"{cost.seconds:.0f}", "ratio": ratio, "GB": f"{cost.gigabytes:.2f}"})
    print(machine(), markdown(rows), sep="\n\n")


if __name__ == "__main__":
    main()
