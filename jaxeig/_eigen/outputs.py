"""The outputs that a user gets from an `Answer`, with their derivatives in the tensor.

Each function takes `None` for the tensor if nothing is being differentiated.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.types import Scalar, Vector
from .._numerics.wide import ZERO_EXPONENT, Wide
from .._reporting.results import RESULTS, repr_with_values
from .._runtime.programs import jit
from .._solvers.answer import Answer
from .._tensors.functions.operator import shaped
from .._tensors.solvable import Solvable
from .derivatives.implicit import implicit_pair, implicit_value
from .derivatives.solves import LinearOptions


class Eigenpair(eqx.Module):
    """The dominant eigenpair, with its certificate.

    Attributes:
        value: The eigenvalue, of any sign. NaN if the input was invalid.
        vector: A nonnegative eigenvector of unit 2-norm. For an `Operator` it has the structure
            of `like`.
        lower, upper: Bounds on the true eigenvalue, rounding errors included. They hold whether or
            not the solve succeeded, and they carry no derivative.
        result: `RESULTS.successful`, or why not.
        stats: Counts of path `"steps"`, `"newton_steps"` and power `"sweeps"`.
    """

    value: Float[Array, ""]
    vector: Any
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]

    def _shaped_like(self, *tensors: Any) -> "Eigenpair":
        """The same pair, with its vector in the structure of any operator among the tensors."""
        return dataclasses.replace(self, vector=shaped(self.vector, *tensors))

    def __repr__(self) -> str:
        return repr_with_values(self)


@jit
def as_pair(tensor: Solvable | None, answer: Answer, options: LinearOptions) -> Eigenpair:
    """Build the public `Eigenpair`, with a unit vector and with derivatives in the tensor."""
    # Invalid input has an empty core. Its vector is first set to 1, to keep NaN out of derivatives.
    at, valid = implicit_pair(tensor, answer, options=options), answer.core.any()
    vector = jnp.where(valid, Wide(at.mantissa, _exponents(answer.x)).relative_to_max(), 1)
    vector = jnp.where(valid, vector / jnp.sqrt((vector**2).sum()), jnp.nan)
    value = jnp.where(valid, at.value, jnp.nan)
    return Eigenpair(
        value, vector, answer.lower, answer.upper, answer.result, answer.counts.by_name()
    )


def _exponents(x: Wide) -> Array:
    """The exponents of x, with the greatest of them where x is 0.

    That is the scale in which the derivative of a zero component is computed.
    """
    support = x.mantissa > 0
    return jnp.where(support, x.exponent, jnp.where(support, x.exponent, ZERO_EXPONENT).max())


@jit
def as_distribution(tensor: Solvable | None, answer: Answer, options: LinearOptions) -> Vector:
    """The vector scaled to sum to 1, or NaN after a failure."""
    successful = answer.result == RESULTS.successful
    vector = jnp.where(successful, as_pair(tensor, answer, options).vector, 1)
    return jnp.where(successful, vector / vector.sum(), jnp.nan)


@jit
def as_value(tensor: Solvable | None, answer: Answer, options: LinearOptions) -> Scalar:
    successful = answer.result == RESULTS.successful
    # With a plain NaN here, XLA could remove the run-time check when the tensor is a constant.
    failed = answer.value * jnp.nan
    return jnp.where(successful, implicit_value(tensor, answer, options=options), failed)
