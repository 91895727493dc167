"""The solvers, and the blocks and brackets that they share."""
