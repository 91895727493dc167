"""`vector_bounds`: solve, enclose the vector, and normalise the bounds."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs.convert import as_tensor
from ..._inputs.prepare import prepare
from ..._numerics.sums import accurate_roundings, accurate_sums
from ..._numerics.types import Scalar, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, ldexp
from ..._reporting.errors import raise_on_failure
from ..._reporting.results import BAD_INPUT, RESULTS, is_among
from ..._runtime.control import hidden
from ..._runtime.programs import jit
from ..._runtime.sharding import unchecked
from ..._runtime.tangents import constant
from ..._solvers.answer import Answer
from ..._tensors.adjusted import AdjustedTensor
from ..._tensors.functions.operator import shaped
from ..._tensors.solvable import Rounding, Solvable
from ..core import solve
from ..derivatives.left import Underflows, jacobian_matrix, transposed_matrix
from .enclosure import Enclosure, enclose, gaps


def vector_bounds(tensor: Any, *, left: bool = False, throw: bool = True) -> tuple[Any, Any]:
    """Prove a lower and an upper bound on each component of the dominant eigenvector.

    They hold for the exact vector of the tensor as stored, rounding errors included. Where nothing
    tighter can be proved, as at a tie, they are 0 and 1. They carry no derivative.

    Args:
        tensor: Anything that `dominant_eigenpair` takes.
        left: Enclose `left_eigenvector(tensor)`, which sums to 1, in place of
            `dominant_eigenpair(tensor).vector`, which has unit 2-norm.
        throw: Whether invalid input raises, under `jit` too. If not, the bounds are NaN.

    Returns:
        The arrays `lower, upper`.
    """
    given = as_tensor(tensor)
    tensor = constant(prepare(given))
    if left and tensor.order == 2 and not tensor.symmetric:
        enclosure, answer = _enclose_left(tensor)
    else:
        answer = _answer(tensor)
        enclosure = _enclose(tensor, answer)
        if left and not tensor.symmetric:  # above order 2, w is the left vector of a matrix N
            matrix, underflows = _jacobian(tensor, answer, enclosure)
            enclosure = _combined(enclosure, answer, underflows, *_enclose_left(matrix))
    bounds, validity = _normalised(enclosure, answer.result, 1 if left else 2)
    lower, upper = raise_on_failure(bounds, validity, tensor) if throw else bounds
    return shaped(lower, given), shaped(upper, given)


def _answer(tensor: Solvable) -> Answer:
    solution = solve(tensor).with_core()
    return solution.without_padding(solution.answer)


class _Inexact(AdjustedTensor):
    """A matrix computed from a tensor, whose rounding bounds include the errors of computing it."""

    coupling_error: Scalar  # relative, in unit roundoffs
    diagonal_error: Vector  # absolute, in unit roundoffs

    def rounding(self) -> Rounding:
        own = super().rounding()
        plain, wide = own.plain + self.coupling_error, own.wide + self.coupling_error
        return Rounding(plain, wide, own.diagonal + self.diagonal_error, own.underflow)


@jit
def _enclose(tensor: Solvable, answer: Answer) -> Enclosure:
    return unchecked(enclose, hidden(tensor), answer)


def _enclose_left(matrix: Solvable) -> tuple[Enclosure, Answer]:
    """Enclose a matrix's left vector as the right vector of its transpose."""
    transpose, underflows = _transposed(matrix)
    answer = _answer(transpose)
    return _unless_underflowed(_enclose(transpose, answer), answer, underflows), answer


@jit
def _transposed(matrix: Solvable) -> tuple[Solvable, Underflows]:
    (transpose, underflows), rounding = transposed_matrix(matrix), matrix.rounding()
    diagonal_error = jnp.broadcast_to(rounding.diagonal, matrix.dim)
    return _Inexact(transpose, None, None, rounding.wide.max(), diagonal_error), underflows


@jit
def _unless_underflowed(enclosure: Enclosure, answer: Answer, underflows: Underflows) -> Enclosure:
    """Withdraw the proof if an entry that matters underflowed when the transpose was formed."""
    significant = underflows.are_significant(answer.x, answer.excess)
    return enclosure._replace(
        support=enclosure.support | significant, proved=enclosure.proved & ~significant
    )


@jit
def _jacobian(tensor: Solvable, answer: Answer, right: Enclosure) -> tuple[Solvable, Underflows]:
    """Form the matrix N of `../derivatives/left.py`, with error bounds from the enclosure of x."""
    core, unit_roundoff = answer.core, float(jnp.finfo(tensor.dtype).eps) / 2
    matrix, underflows, scale_exponent = jacobian_matrix(tensor, answer, answer.x.mantissa)
    # Each term of N is a product of m - 2 ratios of two components.
    error = jnp.expm1(2 * (tensor.order - 2) * jnp.where(right.proved, right.width, 0))
    error = 1.01 * error / unit_roundoff + 4 * tensor.order + tensor.rounding().plain.max()
    gap, gap_error = (ldexp(part, -scale_exponent) for part in gaps(tensor, core))
    diagonal_error = error * matrix.diagonal() + jnp.where(core, gap_error / unit_roundoff, 0)
    # The core's shifted eigenvalue is not negative, so a diagonal entry of -1 on the other nodes
    # keeps them out of the dominant vector.
    return _Inexact(matrix, None, jnp.where(core, -gap, -1), error, diagonal_error), underflows


@jit
def _combined(
    right: Enclosure, answer: Answer, underflows: Underflows, left: Enclosure, left_answer: Answer
) -> Enclosure:
    """The enclosure of N's left vector, which counts as proved only if that of x is proved too."""
    proved = left.proved & right.proved
    proved &= ~underflows.are_significant(left_answer.x, left_answer.excess)
    proved &= (left.support == answer.core).all()
    return left._replace(support=answer.core | ~right.proved, proved=proved)


@jit
def _normalised(
    enclosure: Enclosure, result: RESULTS, power: int
) -> tuple[tuple[Vector, Vector], RESULTS]:
    """Return bounds on x divided by its `power`-norm, and a result that reports invalid input."""
    support, info = enclosure.support, jnp.finfo(enclosure.width.dtype)
    max_exponent = jnp.where(support, enclosure.upper.exponent, ZERO_EXPONENT).max()

    def floats(x: Wide) -> Vector:
        return jnp.where(support, ldexp(x.mantissa, x.exponent - max_exponent), 0)

    def norm(x: Wide) -> Scalar:
        total = accurate_sums(floats(x) ** power, jnp.sum, lambda step: step)
        return total if power == 1 else jnp.sqrt(total)

    def divided(x: Wide, divisor: Array) -> Vector:
        return floats(x._replace(mantissa=x.mantissa / divisor))

    roundings = accurate_roundings(jnp.asarray(len(support), info.dtype), info.dtype) + 8
    slack = 1 + roundings * float(info.eps)
    # Each bound is divided by the norm of the opposite one, so that it still holds after scaling.
    lower = divided(enclosure.lower, norm(enclosure.upper) * slack)
    upper = divided(enclosure.upper, norm(enclosure.lower) / slack).clip(2 * info.tiny, 1)
    proved = enclosure.proved & (norm(enclosure.lower) > 0)
    bounds = jnp.where(proved, lower, 0), jnp.where(proved, upper, 1) * support.astype(info.dtype)

    # Only invalid input is an error. Any other failure leaves the trivial bounds 0 and 1.
    invalid = is_among(result, BAD_INPUT)
    bounds = jnp.where(invalid, jnp.nan, bounds[0]), jnp.where(invalid, jnp.nan, bounds[1])
    return bounds, RESULTS.where(invalid, result, RESULTS.successful)
