"""The solvers. They see a tensor only through `Solvable`."""
