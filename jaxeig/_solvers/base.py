"""The solvers' base class and input, and the validation of their options."""

import abc
import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linear.choice import Method
from .._numerics.graph import Blocks
from .._runtime.reductions import maxima
from .._solution import Answer
from .._tensors.base import Vector
from .._tensors.solvable import Rounding, Solvable


class Problem(NamedTuple):
    """A tensor, with the quantities that every solver needs, computed once."""

    tensor: Solvable
    diagonal: Vector
    max_diagonal: Float[Array, ""]
    diagonal_size: Float[Array, ""]  # the greatest absolute value of a diagonal entry
    row_sums: Vector  # the coupling at a vector of ones
    rounding: Rounding
    # The relative tolerance on each row's ratio `F_i(x) / x_i^{m-1}`. It starts as the typical
    # rounding error, and the default solver adds its stopping tolerance to that.
    tolerance: Vector
    valid: Bool[Array, ""]  # if the input is invalid, a solver must exit its loops at once
    initial: Vector | None  # the starting guess, which is positive and has greatest entry 1

    @staticmethod
    def of(
        tensor: Solvable, diagonal: Vector, row_sums: Vector, valid: Array, initial: Vector | None
    ) -> "Problem":
        rounding, eps = tensor.rounding(), float(jnp.finfo(diagonal.dtype).eps)
        # The error from k independent roundings typically grows like √k.
        tolerance = eps * (jnp.sqrt(rounding.plain) + tensor.order + 2)
        max_diagonal, size = maxima(diagonal, jnp.abs(diagonal))
        return Problem(
            tensor, diagonal, max_diagonal, size, row_sums, rounding, tolerance, valid, initial
        )


class AbstractSolver(eqx.Module):
    """The base of `Homotopy`, `ClassicHomotopy` and `PowerIteration`."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, blocks: Blocks) -> Answer:
        """Find the pair and its bracket. Nothing differentiates through this."""

    @property
    def _linear_method(self) -> Method:
        """How the derivatives solve their linear systems."""
        return "auto"

    @property
    def _takes_padding(self) -> bool:
        """Whether isolated nodes can be added to a tensor without changing how its solve ends."""
        return False


def by_precision(value: float | None, dtype: Any, *, double: float, single: float) -> float:
    """An option's value, or its default for the dtype."""
    if value is not None:
        return float(value)
    return double if jnp.finfo(dtype).bits == 64 else single


def check_number(
    name: str, value: Any, low: float = 0, high: float = math.inf, optional: bool = False
) -> None:
    """Require a number strictly between `low` and `high`."""
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a Python number, not {type(value).__name__}.")
    if not low < float(value) < high:
        limits = [f"above {low}"] * (low > -math.inf) + [f"below {high}"] * (high < math.inf)
        raise ValueError(f"{name} must be {' and '.join(['finite', *limits])}, but is {value}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require an integer that is at least `least`, and fits in int32."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}.")
    if not least <= int(value) < 2**31:
        raise ValueError(f"{name} must be at least {least} and below 2**31, but is {value}.")
