"""Times each feature beside the plain study, on the command line and in Python, at a usual size and ten times that."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measuring import COMMAND, Cost, machine, measure
from benchmarks.replication import Row, markdown
from benchmarks.sweep_studies import FEATURES, PLAIN, Job, cohort

COMMAND_LINE = "command"
PYTHON = "python"


def cost_of(feature: str, frame: pd.DataFrame, interface: str) -> Cost | None:
    """None for a feature that the interface does not have."""
    job = Job(frame)
    FEATURES[feature](job)
    if job.in_python and interface == COMMAND_LINE:
        return None
    with tempfile.TemporaryDirectory() as name:
        study = job.write(Path(name))
        if interface == PYTHON:
            arguments = json.dumps([job.fit, job.simulate, job.in_python])
            return measure([sys.executable, "-m", "benchmarks.sweep_in_python", study, arguments])
        command = "sensitivity" if "sensitivity" in job.sections else "run"
        options = [f"--{key}={value}" for key, value in (job.fit | job.simulate).items()]
        return measure([*COMMAND, command, study, "--out", Path(name) / "out", "--quiet", *options])


def described(cost: Cost | None) -> str:
    if cost is None:
        return ""
    return f"{cost.seconds:.1f} s, {cost.cpu_seconds:.1f} CPU s, {cost.gigabytes:.1f} GB"


def main() -> None:
    options = argparse.ArgumentParser("python -m benchmarks.sweep", description=__doc__)
    options.add_argument("features", nargs="*", default=list(FEATURES), help=f"among {', '.join(FEATURES)}")
    options.add_argument("--people", type=int, nargs="+", default=[2500, 25_000])
    options.add_argument("--through", nargs="+", choices=[COMMAND_LINE, PYTHON], default=[COMMAND_LINE, PYTHON])
    given = options.parse_args()
    frames = {people: cohort(people) for people in given.people}
    print(machine(), flush=True)
    # Warms the caches of compiled code.
    cost_of(PLAIN, frames[given.people[0]], given.through[0])
    for place, feature in enumerate(given.features):
        row: Row = {"feature": feature}
        for frame in frames.values():
            for interface in given.through:
                row[f"{interface}, {len(frame):,} rows"] = described(cost_of(feature, frame, interface))
        lines = markdown([row]).splitlines()
        print(*(lines[-1:] if place else lines), sep="\n", flush=True)


if __name__ == "__main__":
    main()
