"""What a fit or an analysis found about the population, in sentences: the opening of a report and of the screen."""
