"""Reading tables, and laying their columns on the axes and the clock of a model."""
