"""What the validation studies share: resumable runs over many cohorts, and tables with Monte Carlo errors."""

import argparse
import importlib
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

import bayes_gform as bg

Row = dict[str, Any]


def parser(name: str, description: str | None, cohorts: int) -> argparse.ArgumentParser:
    """The options of every study."""
    options = argparse.ArgumentParser(
        f"python -m benchmarks.{name}", description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    options.add_argument("--cohorts", type=int, default=cohorts, help="cohorts for each row of the table")
    options.add_argument("--jobs", type=int, default=1, help="processes")
    options.add_argument(
        "--results",
        type=Path,
        default=Path(tempfile.gettempdir()) / f"bayes_gform_{name}.jsonl",
        help="keeps finished cohorts, which a second run does not repeat; delete it to start afresh",
    )
    return options


def replicate(analyse: Callable[..., list[Row]], tasks: Sequence[Row], results: Path, jobs: int) -> pd.DataFrame:
    """The rows of ``analyse(**task)`` for each task, beside its keys. Tasks found in ``results`` are not rerun."""
    analyse = _importable(analyse)
    finished = _read(results)
    left = [task for task in tasks if _key(task) not in finished]
    results.parent.mkdir(parents=True, exist_ok=True)
    with results.open("a") as file:
        for entry in joblib.Parallel(jobs, return_as="generator")(joblib.delayed(_run)(analyse, task) for task in left):
            # The newline comes first, to close any line that an interruption cut short.
            print(f"\n{json.dumps(entry)}", end="", file=file, flush=True)
            finished[_key(entry["task"])] = entry
    entries = [finished[_key(task)] for task in tasks]
    seconds = sum(entry["cpu_seconds"] for entry in entries)
    print(f"{len(left):,} of {len(tasks):,} run now; {seconds:,.0f} CPU seconds in all; see {results}", file=sys.stderr)
    return pd.DataFrame([entry["task"] | row for entry in entries for row in entry["rows"]])


def _importable(function: Callable[..., list[Row]]) -> Callable[..., list[Row]]:
    """From ``__main__``, workers would get a copy of all that it uses, and a cached property cannot be copied."""
    spec = sys.modules["__main__"].__spec__
    if function.__module__ != "__main__" or spec is None:
        return function
    return getattr(importlib.import_module(spec.name), function.__name__)


def _key(task: Row) -> str:
    return json.dumps(task, sort_keys=True)


def _read(results: Path) -> dict[str, Row]:
    finished = {}
    for line in results.read_text().splitlines() if results.exists() else []:
        try:
            entry = json.loads(line)
        except json.JSONDecodeError:
            continue
        finished[_key(entry["task"])] = entry
    return finished


def _run(analyse: Callable[..., list[Row]], task: Row) -> Row:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.GformWarning)
        rows = analyse(**task)
    return {"task": task, "rows": rows, "cpu_seconds": time.process_time() - start}


def final_risks(result: bg.Result, variable: str, regime: str) -> pd.DataFrame:
    """At the last time, a row for each regime's risk, and a row ``difference`` for ``regime`` against the reference."""
    last = [result.risk["time"].values[-1]]
    risks = result.estimates(last).query("variable == @variable")
    difference = result.contrasts(last).query(
        "variable == @variable and regime == @regime and contrast == 'difference'"
    )
    return pd.concat([risks, difference.assign(regime="difference")]).set_index("regime")


def with_error(values: pd.Series, digits: int = 2) -> str:
    """The mean, with its Monte Carlo standard error in brackets."""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
