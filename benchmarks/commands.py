"""The quick commands, a first run with nothing compiled, and a 5 x 5 sensitivity grid beside a single run."""

import tempfile
from pathlib import Path

from benchmarks.measuring import COMMAND, machine, measure
from benchmarks.replication import markdown


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out, cache = ["--out", Path(scratch) / "out"], {"NUMBA_CACHE_DIR": str(Path(scratch) / "cache")}
        brief = [*COMMAND, "run", "bone_marrow", "--draws", 25, "--simulations", 1000, *out]
        costs = {
            "`--help`": measure([*COMMAND, "--help"], repeats=5),
            "`check bone_marrow`": measure([*COMMAND, "check", "bone_marrow"], repeats=3),
            "a brief `run bone_marrow`, the first after installing": measure(brief, cache),
            "the same, again": measure(brief, cache),
            "`run cause_specific --draws 50`": measure([*COMMAND, "run", "cause_specific", "--draws", 50, *out], cache),
            "`sensitivity` on the same": measure(
                [*COMMAND, "sensitivity", "cause_specific", "--draws", 50, *out], cache
            ),
        }
    print(
        machine(),
        markdown([{"command": name, "seconds": f"{cost.seconds:.1f}"} for name, cost in costs.items()]),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
