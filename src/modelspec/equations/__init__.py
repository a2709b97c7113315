"""What follows from a model: its starting point, its path, its data's density."""
