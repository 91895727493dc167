"""What a solver returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._numerics.graph import Blocks
from .._numerics.types import Count, Flag, Mask, Scalar, Vector
from .._numerics.wide import Wide
from .._reporting.results import RESULTS


class Counts(NamedTuple):
    """The `stats` of an `Eigenpair`, in one array because each array in a loop costs a kernel."""

    values: Int[Array, "3"]

    @staticmethod
    def of(steps: Any = 0, newton_steps: Any = 0, sweeps: Any = 0) -> "Counts":
        return Counts(jnp.stack([jnp.int32(count) for count in (steps, newton_steps, sweeps)]))

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.values + other.values)

    def by_name(self) -> dict[str, Count]:
        return dict(zip(("steps", "newton_steps", "sweeps"), self.values, strict=True))


class Answer(NamedTuple):
    """A solver's result: the eigenpair in wide numbers, and the structure that derivatives need."""

    value: Scalar
    x: Wide  # the eigenvector, whose mantissa is zero outside its support
    excess: Vector  # the eigenvalue minus the diagonal, computed without cancellation
    core: Mask  # the dominant block, which the eigenvalue belongs to
    tied: Flag  # whether another block has the same eigenvalue
    lower: Scalar
    upper: Scalar
    result: RESULTS
    counts: Counts
    # Upper bounds on the rows' Collatz–Wielandt quotients. The greatest in a block is a proved
    # bound on its eigenvalue. The comparison solvers give none.
    quotients: Vector | None = None
    left: Vector | None = None  # a matrix's left vector, if the solver has found that too
    blocks: Blocks | None = None  # the irreducible blocks, which `find_answer` adds

    def is_from_sweeps(self) -> Flag:
        """Whether power iteration alone found x, which shows that the tensor is well mixed."""
        return self.counts.by_name()["newton_steps"] == 0

    def is_strictly_dominant(self, dim: int) -> Flag:
        """Whether only the core can have the eigenvalue. Nodes from `dim` on are padding."""
        if self.quotients is None:
            return ~self.tied
        return (self.core | (self.quotients < self.lower))[:dim].all()
