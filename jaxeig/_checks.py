"""Input validation. Shapes and types are checked at once, and values when they are known."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._errors import one_unless_failed
from ._runtime.programs import is_concrete, jit, stage
from ._runtime.sharding import unchecked
from ._solution import BAD_INPUT, RESULTS
from ._solvers.base import Problem
from ._tensors.adjusted import base_of, solvable
from ._tensors.arrays import real_array
from ._tensors.base import Vector
from ._tensors.node_names import by_label
from ._tensors.operations import promoted
from ._tensors.solvable import Inspection, Solvable

T = TypeVar("T")


def prepare(tensor: Any) -> Solvable:
    """Convert to a tensor of one dtype, and check its order and dimension."""
    tensor = solvable(promoted(tensor))
    if tensor.dim < 1:
        raise ValueError("The tensor is empty: it has no nodes, and so no eigenvalue.")
    if tensor.order < 2:
        raise ValueError(f"A tensor needs order 2 or more, but this one has order {tensor.order}.")
    return tensor


def checked_guess(initial: Any, tensor: Solvable) -> Vector | None:
    """Convert `initial` to a vector, and check its length. `set_up_problem` checks its values."""
    if initial is None:
        return None
    initial = real_array(by_label(initial, tensor, "initial"), "initial")
    if initial.shape != (tensor.dim,):
        raise ValueError(f"initial must have length {tensor.dim}, but has shape {initial.shape}.")
    return initial


def set_up_problem(tensor: Solvable, initial: Vector | None) -> tuple[Problem, Inspection, RESULTS]:
    """Return the solver's `Problem`, the tensor's inspection, and whether the input is valid."""
    problem, inspection, result = _inspect(tensor, initial)
    return problem._replace(tensor=tensor), inspection, result


@stage
def _inspect(tensor: Solvable, initial: Vector | None) -> tuple[Problem, Inspection, RESULTS]:
    """The problem is returned without its tensor, which a compiled program would have to copy."""
    _check_shapes(tensor)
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
    result = RESULTS.where(inspection.finite, result, RESULTS.nonfinite_entry)
    result = RESULTS.where(inspection.in_range, result, RESULTS.index_out_of_range)
    valid = result == RESULTS.successful
    inspection = inspection._replace(may_split=inspection.may_split & valid)
    problem = Problem.of(tensor, diagonal, inspection.row_sums, valid, initial)
    return problem._replace(tensor=None), inspection, result


def _check_shapes(tensor: Solvable) -> None:
    """Check the dtype and the order, and the outputs of a user's own `diagonal` and `coupling`."""
    vector = jax.ShapeDtypeStruct((tensor.dim,), tensor.dtype)
    if not jnp.issubdtype(vector.dtype, jnp.floating):
        raise ValueError(f"diagonal must return floats, not {vector.dtype}.")
    if not isinstance(base_of(tensor), Solvable):
        shapes = jax.eval_shape(
            lambda x: {"diagonal": tensor.diagonal(), "coupling": tensor.coupling(x)}, vector
        )
        for name, output in shapes.items():
            if output.shape != vector.shape or output.dtype != vector.dtype:
                raise ValueError(
                    f"{name} must return {tensor.dim} values of dtype {vector.dtype}, "
                    f"not {output.dtype} of shape {output.shape}."
                )
    # A product of m mantissas has to stay well inside the dtype's range.
    if tensor.order > (limit := jnp.finfo(vector.dtype).maxexp * 2 // 5):
        raise ValueError(
            f"Order {tensor.order} is above the limit of {limit} for {vector.dtype}. Drop the "
            "largest edges, as `load` does with its `max_size` option, --max-size."
        )


def _made_positive(guess: Vector, dtype: jnp.dtype) -> Vector:
    """Scale to a greatest entry of 1, and raise zeros to the least positive entry."""
    guess = (guess / jnp.where(guess.max() > 0, guess.max(), 1)).astype(dtype)
    positive = guess >= jnp.finfo(dtype).tiny
    return jnp.where(positive, guess, jnp.where(positive, guess, 1).min())


def raise_on_failure(
    output: T,
    result: RESULTS,
    source: Any,
    describe: Callable[[Any], str | None] = lambda tensor: tensor.describe_fault(),
) -> T:
    """Return the output, or raise an error if the result is a failure.

    A concrete result raises at once, and `describe(source)` can add the entry at fault to the
    message. For a traced result, the returned output depends on a check that raises at run time.
    """
    if not is_concrete(result):
        numbers, rest = eqx.partition(output, eqx.is_inexact_array)
        return eqx.combine(_depending_on(unchecked(one_unless_failed, result), numbers), rest)
    message = RESULTS[jax.device_get(result)]
    if not message:
        return output
    with jax.ensure_compile_time_eval():
        fault = describe(source) if source is not None and is_concrete(source) else None
    error = ValueError if message in (RESULTS[code] for code in BAD_INPUT) else RuntimeError
    cause, _, advice = message.removesuffix(".").partition(". ")
    raise error(f"{cause}: {fault}.{advice and f' {advice}.'}" if fault else message)


@jit
def _depending_on(check: Float[Array, ""], numbers: T) -> T:
    """Multiply the numbers by the check, so that XLA cannot remove it as unused.

    The check is 1, except that a failure makes it NaN under `EQX_ON_ERROR=nan`.
    """
    return jax.tree.map(lambda leaf: leaf * check.astype(leaf.dtype), numbers)
