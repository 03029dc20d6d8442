"""Times whole processes."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

COMMAND = (sys.executable, "-m", "bayes_gform")


@dataclass(frozen=True)
class Cost:
    """``gigabytes`` is the peak memory of the largest process."""

    seconds: float
    gigabytes: float
    output: str


def measure(command: Sequence[object], environment: Mapping[str, str] | None = None, repeats: int = 1) -> Cost:
    """The median run of a command, by its time on the clock."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as output:
            start = time.perf_counter()
            process = subprocess.Popen(
                list(map(str, command)), stdout=output, stderr=output, env={**os.environ, **(environment or {})}
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - start, status
            output.seek(0)
            if status:
                raise SystemExit(f"{' '.join(map(str, command))} failed:\n{output.read()[-3000:]}")
            costs.append(
                Cost(seconds, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024), output.read())
            )
    return sorted(costs, key=lambda cost: cost.seconds)[repeats // 2]


def machine() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    processor = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}, PyMC {metadata.version('pymc')}"
