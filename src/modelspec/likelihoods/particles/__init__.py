"""Particle filters: unbiased but noisy estimates of a likelihood."""
