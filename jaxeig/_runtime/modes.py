"""Telling whether a call runs at once or is being traced.

Only the code that receives a user's arguments asks. The mathematics goes through `stages`, and is
the same in both cases.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .host import is_local
from .internals import Tracer, is_transforming


def is_concrete(tree: Any) -> bool:
    """Whether this process can read every value now."""
    return not any(
        isinstance(leaf, Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def is_eager(tree: Any) -> bool:
    """Whether a call on these values runs at once, on one CPU device."""
    if not (is_concrete(tree) and is_local(tree)):
        return False
    # Under `jit`, unlike `grad` and `vmap`, even an operation on a constant gives a tracer.
    return not is_transforming() or is_concrete(jax.device_put(np.float32(0)))


def array_library(tree: Any) -> Any:
    """NumPy for an eager call, since XLA would compile an operation for each shape, or else JAX."""
    return np if is_eager(tree) else jnp
