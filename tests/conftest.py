import os

# Test files run in parallel; threads inside BLAS would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
