"""Fitting every variant of a grid, on any number of workers."""
