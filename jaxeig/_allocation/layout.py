"""The static description of a problem, including each effect's place in the vector of amounts."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

EFFECTS = ("recovery", "protection", "vaccination", "links")
MODEL = "model"  # A model that is given as a function has a single effect, with this name.

Amounts = Float[Array, " amounts"]  # the amounts of all the effects, flattened and concatenated
Shape = tuple[int, ...]


class Layout(eqx.Module):
    """The kind of problem, and the name and the shape of each effect's amounts."""

    # This is true for `allocate`, which has a budget, and false for `minimum_budget`.
    by_budget: bool = eqx.field(static=True)
    effects: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    # This is true for a model function or several scenarios, where an amount may act on many rows.
    # Otherwise each amount acts on a single node or link, and the Newton system eliminates it.
    dense: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The total number of amounts."""
        return sum(map(math.prod, self.shapes))

    def amounts_shape(self, effect: str) -> Shape:
        return self.shapes[self.effects.index(effect)]

    def split(self, amounts: Any) -> dict[str, Any]:
        """Cut a JAX or NumPy vector of amounts into one array for each effect."""
        parts, start = {}, 0
        for effect, shape in zip(self.effects, self.shapes, strict=True):
            size = math.prod(shape)
            parts[effect], start = amounts[start : start + size].reshape(shape), start + size
        return parts

    def join(self, default: Any, **parts: Any) -> Array:
        """The inverse of `split`.

        An effect that is missing from `parts` gets `default`, and a scalar is broadcast to its
        effect's shape. Parts for effects that the layout does not have are ignored.
        """
        pairs = zip(self.effects, self.shapes, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(parts.get(effect, default), shape).ravel() for effect, shape in pairs]
        )
