"""Discrete hidden quantities, summed out exactly: by variable elimination, and through time by the forward algorithm.

`network` reads a model as discrete quantities and their distributions, and `dependence` finds which cells meet in one
term. `enumeration` gives each quantity an axis of its possible `values`. `elimination` sums over those axes, in an
order that keeps the sums small. `summation` joins these steps, and `given_data` goes back through them to
recover what was hidden, which `smoothing` reports.
"""
