"""What the first run after installing takes beyond the next one, with nothing compiled and no fonts listed."""

import argparse
import statistics
import tempfile
from pathlib import Path

from benchmarks.measuring import machine, measure_release
from benchmarks.replication import markdown

TRIALS = 5


def pair(checkout: Path) -> tuple[float, float]:
    """The run is brief, since the chance variation of a long one would hide the difference."""
    with tempfile.TemporaryDirectory() as scratch:
        brief = ["run", "bone_marrow", "--draws", 25, "--simulations", 100, "--out", Path(scratch) / "out"]
        caches = {name: str(Path(scratch) / name) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME")}
        first, second = (measure_release(checkout, brief, caches).seconds for _ in range(2))
    return first, second


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release, to run in turn with this one")
    baseline = parser.parse_args().baseline
    checkouts = {"this": Path(__file__).parents[1]} | ({} if baseline is None else {"baseline": baseline})
    trials = [{name: pair(checkout) for name, checkout in checkouts.items()} for _ in range(TRIALS)]
    rows = []
    for name in checkouts:
        more = sorted(first - second for first, second in (trial[name] for trial in trials))
        rows.append(
            {
                "release": name,
                "the next run, seconds": f"{statistics.median(trial[name][1] for trial in trials):.1f}",
                "the first, seconds more": f"{statistics.median(more):.1f} ({more[0]:.1f} to {more[-1]:.1f})",
            }
        )
    print(machine(), markdown(rows), f"Medians and ranges of {TRIALS} trials.", sep="\n\n")


if __name__ == "__main__":
    main()
