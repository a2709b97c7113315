"""Metropolis-Hastings on a particle filter's likelihood."""
