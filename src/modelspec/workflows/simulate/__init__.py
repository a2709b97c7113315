"""Simulating a model, and writing the result as data that a spec can read."""
