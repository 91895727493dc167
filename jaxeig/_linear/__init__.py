"""Linear systems with an M-matrix: one interface, and a file for each way of solving them."""
