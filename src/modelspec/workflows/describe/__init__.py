"""Writing a model out for a reader."""
