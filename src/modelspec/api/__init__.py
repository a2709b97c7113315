"""The Python interface, which the commands mirror. Import these names from `modelspec` itself."""
