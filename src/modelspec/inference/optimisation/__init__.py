"""Finding the maximum of a likelihood or a posterior, and the uncertainty around it."""
