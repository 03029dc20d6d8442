"""Runs in pygformula's own environment: one analysis, stated as JSON, with its final risks on the last line."""

import json
import sys

import joblib
import numpy as np
import pandas as pd


def main() -> None:
    import matplotlib

    # pygformula asks for Qt as it is imported, though nothing is plotted here.
    matplotlib.use = lambda *_, **__: None
    from pygformula import ParametricGformula
    from pygformula.interventions import static

    job = json.loads(sys.argv[1])
    arguments, frame = job["arguments"], pd.read_csv(job["data"])
    frame = frame[frame[arguments["time_name"]] < arguments["time_points"]].reset_index(drop=True)
    frame = frame.assign(**{name: np.log(frame[source] + 1) for name, source in job["logged"].items()})
    frame = frame.assign(**{name: frame[source] for name, source in job["renamed"].items()})
    for number, value in ((1, 0), (2, 1)):
        arguments[f"Intervention{number}_{job['treatment']}"] = [static, np.full(arguments["time_points"], value)]
    analysis = ParametricGformula(
        obs_data=frame, id="id", outcome_type="survival", int_descript=["never", "always"], **arguments
    )
    # Forked workers inherit the import above, which they could not repeat without Qt.
    with joblib.parallel_config("multiprocessing"):
        analysis.fit()
    risks = [float(curve[-1]) for curve in analysis.g_results]
    print("\n" + json.dumps({"risks": risks}))


if __name__ == "__main__":
    main()
