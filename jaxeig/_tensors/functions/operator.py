"""`Operator`, a tensor that is given as a function, and the structure of its vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._numerics.types import Vector
from ..._reporting.options import check_count
from ..adjusted import base_of
from ..arrays import per_node, real_array
from ..base import AbstractTensor


class Structure(NamedTuple):
    """A PyTree of arrays as a vector: its leaves one after another, each in row-major order."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, vector: Vector) -> PyTree:
        parts = jnp.split(
            vector, np.cumsum([math.prod(shape) for shape in self.shapes[:-1]], dtype=int)
        )
        return self.tree.unflatten(map(jnp.reshape, parts, self.shapes))

    def fits(self, values: Any) -> bool:
        """Whether the values have this structure. A number may stand for a whole leaf."""
        try:
            leaves = zip(self.tree.flatten_up_to(values), self.shapes, strict=True)
            return all(real_array(leaf, "").shape in (shape, ()) for leaf, shape in leaves)
        except (TypeError, ValueError):
            return False

    def flatten(self, values: Any, name: str) -> Any:
        """Values of this structure as one vector. A number or a flat vector is left as it is."""
        is_one_array = hasattr(values, "shape") or np.isscalar(values)
        if is_one_array and np.ndim(values) <= 1:
            return values
        if not self.fits(values):
            raise ValueError(f"{name} must have the structure {self}, but has {_shapes(values)}.")
        leaves = zip(self.tree.flatten_up_to(values), self.shapes, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(real_array(leaf, name), shape).ravel() for leaf, shape in leaves]
        )

    def __str__(self) -> str:
        return str(self.tree.unflatten(self.shapes))


def _shapes(values: Any) -> Any:
    return jax.tree.map(np.shape, values)


class Operator(AbstractTensor):
    """A tensor A that is given by `A x^{m-1} = function(x) + diagonal * x**(m - 1)`.

    Every vector that goes with it, such as `initial` or the eigenvector, has the structure of
    `like`. See [Operators](operators.md).

    Args:
        function: A JAX function from x to the same structure. It must be linear, or above order 2
            a homogeneous polynomial, and must not subtract. It may close over anything.
        like: An array of any shape, or a PyTree of arrays. Only the shapes and dtypes are used.
        order: The order m, which is one more than the degree of the function.
        diagonal: A number, or the structure of `like`. It may have any sign.
        roundings: An upper bound on the number of rounded operations that affect one term of the
            function. It sets the width of the bracket. The default is `m * (n + 1) + 64`.
        symmetric: A promise that A is symmetric in all its indices, which halves a gradient's work.
    """

    function: Callable[[PyTree], PyTree]
    diagonal_entries: Vector  # its dtype is that in which the function is evaluated
    _order: int = eqx.field(static=True)
    _structure: tuple = eqx.field(static=True)
    _roundings: int | None = eqx.field(static=True)
    _symmetric: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[PyTree], PyTree],
        like: PyTree,
        *,
        order: int = 2,
        diagonal: PyTree | None = None,
        roundings: int | None = None,
        symmetric: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}.")
        if not isinstance(symmetric, bool):
            raise TypeError(f"symmetric must be True or False, not {symmetric!r}.")
        check_count("order", order, least=2)
        if roundings is not None:
            check_count("roundings", roundings, least=0)
        structure, dtype = _structure_and_dtype(like)
        dim = sum(map(math.prod, structure.shapes))
        diagonal = 0.0 if diagonal is None else structure.flatten(diagonal, "diagonal")
        # As a `Partial`, a plain function is static, so the operator can be an argument of `jit`.
        is_tree = isinstance(function, eqx.Module | jax.tree_util.Partial)
        self.function = cast(Callable, function) if is_tree else jax.tree_util.Partial(function)
        self.diagonal_entries = per_node(diagonal, dim, "diagonal", dtype, check_range=True)
        self._order, self._structure = int(order), tuple(structure)
        self._roundings, self._symmetric = roundings, symmetric

    @property
    def order(self) -> int:
        return self._order

    @property
    def dim(self) -> int:
        return self.diagonal_entries.shape[-1]

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    @property
    def roundings(self) -> int:
        return super().roundings if self._roundings is None else self._roundings

    def diagonal(self) -> Vector:
        return self.diagonal_entries

    def coupling(self, x: Vector) -> Vector:
        structure = Structure(*self._structure)
        output = self.function(structure.unflatten(x))
        leaves, tree = jax.tree.flatten(output)
        if Structure(tree, tuple(map(np.shape, leaves))) != structure:
            raise ValueError(
                f"The function must keep the structure of its argument, {structure}, but it "
                f"returns {_shapes(output)}."
            )
        for dtype in map(jnp.result_type, leaves):
            if not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize < x.dtype.itemsize:
                raise ValueError(
                    f"The function must keep the dtype of its argument, {x.dtype}, but it returns "
                    f"{dtype}. `like` sets that dtype. Of a complex output, return `.real`."
                )
        return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])


def _structure_and_dtype(like: PyTree) -> tuple[Structure, np.dtype]:
    """The dtype is the widest of the floats in `like`, or JAX's default if it has none."""
    leaves, tree = jax.tree.flatten(like)
    if not leaves or not all(isinstance(leaf, float) or hasattr(leaf, "dtype") for leaf in leaves):
        raise TypeError(
            f"like must be an array or a PyTree of arrays, not {like!r}. In place of a shape, pass "
            "jnp.ones(shape)."
        )
    dtypes = [leaf.dtype for leaf in leaves if hasattr(leaf, "dtype")]
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes):
        raise TypeError("like must be real, not complex.")
    sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) < 8 else np.float64)
    shapes = tuple(tuple(getattr(leaf, "shape", ())) for leaf in leaves)
    return Structure(tree, shapes), np.dtype(dtype)


def structure_of(*tensors: Any) -> Structure | None:
    """The structure of the vectors of any operators among these tensors, which must agree."""
    found = {Structure(*t._structure) for t in map(base_of, tensors) if isinstance(t, Operator)}
    if len(found) > 1:
        names = " and ".join(sorted(map(str, found)))
        raise ValueError(f"The operators must have one structure, but have {names}.")
    return found.pop() if found else None


def shaped(vector: Vector, *tensors: Any) -> PyTree:
    """The vector in the structure of the tensors, if they have one."""
    structure = structure_of(*tensors)
    return vector if structure is None else structure.unflatten(vector)
