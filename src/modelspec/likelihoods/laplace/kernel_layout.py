"""Where the kernels of Laplace's approximation and their driver keep what they share.

All of it is reached through one array of integers, the plan. Its first entries are listed here. A list of integers
lies further on in the plan, led by its length; an array of numbers lies in the workspace.
"""

# Numbers.
SIZE, IS_QUADRATIC = range(2)
# Tapes: for new parameters; for the density alone; for it and its derivatives; and both halves of two backward passes.
PREPARE, DENSITY, DERIVATIVES, CLEAR_ALL, SWEEP_ALL, CLEAR_GRADIENT, SWEEP_GRADIENT = range(2, 9)
# The pattern of the Hessian's factor; see `compiler.native.sparse`.
STARTS, ROWS, ROW_STARTS, ROW_ENTRIES, ROW_COLUMNS = range(9, 14)
# Positions in the workspace.
HIDDEN, HIDDEN_ADJOINTS, PARAMETER_ADJOINTS, TERMS, PRIOR, UNIT_SEEDS = range(14, 20)
# Pairs of a position in the workspace and the entry that it is added to; and likewise for their adjoints.
GRADIENT_PARTS, HESSIAN_PARTS, GRADIENT_SEEDS, HESSIAN_SEEDS = range(20, 24)
# Arrays.
STATE, HESSIAN, FACTOR, GRADIENT, STEP, POINT, BEST_POINT, FIRST_POINT, WORK, SAVED = range(24, 34)
ENTRIES = 34

# The cells of STATE. CULPRIT is the hidden quantity that kept the last search from a maximum, or -1.
RESULT, LOGLIK, JOINT, BEST_RESULT, CULPRIT = range(5)
STATE_CELLS = 5
