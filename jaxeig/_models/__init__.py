"""Centrality, gradient descent on the eigenvalue, and a layer that is stable by construction."""
