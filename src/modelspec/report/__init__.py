"""Pages and figures: what a fit, a sweep or an analysis found, for people to read."""
