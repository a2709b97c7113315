"""Checks of fit: a fit's quantile residuals, and verdicts on what is left in them."""
