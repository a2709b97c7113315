"""Tempered sequential Monte Carlo, for posteriors with several modes. `sampler` gives the outline."""
