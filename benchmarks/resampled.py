"""A sensitivity grid and a bootstrap, which simulate as the draws of a posterior do."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measuring import COMMAND, machine, measure, measure_release
from benchmarks.replication import markdown

WORK = [("sensitivity", "cause_specific"), ("run", "bone_marrow", "--method", "map", "--bootstrap", "500")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release, to run after this one")
    baseline, rows = parser.parse_args().baseline, []
    for arguments in WORK:
        with tempfile.TemporaryDirectory() as scratch:
            command = [*arguments, "--quiet", "--out"]
            own = measure([*COMMAND, *command, Path(scratch) / "own"])
            rows.append({"command": f"`{' '.join(arguments)}`", "seconds": f"{own.seconds:.0f}"})
            if baseline is not None:
                before = measure_release(baseline, [*command, Path(scratch) / "baseline"])
                rows[-1]["baseline, seconds"] = f"{before.seconds:.0f}"
    print(machine(), markdown(rows), sep="\n\n")


if __name__ == "__main__":
    main()
