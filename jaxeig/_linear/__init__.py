"""Solvers for linear systems with an M-matrix.

`base` defines their interface, `operators` the forms of the matrix, and `choice` picks among
`dense`, `sparse` and `krylov`. The code that runs in NumPy and SciPy is in `host`.
"""
