"""Whole runs beside pygformula's, on the same cohorts and models."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count

from benchmarks.measuring import COMMAND, Cost, machine, measure
from benchmarks.replication import markdown
from benchmarks.speed_studies import COMPETING, HIV, SharedStudy, competing_cohort, hiv_cohort

PEER = ("pygformula==1.1.8", "pandas<3")
REPLICATES, PEER_REPLICATES = 500, 10
SHORT_RUNS = 9


def peer_python(folder: Path) -> Path:
    if not (folder / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "python", "-m", "pip", "install", "--quiet", *PEER], check=True)
    return folder / "bin" / "python"


def run_peer(python: Path, study: SharedStudy, data: Path, **options: Any) -> tuple[Cost, str]:
    job = study.for_pygformula() | {"data": str(data)}
    job["arguments"] |= options
    cost = measure([python, Path(__file__).with_name("peer_side.py"), json.dumps(job)])
    found = json.loads(next(line for line in reversed(cost.output.splitlines()) if line.startswith('{"risks"')))
    return cost, ", ".join(f"{risk:.3f}" for risk in found["risks"])


def run_own(study: SharedStudy, data: Path, out: Path, *options: object, repeats: int = 1) -> tuple[Cost, str]:
    path = study.write(out.with_suffix(".toml"), data)
    cost = measure([*COMMAND, "run", path, "--out", out, "--quiet", *options], repeats=repeats)
    table = pd.read_csv(out / "estimates.csv")
    last = table[(table["variable"] == study.outcome) & (table["time"] == study.intervals - 1)]
    return cost, ", ".join(f"{risk:.3f}" for risk in last["estimate"])


def compared(work: str, own: tuple[Cost, str], peer: tuple[Cost, str], peer_seconds: float) -> dict[str, object]:
    row = {"work": work, "bayes-gform": f"{own[0].seconds:.1f} s", "pygformula": f"{peer_seconds:,.0f} s"}
    return {**row, "ratio": f"{peer_seconds / own[0].seconds:.1f}", "our risks": own[1], "its risks": peer[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hiv", type=Path, help="the gfoRmula benchmark's cohort; by default a simulated one")
    parser.add_argument("--competing", type=Path, help="pygformula's basicdata; by default a simulated cohort")
    parser.add_argument(
        "--peer", type=Path, default=Path(".venv-peer"), help="pygformula's environment, made if absent"
    )
    parser.add_argument("--no-bootstrap", action="store_true", help="leave out that comparison, which takes longest")
    arguments = parser.parse_args()
    python, cores = peer_python(arguments.peer), cpu_count()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        hiv, competing, out = arguments.hiv, arguments.competing, scratch / "out"
        if hiv is None:
            hiv_cohort().to_csv(hiv := scratch / "hiv.csv.gz", index=False)
        if competing is None:
            competing_cohort().to_csv(competing := scratch / "competing.csv", index=False)
        run_own(COMPETING, competing, out, "--draws", 50)  # Warms the caches of compiled code.

        # A short run meets one moment of a shared machine, so it is repeated on both sides of the long one.
        brief = HIV, hiv, out, "--method", "mle", "--simulations", 5000
        points = [run_own(*brief) for _ in range(SHORT_RUNS // 2 + 1)]
        peer = run_peer(python, HIV, hiv)
        points += [run_own(*brief) for _ in range(SHORT_RUNS // 2)]
        rows = [compared("HIV, whole posterior", run_own(HIV, hiv, out, repeats=3), peer, peer[0].seconds)]
        least_size = pd.read_csv(out / "coefficients.csv")["ess_bulk"].min()
        own = sorted(points, key=lambda each: each[0].seconds)[SHORT_RUNS // 2]
        rows.append(compared("HIV, point estimate", own, peer, peer[0].seconds))

        print(machine(), markdown(rows), f"The posterior's least bulk ESS is {least_size:.0f}.", sep="\n\n", flush=True)
        if arguments.no_bootstrap:
            return
        point = run_peer(python, COMPETING, competing, parallel=True, ncores=cores)
        peer = run_peer(python, COMPETING, competing, parallel=True, ncores=cores, nsamples=PEER_REPLICATES)
        scaled = point[0].seconds + (peer[0].seconds - point[0].seconds) * REPLICATES / PEER_REPLICATES
        own = run_own(COMPETING, competing, out, "--method", "mle", "--bootstrap", REPLICATES, repeats=3)
    print("", markdown([compared(f"competing events, {REPLICATES} replicates", own, peer, scaled)]), sep="\n")
    print(f"pygformula ran {PEER_REPLICATES} replicates on {cores} cores, and their time is scaled up.")


if __name__ == "__main__":
    main()
