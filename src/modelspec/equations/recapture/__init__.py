"""The likelihood of capture histories, as a graph of the vital rates with no loop in it."""
