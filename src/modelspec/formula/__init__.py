"""Formulas: their syntax, and the tables of functions and distributions."""
