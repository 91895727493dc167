"""The block structure of a reducible tensor.

A block is a maximal set of nodes whose principal subtensor is weakly irreducible (Hu, Huang and
Qi, "Strictly nonnegative tensors and nonnegative tensor partition"). The dominant eigenvalue is
the largest of the blocks' eigenvalues.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ._numerics.batches import unless
from ._numerics.graph import Blocks, Mask
from ._numerics.programs import stage
from ._tensors.solvable import Inspection, Solvable


def partition(tensor: Solvable, inspection: Inspection) -> Blocks:
    """The blocks, at no cost if the inspection found them."""
    return unless(inspection.blocks_known, inspection.blocks, _search, tensor)


@stage
def _search(tensor: Solvable, needed: Bool[Array, ""]) -> Blocks:
    """Keeping to a strongly connected component drops entries, which can disconnect it again."""

    def refine(carry: tuple[Blocks, Array]) -> tuple[Blocks, Array]:
        blocks, _ = carry
        finer = tensor.split(blocks, jnp.ones(tensor.dim, bool))
        sizes = finer.sizes()
        return finer, jnp.any((sizes != blocks.sizes()) & (sizes > 1))

    return lax.while_loop(lambda c: c[1], refine, (Blocks.single(tensor.dim), needed))[0]


class Support(NamedTuple):
    core: Mask  # the dominant block
    nodes: Mask  # with all that it feeds: where the eigenvector is positive


class _Search(NamedTuple):
    support: Support
    candidate: Int[Array, ""]
    again: Bool[Array, ""]


def choose_support(
    tensor: Solvable, blocks: Blocks, dominant: Mask, needed: Bool[Array, ""]
) -> Support:
    """Pick a dominant block that feeds no other dominant block, and find all that it feeds.

    A node is fed once one of its entries has all its other indices in the support. Feeding a
    whole block of the same eigenvalue would need an infinite vector, so the search starts at the
    first dominant node and moves on to the farthest such block, which feeds strictly fewer nodes.
    """

    def visit(search: _Search) -> _Search:
        core = blocks.containing(search.candidate)
        # An entry of a symmetric tensor that feeds a node also joins it to the block.
        rounds = jnp.where(core, 0, tensor.dim) if tensor.symmetric else tensor.first_fed(core)
        completed = blocks.max(rounds)
        rivals = dominant & ~core & (completed < tensor.dim)
        farthest = jnp.argmax(jnp.where(rivals, completed, -1))
        return _Search(Support(core, rounds < tensor.dim), farthest, rivals.any())

    start = _Search(Support(dominant, dominant), jnp.argmax(dominant), needed & ~blocks.is_single())
    return lax.while_loop(lambda search: search.again, visit, start).support
