import os
import signal

# Test files run in parallel; threads inside BLAS would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# An unforeseen exception should fail a test with its traceback, not pass for exit status 1.
os.environ.setdefault("MODELSPEC_DEBUG", "1")
# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
