"""The matrix whose dominant eigenvector is a tensor's left one.

With F the coupling, w is a null vector of the transposed Jacobian of `F(x) - (λ - d) x^{m-1}`. So

    Nᵀ w = λ w,    N_ij = (∂F_i/∂x_j) / ((m - 1) x_j^{m-2}) + d_i δ_ij.

For a matrix, N is the matrix itself. Solving that as an eigenproblem of its own makes every
component as accurate as x's are, which the adjoint does only for those of w x^{m-1}.

N holds ratios of x's components, so it can leave the range of floats though the tensor does not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.graph import Blocks, Mask, node_numbers, take
from .._numerics.programs import jit
from .._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp
from .._solution import RESULTS, Answer
from .._tensors.adjusted import AdjustedTensor
from .._tensors.base import AbstractTensor, Exponents, Vector
from .._tensors.contractions import along_axes
from .._tensors.dense import DenseTensor
from .._tensors.slabs import Slab
from .._tensors.solvable import Solvable
from .._tensors.sparse import SparseTensor
from .._tensors.terms import AbstractTermTensor

_HEADROOM = 24  # binary places kept below the greatest float, for sums and cotangents


class Right(NamedTuple):
    """The right vector on the dominant block, and 1 elsewhere."""

    x: Wide
    excess: Vector
    core: Mask
    found: Bool[Array, ""]


class _Transposed(AbstractTensor):
    """Nᵀ for a tensor that is known only by its `coupling`."""

    tensor: Solvable
    x: Vector  # zero outside the dominant block
    own: Vector

    @property
    def order(self) -> int:
        return 2

    @property
    def dim(self) -> int:
        return self.tensor.dim

    @property
    def roundings(self) -> int:
        return self.tensor.roundings + self.tensor.order * self.dim

    def diagonal(self) -> Vector:
        return self.own

    def coupling(self, x: Vector) -> Vector:
        inside, degree = self.x > 0, self.tensor.order - 1
        sums = jax.vjp(self.tensor.coupling, self.x)[1](jnp.where(inside, x, 0))[0]
        return jnp.where(inside, sums / (degree * jnp.where(inside, self.x, 1) ** (degree - 1)), 0)


class Lost(NamedTuple):
    """Entries of N that may have lost terms to underflow, each less than 2**exponent."""

    rows: Array | None  # or any row
    columns: Array
    exponents: Exponents


@jit
def transposed_jacobian(tensor: Solvable, right: Right | None) -> tuple[AbstractTensor, Lost]:
    """A multiple of Nᵀ. Above order 2 it keeps to the dominant block, with the others set below."""
    diagonal, nodes, degree = tensor.diagonal(), node_numbers(tensor.dim), tensor.order - 1
    x, core, blocks = Wide.of(jnp.ones_like(diagonal)), nodes >= 0, Blocks.single(tensor.dim)
    info, unit = jnp.finfo(diagonal.dtype), jnp.int32(0)
    if right is not None:
        x, core = right.x, right.core
        blocks = Blocks(jnp.where(core, core.argmax().astype(jnp.int32), nodes))
        size = jax.lax.stop_gradient(jnp.abs(diagonal).max())
        excess = jnp.where(core, right.excess, 0).max()
        below = jnp.where(size > 0, 2 * size, jnp.where(excess > 0, excess, 1))
        diagonal = jnp.where(core, diagonal, -below)
        unit = jnp.maximum(exponent_of(excess), exponent_of(size) - info.maxexp + _HEADROOM)
        unit = jnp.where(excess >= info.tiny, unit, 0)

    base, by_row = tensor, Wide.factor(jnp.ones_like(diagonal), -unit)
    while isinstance(base, AdjustedTensor):
        base, by_row = base.base, by_row.times(base.wide_scale())
    if not isinstance(base, DenseTensor | AbstractTermTensor):
        lost = info.minexp - (degree - 1) * (x.exponent - blocks.max(x.exponent))
        divided = core & (core.sum() > 1) & (degree > 1)  # by a power of x
        lost = Lost(None, nodes, jnp.where(divided, lost, ZERO_EXPONENT))
        return _Transposed(tensor, jnp.where(core, x.to_float(), 0), diagonal), lost

    by_column = Wide(1 / (degree * x.mantissa ** (degree - 1)), -degree * x.exponent)
    diagonal = ldexp(diagonal, -unit)
    if isinstance(base, DenseTensor):
        values, flushed = _dense_entries(base, x, blocks, by_row, by_column)
        matrix, rows, columns = DenseTensor(values.T + jnp.diag(diagonal)), *along_axes(nodes, 2)
    else:
        rows, columns, slopes = base.monomial_slopes(x)
        weights = Wide.factor(base.within(blocks)[None])
        factors = weights, slopes, _at(by_row, rows), _at(by_column, columns)
        values, flushed = _product(*factors)
        indices = jnp.stack([jnp.append(ends.ravel(), nodes) for ends in (columns, rows)], axis=1)
        matrix = SparseTensor(indices, jnp.append(values.ravel(), diagonal), tensor.dim)
    return matrix, Lost(rows, columns, jnp.where(flushed, info.minexp, ZERO_EXPONENT))


@jit
def unless_out_of_range(lost: Lost, order: int, answer: Answer) -> Answer:
    """Fail the solve of Nᵀ if an entry overflowed, or if a lost one would have shown in its row."""
    w = jnp.where(answer.x.mantissa > 0, answer.x.exponent, ZERO_EXPONENT)
    missed = lost.exponents + (w.max() if lost.rows is None else take(w, lost.rows))
    # A change to one row's diagonal is as much a change to all the others', so the least is spared.
    excess = answer.excess
    second = excess.at[excess.argmin()].set(jnp.finfo(excess.dtype).max).min()
    visible = w + exponent_of(jnp.maximum(excess, second)) - jnp.finfo(excess.dtype).nmant
    shows = missed > jnp.maximum(take(visible, lost.columns), ZERO_EXPONENT // 2)
    amiss = (answer.result == RESULTS.successful) & shows.any()
    amiss |= (answer.result == RESULTS.nonfinite_entry) & (order > 2)
    return answer._replace(result=RESULTS.where(amiss, RESULTS.precision_exhausted, answer.result))


def _dense_entries(
    tensor: DenseTensor, x: Wide, blocks: Blocks, by_row: Wide, by_column: Wide
) -> tuple[Array, Mask]:
    slab, axes = Slab(tensor.entries, 0), range(1, tensor.order)

    def along(numbers: Wide, axis: int) -> Wide:
        return Wide(*(slab.along(part)[axis] for part in numbers))

    def through(axis: int) -> tuple[Array, Mask]:
        others = tuple(other for other in axes if other != axis)
        own = along(by_column, axis)
        own = own._replace(exponent=own.exponent + along(x, axis).exponent)
        terms, flushed = _product(
            Wide.factor(slab.within(blocks)), along(by_row, 0), own, *(along(x, k) for k in others)
        )
        return terms.sum(others), flushed.any(others)

    values, flushed = zip(*map(through, axes), strict=True)
    return functools.reduce(jnp.add, values), functools.reduce(jnp.logical_or, flushed)


def _at(numbers: Wide, places: Array) -> Wide:
    return Wide(*(take(part, places) for part in numbers))


def _product(*factors: Wide) -> tuple[Array, Mask]:
    """As floats, and where those underflowed. No partial product can leave the range."""
    mantissa, exponent = functools.reduce(Wide.times, factors)
    info, positive = jnp.finfo(mantissa.dtype), mantissa > 0
    capped = jnp.minimum(exponent, info.maxexp - _HEADROOM)  # so a zero's derivative is finite
    values = ldexp(mantissa, jnp.where(positive, exponent, jnp.where(mantissa == 0, capped, 0)))
    return values, positive & (values < info.tiny)
