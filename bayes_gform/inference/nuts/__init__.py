"""The fused sampler: each block's posterior, whitened and handed to nutpie.

Equal rows are merged, and normal models keep only their cross-products. The curvature at the mode then gives
coordinates in which the posterior is nearly standard normal.
"""
