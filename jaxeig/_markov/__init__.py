"""Markov chains. Read `stationary` first, and then `stopped`, `absorption` and `quasi_stationary`.

`chain` reads and checks the input. A small chain is solved in JAX by `gth`. A large one goes to
`host`, which uses `censoring` and `hitting`. A *move* is a transition between two states, and a
*well* is a metastable set of states: one that the chain rarely leaves.
"""

from .absorption import Absorption, absorption
from .quasi_stationary import QuasiStationary, quasi_stationary
from .stationary import stationary_distribution
