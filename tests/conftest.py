import os

# The molecules are so small that threads only cost time. Tests of threading ask for them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
