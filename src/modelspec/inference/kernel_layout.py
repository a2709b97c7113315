"""Where the kernels of BFGS and NUTS, and their drivers, keep the numbers that they share."""

# The integers that say how to evaluate a density; then, in a chain's plan, the rest.
SIZE, EXECUTOR, TAPE_LENGTH, RESULT, DENSE, MAX_DEPTH, HALVINGS, ADAPTING, KEY, COUNTER = range(10)

# The state of a run of BFGS, and how it can end. REACH limits a step's first trial; FRESH says that the covariance is
# still the first guess; CALM counts the latest steps in a row at which little more gain was expected.
VALUE, TOLERANCE, BEST, REACH, FRESH, CALM, OUTCOME = range(7)
RUNNING, CONVERGED, STUCK = range(3)

# The state of a chain's step size.
STEP, TARGET, SHRINK_TO, TUNED, MEAN_SHORTFALL, LOG_MEAN_STEP = range(6)
# What each transition records, and ArviZ's names for it.
LOG_DENSITY, ACCEPTANCE, DEPTH, LEAVES, DIVERGING, STEP_SIZE, ENERGY = range(7)
STAT_NAMES = ("lp", "acceptance_rate", "tree_depth", "n_steps", "diverging", "step_size", "energy")
STATS = len(STAT_NAMES)
# The vectors in an end of a trajectory, and in a subtree.
END_VECTORS, TREE_VECTORS = 3, 5

DIVERGENT = 1000.0  # an error in the energy this large ends a trajectory
ROUGH = 2.0  # a step that changes the energy by more is halved, in a chain that may do so
LONGEST_STEP = 1.25  # three such steps take a standard normal just over half way round its orbit
FAR_BELOW_KNEE = -36.0  # below this, log(softplus(v)) is v to the last digit
