"""The exact likelihood of a linear Gaussian model, and its states given the data."""
