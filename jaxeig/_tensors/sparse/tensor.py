"""Sparse tensors, stored as a list of indices and values (coordinate format)."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.distinct import distinct_rows
from ..._numerics.graph import Blocks, take
from ..._numerics.types import Integers
from ..._numerics.wide import Wide
from ..._runtime.modes import is_concrete
from ..._runtime.reductions import greatest, maxima
from ..arrays import MAX_DIM, Numbers, on_device, real_array
from ..dense.tensor import check_shape
from ..solvable import Inspection
from .terms import AbstractTermTensor, Elements, Perturbation, TermMask, Terms, perturbed


class SparseTensor(AbstractTermTensor):
    """A tensor given by its entries, differentiable in `values`.

    Args:
        indices: Integers of shape `(nnz, m)`, counted from 0. Repeats add up.
        values: Shape `(nnz,)`. Each one off the diagonal must be nonnegative. Zeros are allowed,
            so the members of a batch can be padded to one length.
        dim: The length n of every axis.
    """

    indices: Int[Array, "nnz m"]
    values: Float[Array, " nnz"]
    dim: int = eqx.field(static=True)

    def __init__(self, indices: Numbers, values: Numbers, dim: int) -> None:
        self.dim = _checked_dim(dim)  # pyright: ignore[reportIncompatibleMethodOverride]
        self.indices = _checked_indices(indices, self.dim)
        self.values = real_array(values, "values", check_range=True)
        if self.values.shape != self.indices.shape[:1]:
            raise ValueError(
                f"values needs shape ({len(self.indices)},), one for each row of indices, "
                f"but has shape {self.values.shape}."
            )

    @property
    def order(self) -> int:
        return self.indices.shape[-1]

    def _axes(self) -> list[Int[Array, " nnz"]]:
        """Return one array for each axis, which holds every entry's index along that axis."""
        return [self.indices[:, axis] for axis in range(self.order)]

    @property
    def _position_count(self) -> int:
        return self.order - 1

    @property
    def _link_count(self) -> int:
        return self.indices.shape[-2] * (self.order - 1)

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def _columns(self, x: Array) -> list[Array]:
        """Gather x at every entry's indices, for each axis but the first."""
        return [take(x, axis) for axis in self._axes()[1:]]

    def _on_diagonal(self) -> TermMask:
        same = [axis == self._rows() for axis in self._axes()[1:]]
        return functools.reduce(operator.and_, same)

    def _rows(self) -> Int[Array, " *terms"]:
        return self._axes()[0]

    def coefficients(self) -> Terms:
        return jnp.where(self._on_diagonal(), 0, self.values)

    def _diagonal_terms(self) -> tuple[Array, Array]:
        return self._rows(), jnp.where(self._on_diagonal(), self.values, 0)

    def _monomials(self, x: Wide, perturbation: Perturbation | None = None) -> Wide:
        return Wide(
            functools.reduce(operator.mul, perturbed(self._columns(x.mantissa), perturbation)),
            functools.reduce(operator.add, self._columns(x.exponent)),
        )

    def _inside(self, blocks: Blocks) -> TermMask:
        row_labels = take(blocks.labels, self._rows())
        return functools.reduce(
            operator.and_, [row_labels == c for c in self._columns(blocks.labels)]
        )

    def sources(self) -> Int[Array, "width *terms"]:
        return jnp.stack(self._axes()[1:])

    def _is_padding(self, sources: Array) -> Array:
        # Here an index of -1 is invalid input and not padding. It must be kept so that it is
        # reported.
        return jnp.array(False)

    def elements(self) -> Elements:
        nodes = jnp.stack([axis.ravel() for axis in self._axes()])
        return Elements(nodes, nodes[:1], jnp.zeros_like(nodes))

    def _term_counts(self) -> Integers:
        return self._add((self.coefficients() > 0).astype(jnp.int32))

    def _term_roundings(self) -> int:
        return self.order

    def inspect(self) -> Inspection:
        coefficients = self.coefficients()
        nonfinite, negative = maxima(~jnp.isfinite(self.values), coefficients < 0)
        return Inspection(
            finite=~nonfinite & ~greatest(~jnp.isfinite(self.diagonal())),
            nonnegative=~negative,
            blocks=Blocks.single(self.dim),
            may_split=jnp.array(True),
            row_sums=self._add(coefficients),
            in_range=((self.indices >= 0) & (self.indices < self.dim)).all(),
        )

    def describe_fault(self) -> str | None:
        indices, values = np.asarray(self.indices), np.asarray(self.values)
        bad = ~np.isfinite(values) | np.asarray(self.coefficients() < 0)
        if bad.any():
            return f"entry {tuple(indices[bad.argmax()].tolist())} is {values[bad.argmax()]}"
        return _describe_bad_index(indices, self.dim)


