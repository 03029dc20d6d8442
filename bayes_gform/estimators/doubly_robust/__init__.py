"""The iterated and targeted estimates.

The default terms are those of the outcome, treatment and censoring models and of the regime's rules. An interval with
few events takes its hazard from one model over all times. Unmodelled exits, and a missing outcome at the end, are
weighted by a logistic model on the same terms. The targeted interval comes from the influence curve, with jackknife
residuals and Student's quantile.

Each reported time takes regressions of its own, so the work grows as the square of their number. Sequential trials are
pooled, in one regression for each stage and interval of follow-up, which has the cohort's time if the models do.
"""
