"""A simulated cohort with many sites of very unequal sizes, and many rare baseline conditions."""

import numpy as np
import pandas as pd
from scipy.special import expit

FLAGS = " + ".join(f"flag{number}" for number in range(30))


def wide_cohort(people=600, intervals=18, sites=40, seed=0):
    rng = np.random.default_rng(seed)
    sizes = 1 / np.arange(3, sites + 3)
    site = rng.choice(sites, people, p=sizes / sizes.sum())
    site_effect = rng.normal(0, 0.5, sites)[site]
    flags = rng.random((30, people)) < rng.uniform(0.03, 0.3, (30, 1))
    baseline = {"id": np.arange(people), "site": [f"s{number}" for number in site], "born": rng.normal(1960, 9, people)}
    x = rng.normal(size=people)
    is_followed = np.ones(people, dtype=bool)
    rows = []
    for t in range(intervals):
        x = rng.normal(0.6 * x)
        a = rng.binomial(1, expit(0.6 * x + site_effect))
        death = rng.binomial(1, expit(0.4 * x - 0.5 * a + 0.7 * flags[0] + site_effect - 3))
        varying = {"t": t, "x": x, "a": a, "visits": rng.poisson(np.exp(0.3 * x + site_effect)), "death": death}
        varying["grade"] = np.array(["low", "middle", "high"])[np.digitize(rng.logistic(x), [-1, 1])]
        by_name = {f"flag{number}": values.astype(int) for number, values in enumerate(flags)}
        rows.append(pd.DataFrame(baseline | varying | by_name)[is_followed])
        is_followed &= death == 0
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)
