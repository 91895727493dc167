"""A function of order 2 whose matrix has been formed, which is then solved as a dense one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linear.choice import Tags
from ..._linear.operators import Products
from ..._numerics.graph import Blocks
from ..._numerics.matrices import identity, matvec
from ..._numerics.pattern import Pattern
from ..._numerics.types import Exponents, Square, Vector
from ..._numerics.wide import Wide, scale_entries
from ..._runtime.control import hidden
from ..._runtime.host import is_local
from ..._runtime.tangents import constant
from ..dense.tensor import DenseTensor
from ..solvable import Inspection, Rounding, Solvable

MAX_FORMED = 4096  # the most nodes for which a solve falls back on the matrix, which takes 134 MB
_NOISE_IN_EPS = 16  # a negative entry within this of its column's greatest counts as zero


class Formed(Solvable):
    """The matrix of a user's coupling. Unlike that of a `DenseTensor`, it includes a diagonal."""

    matrix: Square
    diagonal_entries: Vector
    errors: Rounding
    homogeneous: Array | bool

    @staticmethod
    def of(tensor: Solvable, homogeneous: Array | bool = True) -> "Formed":
        diagonal = tensor.diagonal()
        matrix, errors = Products(tensor.coupling).stored(diagonal), constant(tensor.rounding())
        # A Fourier transform leaves entries of either sign where they should be zero.
        noise = _NOISE_IN_EPS * float(jnp.finfo(matrix.dtype).eps) * jnp.abs(matrix).max(axis=0)
        matrix -= constant(jnp.where((matrix < 0) & (-matrix < noise[None, :]), matrix, 0))
        sums = errors.plain + tensor.dim + 1  # the entries' errors, and those of adding them up
        return Formed(matrix, diagonal, errors._replace(plain=sums, wide=sums), homogeneous)

    def without_subtraction(self) -> "Formed":
        """Move any negative diagonal entries from the coupling to the diagonal."""
        own = jnp.diagonal(self.matrix)
        moved = jnp.where(own < 0, own, 0)
        diagonal = hidden(self.diagonal_entries) + moved
        error = jnp.where(own < 0, jnp.abs(diagonal) - self.errors.plain * moved, 0)
        errors = self.errors._replace(diagonal=self.errors.diagonal + constant(error))
        matrix = self.matrix - moved[:, None] * identity(self.dim, self.dtype)
        return Formed(matrix, diagonal, errors, self.homogeneous)

    @property
    def order(self) -> int:
        return 2

    @property
    def dim(self) -> int:
        return len(self.matrix)

    @property
    def dtype(self) -> jnp.dtype:
        return self.matrix.dtype

    def diagonal(self) -> Vector:
        return hidden(self.diagonal_entries)

    def coupling(self, x: Vector) -> Vector:
        return matvec(self.matrix, x)

    def tags(self) -> Tags:
        return Tags(self.dim, local=is_local(self), dense=True, opaque=True)

    def inspect(self) -> Inspection:
        finite = jnp.isfinite(self.matrix).all() & jnp.isfinite(self.diagonal_entries).all()
        blocks, row_sums = Blocks.single(self.dim), self.matrix.sum(axis=1)
        found = Inspection(finite, ~(self.matrix < 0).any(), blocks, jnp.array(True), row_sums)
        return found._replace(homogeneous=self.homogeneous)

    def describe_fault(self) -> str | None:
        return DenseTensor(self.matrix + np.diag(self.diagonal_entries)).describe_fault()

    def rounding(self) -> Rounding:
        return self.errors

    def graph(self, blocks: Blocks) -> Pattern:
        return DenseTensor(self.matrix).graph(blocks)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        own = Wide.of(jnp.diagonal(self.matrix)).times(x)
        return DenseTensor(self.matrix).wide_coupling(x, blocks).plus(own)

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        own = scale_entries(jnp.diagonal(self.matrix), x.exponent - leading, 2) * x.mantissa
        return DenseTensor(self.matrix).scaled_coupling(x, blocks, leading) + own
