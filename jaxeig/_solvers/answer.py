"""What a solver returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._numerics.graph import Blocks
from .._numerics.types import Count, Flag, Mask, Scalar, Vector
from .._numerics.wide import Wide
from .._reporting.results import RESULTS
from .._runtime.control import select
from .._runtime.stages import stage
from .bracket import Bracket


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
    # `w_i x_i (λ - d_i)` for a matrix's left vector w, up to a factor, or zeros if it is not known.
    flux: Vector | None = None
    blocks: Blocks | None = None  # the irreducible blocks, if the solver has used them

    @staticmethod
    def of_iteration(
        value: Scalar,
        x: Vector,
        excess: Vector,
        core: Mask,
        bracket: Bracket,
        solved: Flag,
        failure: RESULTS,
    ) -> "Answer":
        """After a failure the core is empty, so the value is NaN and the gradient zero."""
        x, excess = jnp.where(solved, x, 0), jnp.where(solved, excess, 1)
        result = RESULTS.where(solved, RESULTS.successful, failure)
        return Answer(
            value, Wide.of(x), excess, core & solved, ~solved, *bracket, result, Counts.of()
        )

    def unless_invalid(self, validity: RESULTS) -> "Answer":
        """For invalid input, NaN with an empty core and support, whose derivative is zero."""
        return _unless_invalid(self, validity)

    @property
    def knows_core(self) -> bool:
        """Whether `core` is a single block. After sweeps alone it is all the support of x."""
        return self.blocks is not None or self.left is not None

    def is_from_sweeps(self) -> Flag:
        """Whether power iteration alone found x, which shows that the tensor is well mixed."""
        return self.counts.by_name()["newton_steps"] == 0

    def is_strictly_dominant(self, dim: int) -> Flag:
        """Whether only the core can have the eigenvalue. Nodes from `dim` on are padding."""
        if self.quotients is None:
            return ~self.tied
        return (self.core | (self.quotients < self.lower))[:dim].all()


@stage
def _unless_invalid(answer: Answer, validity: RESULTS) -> Answer:
    ones, nan = jnp.ones_like(answer.excess), jnp.full_like(answer.value, jnp.nan)
    x = Wide(0 * ones, jnp.zeros_like(answer.x.exponent))
    invalid = Answer(nan, x, ones, ones < 0, jnp.array(True), nan, nan, validity, answer.counts)
    optional = {name: getattr(answer, name) for name in Answer._field_defaults}
    invalid = invalid._replace(**optional)
    return select(validity == RESULTS.successful, answer, invalid)
