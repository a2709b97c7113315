"""The real data of catalogue systems: downloading them, and putting them in place of the bundled tables."""
