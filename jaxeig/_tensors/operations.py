"""The public operations that apply to every kind of tensor."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.programs import jit
from .adjusted import AdjustedTensor, solvable
from .arrays import Numbers, per_node, real_array
from .base import AbstractTensor, Vector
from .convert import as_tensor
from .node_names import by_label
from .padded import snapshot
from .traced import TracedTensor


def promoted(tensor: Any, *others: Any) -> AbstractTensor:
    """Convert with `as_tensor`, and cast every floating-point field to a common dtype.

    That dtype is the widest among the arrays in the tensor and in `others`, but at least float32
    and at most the widest that JAX has enabled. Weakly typed arrays and Python numbers do not
    count. If nothing counts, it is JAX's default float.
    """
    tensor = as_tensor(tensor)
    leaves = list(filter(eqx.is_inexact_array, jax.tree.leaves((tensor, others), _is_traced)))
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("The tensor and the vectors used with it must be real, not complex.")
    itemsizes = [leaf.dtype.itemsize for leaf in leaves if not getattr(leaf, "weak_type", False)]
    dtype = jax.dtypes.canonicalize_dtype(np.dtype(f"f{min(max(4, *itemsizes or [8]), 8)}"))

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and eqx.is_inexact_array(leaf):
            leaf = real_array(leaf, "The tensor", check_range=True)
        already_cast = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        return jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) and not already_cast else leaf

    return jax.tree.map(cast, tensor, is_leaf=_is_traced)


def _is_traced(node: Any) -> bool:
    """Code that has been traced must keep the dtypes that it was traced with."""
    return isinstance(node, TracedTensor)


def contract(tensor: Any, x: Numbers) -> Vector:
    """Return `A x^{m-1}`: the tensor contracted with x along every axis but the first."""
    tensor = promoted(tensor, x)
    x = real_array(by_label(x, tensor, "x"), "x")
    if x.shape != (tensor.dim,):
        raise ValueError(f"x must have length {tensor.dim}, but has shape {x.shape}.")
    tensor = snapshot(solvable(tensor))
    return _contract(tensor, x.astype(tensor.dtype))


@jit
def _contract(tensor: AbstractTensor, x: Vector) -> Vector:
    return tensor.coupling(x) + tensor.diagonal() * x ** (tensor.order - 1)


def add_diagonal(tensor: Any, d: Numbers) -> AbstractTensor:
    """Add d, a scalar or a vector of length n, to the diagonal, without copying or densifying."""
    base: Any = promoted(tensor, d)
    d = by_label(d, base, "d")
    return AdjustedTensor(
        base, None, per_node(d, base.dim, "d", solvable(base).dtype, check_range=True)
    )


def scale_rows(tensor: Any, s: Numbers) -> AbstractTensor:
    """Multiply all of row i, its diagonal entry included, by `s[i] >= 0`, without densifying."""
    base: Any = promoted(tensor, s)
    s = by_label(s, base, "s")
    return AdjustedTensor(
        base, per_node(s, base.dim, "s", solvable(base).dtype, check_range=True), None
    )
