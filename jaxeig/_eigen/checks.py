"""Checking a tensor's values, and computing what every solver needs from them."""

from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.types import Vector
from .._reporting.results import RESULTS
from .._runtime.stages import stage
from .._solvers.base import Problem
from .._solvers.blocks import partition
from .._tensors.solvable import Inspection, Solvable


class Checked(NamedTuple):
    """A tensor after one pass over its values."""

    problem: Problem  # whose blocks may be unions of irreducible ones, until `with_blocks`
    inspection: Inspection
    validity: RESULTS  # `RESULTS.successful`, or why the input is invalid

    def with_blocks(self) -> Problem:
        return self.problem._replace(blocks=partition(self.problem.tensor, self.inspection))


def check_values(tensor: Solvable, initial: Vector | None = None) -> Checked:
    """Validate the tensor and the guess. A fault is reported in the result, and not raised."""
    fields, inspection, validity = _check(tensor, initial)
    return Checked(Problem(tensor, *fields), inspection, validity)


@stage
def _check(tensor: Solvable, initial: Vector | None) -> tuple[tuple, Inspection, RESULTS]:
    """It returns the problem's fields other than the tensor, which it would have to copy."""
    _check_order(tensor)
    diagonal, inspection = tensor.diagonal(), tensor.inspect()
    if inspection.present is not None:
        # Padding nodes get the least real diagonal entry, so that they can change neither the
        # eigenvalue nor the scale of the tolerances.
        least = jnp.where(inspection.present, diagonal, jnp.inf).min()
        diagonal = jnp.where(inspection.present, diagonal, least)
    # If there are several faults, the one that is tested last is reported.
    result = RESULTS.successful
    if initial is not None:
        usable = jnp.isfinite(initial) & (initial >= 0)
        result = RESULTS.where(usable.all(), result, RESULTS.invalid_initial)
        initial = _made_positive(jnp.where(usable, initial, 0), diagonal.dtype)
    result = RESULTS.where(inspection.nonnegative, result, RESULTS.negative_entry)
    result = RESULTS.where(inspection.homogeneous, result, RESULTS.not_homogeneous)
    result = RESULTS.where(inspection.finite, result, RESULTS.nonfinite_entry)
    result = RESULTS.where(inspection.in_range, result, RESULTS.index_out_of_range)
    valid = result == RESULTS.successful
    inspection = inspection._replace(may_split=inspection.may_split & valid)
    problem = Problem.of(tensor, diagonal, inspection.row_sums, valid, initial, inspection.blocks)
    return problem._replace(present=inspection.present)[1:], inspection, result


def _check_order(tensor: Solvable) -> None:
    # A product of m mantissas has to stay well inside the dtype's range.
    if tensor.order > (limit := jnp.finfo(tensor.dtype).maxexp * 2 // 5):
        raise ValueError(
            f"Order {tensor.order} is above the limit of {limit} for {tensor.dtype}. Drop the "
            "largest edges, as `load` does with its `max_size` option, --max-size."
        )


def _made_positive(guess: Vector, dtype: jnp.dtype) -> Vector:
    """Scale to a greatest entry of 1, and raise zeros to the least positive entry."""
    guess = (guess / jnp.where(guess.max() > 0, guess.max(), 1)).astype(dtype)
    positive = guess >= jnp.finfo(dtype).tiny
    return jnp.where(positive, guess, jnp.where(positive, guess, 1).min())
