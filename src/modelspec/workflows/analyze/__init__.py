"""Analysing the dynamics of one variant."""
