"""Inverse-probability weights, and the estimates that they give.

Each interval multiplies a person's weight by the probability of their treatment under the regime, over that under its
model at the posterior mean. A prevented event counts as censoring.

A trial that starts on row r is on row r + k in its interval k. So its weight is a running product along the person's
own rows, and no clones are stored. Censoring that comes before the treatment in the order gives no weight in a trial's
first interval. Sums over trials are first added up within a person, who is the unit of every variance.
"""
