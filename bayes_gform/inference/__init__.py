"""Priors, blocks, the joint PyMC model, samplers and the posterior mode."""
