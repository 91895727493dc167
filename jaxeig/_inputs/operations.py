"""The public operations that apply to every kind of tensor."""

from typing import Any

import jax

from .._numerics.types import Vector
from .._runtime.programs import jit
from .._tensors.adjusted import AdjustedTensor, base_of, is_built_in
from .._tensors.arrays import Numbers, per_node, real_array
from .._tensors.base import AbstractTensor
from .._tensors.functions.operator import shaped
from .node_names import by_label
from .prepare import promoted, snapshot


def contract(tensor: Any, x: Any) -> Any:
    """Return `A x^{m-1}`: the tensor contracted with x along every axis but the first."""
    tensor = promoted(tensor, x)
    x = real_array(by_label(x, tensor, "x"), "x")
    if x.shape != (tensor.dim,):
        raise ValueError(f"x must have length {tensor.dim}, but has shape {x.shape}.")
    traced = snapshot(tensor, examine=False)
    return shaped(_contract(traced, x.astype(traced.dtype)), tensor)


@jit
def _contract(tensor: AbstractTensor, x: Vector) -> Vector:
    return tensor.coupling(x) + tensor.diagonal() * x ** (tensor.order - 1)


def add_diagonal(tensor: Any, d: Any) -> AbstractTensor:
    """Add d, a scalar or a vector of length n, to the diagonal, without copying or densifying."""
    base: Any = promoted(tensor, d)
    return AdjustedTensor(base, None, _for_each_row(base, d, "d"))


def scale_rows(tensor: Any, s: Any) -> AbstractTensor:
    """Multiply all of row i, its diagonal entry included, by `s[i] >= 0`, without densifying."""
    base: Any = promoted(tensor, s)
    return AdjustedTensor(base, _for_each_row(base, s, "s"), None)


def _for_each_row(tensor: AbstractTensor, values: Numbers, name: str) -> Vector:
    base = base_of(tensor)
    dtype = base.dtype if is_built_in(base) else jax.eval_shape(lambda: base.diagonal()).dtype
    return per_node(by_label(values, tensor, name), tensor.dim, name, dtype, check_range=True)
