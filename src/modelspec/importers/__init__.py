"""Writing specs from other tools' databases."""
