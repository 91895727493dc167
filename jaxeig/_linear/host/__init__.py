"""The NumPy and SciPy side of the sparse linear solvers. It computes in float64 for every dtype.

`system` assembles the matrix and decides how much of it to factorise. `solves` and `perron` use it
to solve linear systems and eigenproblems. `eigenvectors` solves a matrix's main block from start to
end. The tuning constants are all in `tuning`.
"""
