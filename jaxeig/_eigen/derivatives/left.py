"""The left vector of a tensor, computed as the left eigenvector of a matrix N.

With F the coupling, w is a null vector of the transposed Jacobian of `F(x) - (λ - d) x^{m-1}`. So

    Nᵀ w = λ w,    N_ij = (∂F_i/∂x_j) / ((m - 1) x_j^{m-2}) + d_i δ_ij.

For a matrix, N is the matrix itself, and w comes from solving its transpose. At higher orders the
tensor's solve gives λ and the right vector x^{m-1} of N, so w needs only N's adjoint solve. Either
way every component is as accurate as those of x.

The entries of N contain ratios of x's components, so they can be outside the range of floats even
if the tensor's entries are not. The core is the dominant block, as in `Answer`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.graph import Blocks, node_numbers, take
from ..._numerics.types import Exponents, Flag, Mask, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp
from ..._reporting.results import RESULTS
from ..._runtime.programs import jit
from ..._runtime.sharding import unchecked
from ..._runtime.tangents import constant
from ..._solvers.answer import Answer
from ..._tensors.adjusted import AdjustedTensor
from ..._tensors.dense.contractions import along_axes
from ..._tensors.dense.slabs import Slab
from ..._tensors.dense.tensor import DenseTensor
from ..._tensors.functions.opaque import Opaque
from ..._tensors.solvable import Solvable
from ..._tensors.sparse.tensor import SparseTensor
from ..._tensors.sparse.terms import AbstractTermTensor
from .implicit import implicit_pair
from .linearised import Linearised, PairVariables, Scaling
from .solves import LinearOptions, left_vector

# The scale factor of a zero entry is kept this many powers of two below the greatest float, so that
# its derivative stays finite when it is summed or multiplied by a cotangent.
_OVERFLOW_MARGIN = 24


class Underflows(NamedTuple):
    """The entries of N that may have lost terms to underflow. Each loss is below 2**exponent."""

    rows: Array | None  # `None` if the entries may be in any row
    columns: Array
    exponents: Exponents

    def are_significant(self, w: Wide, excess: Vector) -> Flag:
        """Whether any loss exceeds the rounding error in the equation for w in its column."""
        w_exponents = jnp.where(w.mantissa > 0, w.exponent, ZERO_EXPONENT)
        in_row = w_exponents.max() if self.rows is None else take(w_exponents, self.rows)
        error_exponents = self.exponents + in_row
        # Changing one diagonal entry is equivalent to changing all the others by the opposite
        # amount. So the row with the least λ - d is compared with the second least value instead.
        second_least = excess.at[excess.argmin()].set(jnp.finfo(excess.dtype).max).min()
        term_exponents = w_exponents + exponent_of(jnp.maximum(excess, second_least))
        rounding_exponents = term_exponents - jnp.finfo(excess.dtype).nmant
        threshold = jnp.maximum(take(rounding_exponents, self.columns), ZERO_EXPONENT // 2)
        return (error_exponents > threshold).any()


def _by_products(tensor: Solvable, x: Vector) -> Solvable:
    """Nᵀ for a matrix, and otherwise N - d, from the `coupling` alone. x is 0 outside the core."""
    inside, degree = x > 0, tensor.order - 1

    def product(v: Vector) -> Vector:
        if degree == 1:  # N is the matrix itself
            return jax.vjp(tensor.coupling, x)[1](v)[0]
        change = jnp.where(inside, v / (degree * jnp.where(inside, x, 1) ** (degree - 1)), 0)
        return jnp.where(inside, jax.jvp(tensor.coupling, (x,), (change,))[1], 0)

    diagonal = tensor.diagonal() if degree == 1 else jnp.zeros_like(x)
    roundings = constant(tensor.rounding().plain).max() + tensor.order * tensor.dim
    return Opaque.of_product(product, diagonal, roundings)


@jit
def transposed_matrix(matrix: Solvable) -> tuple[Solvable, Underflows]:
    """The transpose of a tensor of order 2, and the entries that underflowed in forming it."""
    ones = Wide.of(jnp.ones(matrix.dim, matrix.dtype))
    return _jacobian(matrix, ones, ones.mantissa > 0, jnp.int32(0))


@jit
def unless_out_of_range(underflows: Underflows, answer: Answer) -> Answer:
    """Mark the solve of a transposed matrix as failed if an entry that matters underflowed."""
    successful = answer.result == RESULTS.successful
    out_of_range = successful & underflows.are_significant(answer.x, answer.excess)
    result = RESULTS.where(out_of_range, RESULTS.precision_exhausted, answer.result)
    return answer._replace(result=result)


@jit
def left_by_adjoint(
    tensor: Solvable, answer: Answer, options: LinearOptions
) -> tuple[Vector, RESULTS]:
    """Return the left vector of the dominant block, for order 3 or more, and the result.

    The vector sums to 1, or is NaN after a failure.
    """
    core, degree = answer.core, tensor.order - 1
    at = implicit_pair(tensor, answer, options=options)
    x = _on_core(answer, at.mantissa)
    matrix, underflows, scale_exponent = jacobian_matrix(tensor, answer, at.mantissa)

    # At most m - 2 of a term's m - 1 factors are the row's own component, so this subtraction loses
    # few digits.
    excess = jnp.where(core, ldexp(at.excess, -scale_exponent) - matrix.diagonal(), 0)
    z = Wide.of(*x.power(degree))
    z = z._replace(mantissa=jnp.where(core, z.mantissa, 0))
    # Marking the answer as tied keeps the components outside the dominant block at zero.
    known = constant(answer._replace(x=z, excess=excess, tied=jnp.array(True)))
    system = Linearised(
        matrix, PairVariables(answer.value, z.mantissa, excess), unchecked(Scaling.of, known, 2)
    )
    w, _ = left_vector(system, answer, True, options)

    shares = w.relative_to_max()
    out_of_range = underflows.are_significant(constant(w), known.excess)
    out_of_range |= ~jnp.isfinite(known.excess + shares).all()
    out_of_range &= answer.result == RESULTS.successful
    result = RESULTS.where(out_of_range, RESULTS.precision_exhausted, answer.result)
    shares = jnp.where(result == RESULTS.successful, shares, 1)
    return jnp.where(result == RESULTS.successful, shares / shares.sum(), jnp.nan), result


def jacobian_matrix(
    tensor: Solvable, answer: Answer, mantissa: Vector
) -> tuple[Solvable, Underflows, Array]:
    """Form N - d on the core, at the answer's x with these mantissas.

    Returns the matrix divided by 2**k, the entries that underflowed, and the exponent k.
    """
    largest = jnp.where(answer.core, answer.excess, 0).max()
    scale_exponent = jnp.where(largest > 0, exponent_of(largest), 0)
    matrix, underflows = _jacobian(tensor, _on_core(answer, mantissa), answer.core, scale_exponent)
    return matrix, underflows, 0 * scale_exponent if matrix.tags().opaque else scale_exponent


def _on_core(answer: Answer, mantissa: Vector) -> Wide:
    """x with these mantissas on the core, and 1 elsewhere."""
    return Wide(jnp.where(answer.core, mantissa, 1), jnp.where(answer.core, answer.x.exponent, 0))


def _jacobian(
    tensor: Solvable, x: Wide, core: Mask, scale_exponent: Array
) -> tuple[Solvable, Underflows]:
    """Return Nᵀ for a matrix, and otherwise N - d on the core, with the entries that underflowed.

    The result is divided by `2**scale_exponent`, unless it comes from a user's function.
    """
    nodes, degree, transpose = node_numbers(tensor.dim), tensor.order - 1, tensor.order == 2
    blocks = Blocks(jnp.where(core, core.argmax().astype(jnp.int32), nodes))
    min_exponent = jnp.finfo(tensor.dtype).minexp
    diagonal = tensor.diagonal() if transpose else jnp.zeros(tensor.dim, tensor.dtype)

    # Unwrap the tensor, and collect its row scales.
    base, by_row = tensor, Wide.factor(jnp.ones_like(diagonal), -scale_exponent)
    while isinstance(base, AdjustedTensor):
        base, by_row = base.base, by_row.times(base.wide_scale())
    if not isinstance(base, DenseTensor | AbstractTermTensor):
        # The entries are unknown, so N is given by its products, which may underflow in any row.
        exponents = min_exponent - (degree - 1) * (x.exponent - blocks.max(x.exponent))
        divided = core & (core.sum() > 1) & (degree > 1)  # columns divided by a power of x
        underflows = Underflows(None, nodes, jnp.where(divided, exponents, ZERO_EXPONENT))
        return _by_products(tensor, jnp.where(core, x.to_float(), 0)), underflows

    by_column = Wide(1 / (degree * x.mantissa ** (degree - 1)), -degree * x.exponent)
    if isinstance(base, DenseTensor):
        values, underflowed = _dense_entries(base, x, blocks, by_row, by_column)
        matrix = DenseTensor(values.T + jnp.diag(diagonal) if transpose else values)
        rows, columns = along_axes(nodes, 2)
    else:
        rows, columns, slopes = base.monomial_derivatives(x)
        weights = Wide.factor(base.within(blocks)[None])
        values, underflowed = _product(weights, slopes, _at(by_row, rows), _at(by_column, columns))
        ends = (columns, rows) if transpose else (rows, columns)
        indices = jnp.stack([jnp.append(end.ravel(), nodes) for end in ends], axis=1)
        matrix = SparseTensor(indices, jnp.append(values.ravel(), diagonal), tensor.dim)
    return matrix, Underflows(rows, columns, jnp.where(underflowed, min_exponent, ZERO_EXPONENT))


def _dense_entries(
    tensor: DenseTensor, x: Wide, blocks: Blocks, by_row: Wide, by_column: Wide
) -> tuple[Array, Mask]:
    """The entries of N - d for a dense tensor, and a mask of those in which a term underflowed."""
    slab, axes = Slab(tensor.entries, 0), range(1, tensor.order)

    def along(numbers: Wide, axis: int) -> Wide:
        return Wide(*(slab.along(part)[axis] for part in numbers))

    def derivative_part(axis: int) -> tuple[Array, Mask]:
        """The part of N that comes from differentiating the factor of x on this axis."""
        others = tuple(other for other in axes if other != axis)
        column_factor = along(by_column, axis)
        column_factor = column_factor._replace(
            exponent=column_factor.exponent + along(x, axis).exponent
        )
        terms, underflowed = _product(
            Wide.factor(slab.within(blocks)),
            along(by_row, 0),
            column_factor,
            *(along(x, k) for k in others),
        )
        return terms.sum(others), underflowed.any(others)

    values, underflowed = zip(*map(derivative_part, axes), strict=True)
    return functools.reduce(jnp.add, values), functools.reduce(jnp.logical_or, underflowed)


def _at(numbers: Wide, indices: Array) -> Wide:
    return Wide(*(take(part, indices) for part in numbers))


def _product(*factors: Wide) -> tuple[Array, Mask]:
    """The product as floats, and a mask of where it underflowed.

    The factors are multiplied as wide numbers, so no partial product can leave the range.
    """
    mantissa, exponent = functools.reduce(Wide.times, factors)
    info, positive = jnp.finfo(mantissa.dtype), mantissa > 0
    capped = jnp.minimum(exponent, info.maxexp - _OVERFLOW_MARGIN)
    values = ldexp(mantissa, jnp.where(positive, exponent, jnp.where(mantissa == 0, capped, 0)))
    return values, positive & (values < info.tiny)
