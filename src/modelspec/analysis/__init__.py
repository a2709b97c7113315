"""What a model's equations imply at given values of its parameters, with no data: growth, equilibria and stability.

Start at `analyzer.py`, which decides what applies to a model and collects the answers as `Findings`. It draws on:

- `maps/`: the model's step as a map on one flat vector of classes, averaged over time;
- `growth/`: lambda, life history and elasticities, from that map's leading eigenvectors;
- `equilibria/`: the states that the map leaves unchanged, their stability, and yield under harvest.

A class is one cell of one state, such as an age, a stage or a bin of size.
"""
