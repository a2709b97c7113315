"""Information criteria and the evidence, by which fits are ranked."""
