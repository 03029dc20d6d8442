"""A user's script with no main guard. It is too slow for the suite, so the GitHub workflow runs it."""

import multiprocessing

from tests.small import small_study

# As on Windows and macOS.
multiprocessing.set_start_method("spawn", force=True)

study, frame = small_study(people=100, intervals=2)
study = study.replace(models=[{"formula": "death ~ 1", "family": "event"}], regimes=[], reference="natural")
print(study.fit(frame, sampler="pymc", chains=2, draws=100, jobs=2).coefficients())
