"""What a model implies at one point: growth, life history, equilibria, stability and harvest."""
