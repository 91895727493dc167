"""The NumPy and SciPy side of `SparseLU`. It computes in float64, whatever the dtype."""
