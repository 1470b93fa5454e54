"""Audio effects in NumPy and SciPy, to make test sets and training pairs."""
