"""Missing values, drawn in turn with the coefficients from the study's own models.

A missing value's density is the product of its own model's and of every model that it enters. Levels are enumerated,
and other values get Metropolis steps. Coefficients get a Metropolis step from their Laplace approximation, with learned
scales held at their mode. The warm-up runs until no regression drifts. Several chains go on from there, and keep sets
some iterations apart. Each set is then fitted by one chain of NUTS, under the first set's priors.

Imputed values keep to ``when``, ``otherwise``, ``absorbing`` and the family's range. A value that is carried forward
where its ``when`` fails is one unknown, which all its rows inform.
"""
