"""Laplace's approximation: integrating out random effects and smooth states by a Gaussian about their mode."""
