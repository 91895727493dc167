"""Stationary distributions of Markov chains. Read `interface` first.

A small chain is solved in JAX by `gth`. A large one goes to `host`, which uses `censoring` and
`absorbing`. A *move* is a transition between two states, and a *well* is a metastable set of
states: one that the chain rarely leaves.
"""

from .interface import stationary_distribution

__all__ = ["stationary_distribution"]
