"""Searches among the nodes of an answer that sweeps have found without the tensor's blocks.

They use only products with the tensor, and their number does not grow with the number of blocks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.graph import first_reached, node_numbers
from .._numerics.types import Count, Flag, Mask, Vector
from .._numerics.wide import ZERO_EXPONENT
from .._runtime.reductions import greatest
from .._runtime.stages import stage
from .._tensors.solvable import Solvable
from .answer import Answer


def _linear_part(tensor: Solvable, nodes: Mask) -> tuple[Callable, Vector]:
    """A map that is positive in each row which depends on a positive component, and its point."""
    ones = nodes.astype(tensor.dtype)
    return tensor.coupling if tensor.order == 2 else jax.linearize(tensor.coupling, ones)[1], ones


def dependents(tensor: Solvable, start: Mask, nodes: Mask, limit: Count | int) -> tuple[Mask, Flag]:
    """Those of the nodes that depend on `start`, and whether `limit` products found them all."""
    product, ones = _linear_part(tensor, nodes)
    rounds = first_reached(
        start, lambda seen: nodes & (product(jnp.where(seen, ones, 0)) > 0), limit
    )
    return rounds < tensor.dim, ~greatest(rounds == limit) & greatest(start)


@stage
def with_core(tensor: Solvable, answer: Answer) -> Answer:
    """Narrow the core of an answer from sweeps to one block, and find whether another ties."""
    (core, rivals), quotients = _search(tensor, answer), answer.quotients
    if quotients is not None:
        quotients = jnp.where(rivals, answer.upper, quotients)
    return answer._replace(core=core, tied=answer.tied | rivals.any(), quotients=quotients)


class _Search(NamedTuple):
    node: Count  # the next to try
    sources: Mask  # the nodes on which the last one depends
    fed: Mask  # the nodes that depend on it
    running: Flag


def _search(tensor: Solvable, answer: Answer) -> tuple[Mask, Mask]:
    """A dominant block, and the nodes of the support that it does not feed.

    A dominant block is one that depends on no other node of the support. The search moves from the
    greatest component to the farthest node that it depends on, until it is in such a block.
    """
    support, n = answer.x.mantissa > 0, tensor.dim
    _, ones = _linear_part(tensor, support)
    pullback = jax.vjp(tensor.coupling, ones)[1]

    def step(state: _Search) -> _Search:
        start = support & (node_numbers(n) == state.node)
        distances = first_reached(
            start, lambda seen: support & (pullback(jnp.where(seen, ones, 0))[0] > 0)
        )
        fed, _ = dependents(tensor, start, support, n)
        farther = jnp.where((distances < n) & ~fed, distances, 0)
        return _Search(lax.argmax(farther, 0, jnp.int32), distances < n, fed, farther.any())

    peak = lax.argmax(jnp.where(answer.core, answer.x.exponent, ZERO_EXPONENT), 0, jnp.int32)
    first = _Search(peak, support, support, jnp.array(True))
    _, core, fed, _ = lax.while_loop(lambda state: state.running, step, first)
    return core, support & ~fed


def has_one_source(tensor: Solvable, answer: Answer) -> Flag | None:
    """Whether one block feeds all of x, or `None` if the solver has made sure of that."""
    return None if answer.knows_core else ~_search(tensor, answer)[1].any()
