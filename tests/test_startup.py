"""How a process of our own starts."""

import subprocess
import sys

import pandas as pd

from tests.cohorts import followed

STUDY = """
data = { file = "cohort.csv", id = "id", time = "t" }
model = [{ formula = "L ~ lag(L)", family = "normal" }, { formula = "Y ~ L", family = "event" }]
"""
RUN = """
import sys
from bayes_gform.__main__ import main
assert main() == 0
print(*sys.modules.keys() & {"dask", "distributed", "numba.np.arraymath"})
"""


def test_a_run_on_kept_code_loads_neither_dask_nor_the_compiler_and_gives_the_same(tmp_path):
    followed(200).to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    for out in ("first", "second"):
        command = f"run study.toml --method mle --simulations 200 --quiet --out {out}".split()
        done = subprocess.run([sys.executable, "-c", RUN, *command], cwd=tmp_path, capture_output=True, check=True)
    assert done.stdout.split() == []
    assert pd.read_csv(tmp_path / "first/estimates.csv").equals(pd.read_csv(tmp_path / "second/estimates.csv"))
