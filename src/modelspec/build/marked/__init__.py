"""Marked individuals: the states that hold them, and `recapture`, the likelihood of their histories."""
