"""Where a population comes to rest: equilibria, their stability, and yield under harvest."""
