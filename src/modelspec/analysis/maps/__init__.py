"""A model's one-step map: its flat state, its mean over time, its cycle of seasons, and linear algebra on it."""
