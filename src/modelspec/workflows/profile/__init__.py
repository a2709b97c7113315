"""Profiling a fit over one parameter."""
