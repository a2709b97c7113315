"""Fitting one variant."""
