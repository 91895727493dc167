"""From a user's argument to the tensor that a solver takes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.types import Vector
from .._tensors.adjusted import AdjustedTensor, is_built_in
from .._tensors.arrays import real_array
from .._tensors.base import AbstractTensor
from .._tensors.dense.labelled import LabelledMatrix
from .._tensors.dense.tensor import DenseTensor
from .._tensors.functions.opaque import Opaque
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.labels import Labels
from .._tensors.padded import replace_fields
from .._tensors.solvable import Solvable
from .convert import as_tensor
from .node_names import by_label


def prepare(tensor: Any) -> Solvable:
    """Convert to the tensor that a compiled program takes, and check its order and dimension."""
    tensor = promoted(tensor)
    if tensor.dim < 1:
        raise ValueError("The tensor is empty: it has no nodes, and so no eigenvalue.")
    if tensor.order < 2:
        raise ValueError(f"A tensor needs order 2 or more, but this one has order {tensor.order}.")
    return snapshot(tensor)


def checked_guess(initial: Any, tensor: AbstractTensor) -> Vector | None:
    """Convert `initial` to a vector, and check its length. Its values are checked later."""
    if initial is None:
        return None
    initial = real_array(by_label(initial, tensor, "initial"), "initial")
    if initial.shape != (tensor.dim,):
        raise ValueError(f"initial must have length {tensor.dim}, but has shape {initial.shape}.")
    return initial


def snapshot(tensor: AbstractTensor, examine: bool = True) -> Solvable:
    """Return the tensor without labels, and with a user's own code traced as it is now.

    Labels are static fields, so each set of labels would otherwise need its own compiled program.
    """
    if type(tensor) is AdjustedTensor:
        return AdjustedTensor(snapshot(tensor.base, examine), tensor.scale, tensor.shift)
    if not is_built_in(tensor):
        return Opaque.of(tensor).examined() if examine else Opaque.of(tensor)
    if type(tensor) is Hypergraph:
        return replace_fields(tensor, _labels=Labels(range(tensor.dim)))
    return DenseTensor(tensor.entries) if type(tensor) is LabelledMatrix else tensor


def promoted(tensor: Any, *others: Any) -> AbstractTensor:
    """Convert with `as_tensor`, and cast every floating-point field to a common dtype.

    That dtype is the widest among the arrays in the tensor and in `others`, but at least float32
    and at most the widest that JAX has enabled. Weakly typed arrays and Python numbers do not
    count. If nothing counts, it is JAX's default float.
    """
    tensor = as_tensor(tensor)
    leaves = list(filter(eqx.is_inexact_array, jax.tree.leaves((tensor, others))))
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("The tensor and the vectors used with it must be real, not complex.")
    itemsizes = [leaf.dtype.itemsize for leaf in leaves if not getattr(leaf, "weak_type", False)]
    dtype = jax.dtypes.canonicalize_dtype(np.dtype(f"f{min(max(4, *itemsizes or [8]), 8)}"))

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and eqx.is_inexact_array(leaf):
            leaf = real_array(leaf, "The tensor", check_range=True)
        already_cast = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        return jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) and not already_cast else leaf

    return jax.tree.map(cast, tensor)
