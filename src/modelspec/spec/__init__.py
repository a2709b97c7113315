"""Spec files: YAML with line numbers, `extends`, the grid, and the schema."""
