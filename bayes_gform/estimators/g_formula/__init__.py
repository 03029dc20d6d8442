"""Regimes, the compiled forward simulation, and measures.

Each draw weights the people, or clusters, by the Bayesian bootstrap, independently of its coefficients. Events are not
drawn: a path carries its probability of being event-free, which weights its means and its part of each total.

Random numbers are hashes of the draw, person, path, interval and variable, so regimes share them. A person's paths come
in antithetic pairs, and an absorbing variable uses one random number a path. Both lessen the noise.
"""
