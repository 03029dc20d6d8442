"""Runs in pySEQTarget's own environment: both estimands, with so many replicates."""

import sys


def main() -> None:
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    data = pl.read_csv(sys.argv[1])
    replicates = int(sys.argv[2])
    follow_up = int(sys.argv[3])
    for method in ("ITT", "censoring"):
        options = SEQopts(
            km_curves=True,
            followup_max=follow_up - 1,
            weighted=method == "censoring",
            bootstrap_nboot=replicates,
            seed=1,
        )
        analysis = SEQuential(
            data,
            id_col="ID",
            time_col="time",
            eligible_col="eligible",
            treatment_col="tx_init",
            outcome_col="outcome",
            time_varying_cols=["N", "L", "P"],
            fixed_cols=["sex"],
            method=method,
            parameters=options,
        )
        analysis.expand()
        if replicates:
            analysis.bootstrap()
        analysis.fit()
        analysis.survival()


if __name__ == "__main__":
    main()