class TransitionRates(SparseTensor):
    """The rates of a Markov chain in continuous time, from a file. Its loops have no effect."""

    def without_loops(self) -> SparseTensor:
        """Otherwise a loop would be mistaken for a generator's diagonal, with the wrong sum."""
        return SparseTensor(self.indices, jnp.where(self._on_diagonal(), 0, self.values), self.dim)


def from_entries(indices: Any, values: Any, shape: tuple[int, ...]) -> SparseTensor:
    """Build a sparse tensor from concrete entries, with one row of `indices` for each value.

    If any value is negative, repeated entries are summed first, because `SparseTensor` checks the
    sign of each stored value and only the sum needs to be nonnegative.
    """
    check_shape(tuple(shape))
    indices, values = np.asarray(indices), np.asarray(values).ravel()
    if not indices.size:
        indices = np.zeros((0, len(shape)), int)
    if indices.shape != (len(values), len(shape)):
        raise ValueError(
            f"{len(values)} entries of a tensor of shape {tuple(shape)} cannot have indices of "
            f"shape {indices.shape}."
        )
    if values.dtype.kind in "if" and (values < 0).any():
        indices, inverse = distinct_rows(indices)
        dtype = np.result_type(values, np.float32) if values.dtype.kind == "f" else float
        values = np.bincount(inverse, values).astype(dtype)
    return SparseTensor(indices, values, int(shape[0]))


def _checked_dim(dim: Any) -> int:
    if isinstance(dim, bool) or not isinstance(dim, int | np.integer):
        raise TypeError(f"dim must be a Python integer, not {type(dim).__name__}.")
    if dim < 1:
        raise ValueError(f"The tensor is empty: dim is {dim}.")
    if dim > MAX_DIM:
        raise ValueError(f"dim is {dim}, above the limit of {MAX_DIM:,}.")
    return int(dim)


def _describe_bad_index(indices: np.ndarray, dim: int) -> str | None:
    """Describe the first row of `indices` that is out of range, or return `None`."""
    if indices.size == 0 or (indices.min() >= 0 and indices.max() < dim):
        return None
    row = ((indices < 0) | (indices >= dim)).any(axis=1).argmax()
    return f"indices[{row}] = {tuple(indices[row].tolist())} is outside the range 0 to {dim - 1}"


def _checked_indices(indices: Any, dim: int) -> Int[Array, "nnz m"]:
    """Validate the indices as far as possible, and return them as int32."""
    if not isinstance(indices, jax.Array):
        indices = np.asarray(indices)
    if indices.ndim != 2 or indices.shape[1] < 2:
        raise ValueError(
            f"indices needs shape (nnz, m) with order m >= 2, but has shape {indices.shape}."
        )
    if indices.size and not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"indices must be integers, not {indices.dtype}.")
    if not is_concrete(indices):
        # Traced indices cannot be checked here, so the solver reports any that are out of range.
        # Clipping keeps the conversion to int32 from wrapping such an index back into range.
        is_64_bit = jnp.iinfo(indices.dtype).bits > 32
        return (jnp.clip(indices, -1, dim) if is_64_bit else indices).astype(jnp.int32)
    if fault := _describe_bad_index(np.asarray(indices), dim):
        raise ValueError(f"{fault}. Indices count from 0.")
    return indices.astype(jnp.int32) if isinstance(indices, jax.Array) else on_device(indices)
