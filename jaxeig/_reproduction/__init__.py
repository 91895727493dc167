"""The reproduction number r of a gain tensor and a tensor of transitions.

`splitting` defines a nonnegative tensor whose eigenvalue ρ is 1 at r. `search` finds that root from
the start that `guess` provides, and `anchor` encloses it. `interface` adds checks and derivatives.
"""

from .interface import reproduction_number

__all__ = ["reproduction_number"]
