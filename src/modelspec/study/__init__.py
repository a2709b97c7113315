"""Whole pieces of work: a fit, a sweep, a comparison; and the results folders that hold them."""
