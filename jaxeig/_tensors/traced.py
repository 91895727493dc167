"""A user's own tensor, as it is at the time of one call."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.closures import Closure
from .base import AbstractTensor, Vector


class TracedTensor(AbstractTensor):
    """A tensor whose methods have been traced, so that it no longer refers to the user's class.

    Attributes:
        arrays: The arrays among the original's fields.
        traced_diagonal: Its `diagonal`, as a function of those arrays.
        traced_coupling: Its `coupling`, as a function of those arrays and x.
    """

    arrays: list[Array]
    traced_diagonal: Closure
    traced_coupling: Closure
    order: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleMethodOverride]
    dim: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleMethodOverride]
    _symmetric: bool = eqx.field(static=True)
    _roundings: int = eqx.field(static=True)

    @staticmethod
    def of(tensor: AbstractTensor) -> "TracedTensor":
        # The fields are traced as arguments, so the user's code does not see how they are sharded.
        fields, rest = eqx.partition(tensor, lambda leaf: isinstance(leaf, jax.Array))
        arrays, tree = jax.tree.flatten(fields)

        def rebuilt(arrays: list[Array]) -> AbstractTensor:
            return eqx.combine(tree.unflatten(arrays), rest)

        diagonal = Closure.of(lambda arrays: jnp.asarray(rebuilt(arrays).diagonal()), arrays)
        x = jax.ShapeDtypeStruct((tensor.dim,), diagonal.shapes().dtype)
        coupling = Closure.of(lambda arrays, x: rebuilt(arrays).coupling(x), arrays, x)
        sizes = int(tensor.order), int(tensor.dim)
        return TracedTensor(
            arrays, diagonal, coupling, *sizes, bool(tensor.symmetric), int(tensor.roundings)
        )

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    @property
    def roundings(self) -> int:
        return self._roundings

    def diagonal(self) -> Vector:
        return self.traced_diagonal(self.arrays)

    def coupling(self, x: Vector) -> Vector:
        return self.traced_coupling(self.arrays, x)
