"""The solvers' base class and their input."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linear.choice import Method
from .._numerics.graph import Blocks
from .._numerics.types import Flag, Mask, Scalar, Vector
from .._reporting.options import by_precision
from .._runtime.reductions import maxima
from .._tensors.solvable import Rounding, Solvable
from .answer import Answer

DEFAULT_MAX_STEPS = 1000


class Problem(NamedTuple):
    """A tensor, with the quantities that every solver needs, computed once."""

    tensor: Solvable
    diagonal: Vector
    max_diagonal: Scalar
    diagonal_size: Scalar  # the greatest absolute value of a diagonal entry
    row_sums: Vector  # the coupling at a vector of ones
    rounding: Rounding
    # The relative tolerance on each row's ratio `F_i(x) / x_i^{m-1}`. It starts as the typical
    # rounding error, and the default solver adds its stopping tolerance to that.
    tolerance: Vector
    valid: Flag  # if the input is invalid, a solver must exit its loops at once
    initial: Vector | None  # the starting guess, which is positive and has greatest entry 1
    blocks: Blocks  # the irreducible blocks
    present: Mask | None = None  # the nodes that are not padding, if there is any

    @staticmethod
    def of(
        tensor: Solvable,
        diagonal: Vector,
        row_sums: Vector,
        valid: Array,
        initial: Vector | None,
        blocks: Blocks,
    ) -> "Problem":
        rounding, eps = tensor.rounding(), float(jnp.finfo(diagonal.dtype).eps)
        rounding = rounding.typical() if tensor.tags().opaque else rounding
        # The error from k independent roundings typically grows like √k.
        tolerance = eps * (jnp.sqrt(rounding.plain) + tensor.order + 2)
        max_diagonal, size = maxima(diagonal, jnp.abs(diagonal))
        return Problem(
            tensor,
            diagonal,
            max_diagonal,
            size,
            row_sums,
            rounding,
            tolerance,
            valid,
            initial,
            blocks,
        )


class Goal(NamedTuple):
    """What a caller needs from a solve, if that is not the dominant eigenpair."""

    # If this is false, x need not be extended from the dominant block, and is no eigenvector.
    vector: Flag | bool = True
    # Whether to find the positive vector of every block, taken as a tensor of its own. Only the
    # answer's x, excess and result then have a meaning.
    every_block: bool = False
    # If the eigenvalue is below this, the solve may stop as soon as its upper bound is too.
    negligible: Scalar | None = None
    # Whether a derivative may follow, so that any flux which comes cheaply should be kept.
    flux: bool = False


class Stopping(NamedTuple):
    """When a solve ends, with the defaults for its dtype filled in."""

    rtol: float  # the widest bracket that counts as success
    spread: float  # the relative difference between the rows at which the iteration stops
    max_steps: int

    @staticmethod
    def of(rtol: float | None, max_steps: int, dtype: Any) -> "Stopping":
        """The iteration goes on to a fiftieth of `rtol`, which leaves the rest for rounding.

        The rows never need to agree to less than 4 eps, which is the error of a single ratio.
        """
        spread = by_precision(rtol and rtol / 50, dtype, double=2e-13, single=2e-6)
        spread = max(spread, 4 * float(jnp.finfo(dtype).eps))
        return Stopping(by_precision(rtol, dtype, double=1e-11, single=1e-3), spread, max_steps)


class AbstractSolver(eqx.Module):
    """The base of all the solvers."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, goal: Goal) -> Answer:
        """Find the pair and its bracket. Nothing differentiates through this."""

    @property
    def _linear_method(self) -> Method:
        """How the derivatives solve their linear systems."""
        return "auto"

    def _needs_blocks(self, tensor: Solvable) -> bool:
        """Whether `Problem.blocks` must be the irreducible blocks."""
        return True

    def _stopping(self, dtype: Any) -> Stopping:
        """The limits of any sweeps that a derivative takes."""
        return Stopping.of(None, DEFAULT_MAX_STEPS, dtype)

    @property
    def _only_iterates(self) -> bool:
        """Whether a first derivative does without a linear solve."""
        return False

    @property
    def _takes_padding(self) -> bool:
        """Whether isolated nodes can be added to a tensor without changing how its solve ends."""
        return False
