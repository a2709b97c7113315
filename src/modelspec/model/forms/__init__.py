"""A model rewritten for each method: one step function, with its noise and observations treated in turn."""
