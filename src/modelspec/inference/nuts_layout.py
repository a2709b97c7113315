"""Where the sampler's kernel and its driver keep the numbers that they share."""

# The integers of a chain's plan.
SIZE, DENSE, EXECUTOR, TAPE_LENGTH, RESULT, MAX_DEPTH, ADAPTING, KEY, COUNTER = range(9)
# The state of its step size.
STEP, TARGET, SHRINK_TO, TUNED, MEAN_SHORTFALL, LOG_MEAN_STEP = range(6)
# What each transition records, under ArviZ's names.
STAT_NAMES = ("lp", "acceptance_rate", "tree_depth", "n_steps", "diverging", "step_size", "energy")
STATS = len(STAT_NAMES)
DIVERGENT = 1000.0  # an error in the energy this large ends a trajectory
