import os
import subprocess
import sys
import threading

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_gform as bg
from bayes_gform.runtime import workers
from bayes_gform.runtime.workers import Workers, serial_algebra

MANY = workers.MOST_TASKS_ON_THREADS + 1


def spread(function, shared=None, count=MANY, holds_interpreter=True):
    return list(Workers(2).map(function, shared, range(count), holds_interpreter=holds_interpreter))


def test_long_work_moves_to_processes_in_order_and_each_call_has_its_own_shared_data():
    for start in (100, 200):
        numbers, processes = zip(*spread(lambda shared, item: (shared + item, os.getpid()), start), strict=True)
        assert numbers == tuple(range(start, start + MANY))
        assert os.getpid() not in processes


@pytest.mark.parametrize("keys", [{"count": MANY - 1}, {"holds_interpreter": False}, {"shared": threading.Lock()}])
def test_work_that_is_short_or_frees_the_interpreter_or_cannot_travel_stays_on_threads(keys):
    assert set(spread(lambda *_: os.getpid(), **keys)) == {os.getpid()}


def test_a_task_that_fails_in_a_process_raises_its_own_error():
    def fail(*_):
        raise bg.FitError("No mode.")

    with pytest.raises(bg.FitError, match="No mode"):
        spread(fail)


def test_a_killed_process_gets_a_clear_error():
    with pytest.raises(bg.GformError, match="fewer jobs"):
        spread(lambda parent, _: os.getpid() == parent or os._exit(1), os.getpid())


BUSY_WORKERS = """
import os, time
from bayes_gform.runtime.processes import on_processes, packed
def work(_):
    os.write(1, b"%d %d\\n" % (os.getpid(), parent))
    time.sleep(120)
parent = os.getpid()
list(on_processes(packed(work), range(2), 2))
"""


def test_workers_end_with_a_parent_that_is_killed(tmp_path):
    """Its script has no main guard, and needs none."""
    (tmp_path / "script.py").write_text(BUSY_WORKERS)
    command = [sys.executable, str(tmp_path / "script.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as started:
        lines = [started.stdout.readline().split() for _ in range(2)]
        busy = [psutil.Process(int(worker)) for worker, _ in lines]
        # On Windows, a virtual environment's Python is a launcher, and the parent is its child.
        psutil.Process(int(lines[0][1])).kill()
    alive = psutil.wait_procs(busy, timeout=30)[1]
    for worker in alive:
        worker.kill()
    assert not alive


def test_linear_algebra_stays_serial_until_the_last_user_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        first, second = serial_algebra(), serial_algebra()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        inside = threads()
        second.__exit__(None, None, None)
        assert (inside, threads()) == ({1}, {2})
