"""The quick commands."""

from benchmarks.measuring import COMMAND, machine, measure
from benchmarks.replication import markdown


def main() -> None:
    costs = {
        "`--help`": measure([*COMMAND, "--help"], repeats=5),
        "`check bone_marrow`": measure([*COMMAND, "check", "bone_marrow"], repeats=3),
    }
    rows = [{"command": name, "seconds": f"{cost.seconds:.1f}"} for name, cost in costs.items()]
    print(machine(), markdown(rows), sep="\n\n")


if __name__ == "__main__":
    main()
