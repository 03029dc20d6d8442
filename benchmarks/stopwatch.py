"""Runs a command, and writes its seconds and peak bytes to a file.

A process inherits the peak memory of the one that starts it, so this small one stands between a benchmark and its
subject.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    status = subprocess.call(sys.argv[2:])
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    with open(sys.argv[1], "w") as readings:
        print(seconds, peak * (1 if sys.platform == "darwin" else 1024), file=readings)
    sys.exit(status)
