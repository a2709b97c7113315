"""Setting things side by side, in three ways: `fits` to the same data, `specs`, and `systems`."""
