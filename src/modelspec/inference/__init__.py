"""Fitting. Each algorithm knows a model only through a few operations: a density, its gradient, a filter."""
