"""The Bayesian parametric g-formula."""
