"""Refitting without some of the data, to see how well a model predicts them: peels, and cross-validation."""
