"""The block structure of a reducible tensor.

A block is a maximal set of nodes whose principal subtensor is weakly irreducible (Hu, Huang and Qi,
"Strictly nonnegative tensors and nonnegative tensor partition"). The dominant eigenvalue is the
largest of the blocks' eigenvalues, and a block that attains it is called dominant.

A set of nodes feeds another node if that node's row has a positive entry whose other indices are
all in the set, or are themselves fed by it. An eigenvector that is positive on the set is then
positive at that node too.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.graph import Blocks
from .._numerics.matrices import SIZES
from .._numerics.types import Flag, Integers, Mask
from .._runtime.control import anywhere
from .._runtime.reductions import greatest
from .._runtime.stages import stage, while_running
from .._tensors.solvable import Inspection, Solvable


class _Partition(NamedTuple):
    blocks: Blocks
    running: Flag


def partition(tensor: Solvable, inspection: Inspection) -> Blocks:
    """Find the irreducible blocks. Nothing is left to do if the inspection already found them."""
    start = _Partition(inspection.blocks, inspection.may_split)
    if tensor.order == 2 and tensor.tags().dense and tensor.dim <= SIZES.max_small:
        return _refine(start, tensor).blocks  # for a small matrix, one round is exact
    return while_running(_refine, start, tensor).blocks


@stage
def _refine(state: _Partition, tensor: Solvable) -> _Partition:
    """Split each block into its strongly connected components.

    Restricting the tensor to a component drops entries, which can disconnect that component. So
    this is repeated until the blocks stop changing.
    """
    finer = tensor.graph(state.blocks).split(state.blocks)
    return _Partition(finer, anywhere(finer.labels != state.blocks.labels))


class Support(NamedTuple):
    """The state of the search for a dominant block that feeds no other dominant block."""

    core: Mask  # the block that was tried last
    nodes: Mask  # that block and all the nodes that it feeds, where the eigenvector is positive
    # This is greatest in the block to try next, and negative in those that are not candidates.
    priority: Integers
    running: Flag

    @staticmethod
    def start(dominant: Mask, needed: Flag) -> "Support":
        """The initial state, in which all the `dominant` nodes are candidates."""
        return Support(dominant, dominant, dominant.astype(jnp.int32) - 1, needed)


def choose_support(tensor: Solvable, blocks: Blocks, start: Support) -> Support:
    """Pick a dominant block that feeds no other dominant block, and find the nodes that it feeds.

    If a block feeds the whole of another with the same eigenvalue, no finite eigenvector is
    positive on the first. So the search starts at the first dominant node, and moves on to the
    farthest such block for as long as there is one. Each move strictly reduces the set of nodes
    that are fed.
    """
    return while_running(_try_block, start, tensor, blocks)


@stage
def _try_block(support: Support, tensor: Solvable, blocks: Blocks) -> Support:
    """Find the nodes that the block of highest priority feeds, and any candidates among them."""
    core, n = blocks.containing(support.priority.argmax()), tensor.dim
    if tensor.symmetric:  # an entry that feeds a node also joins it to the block
        return Support(core, core, support.priority, jnp.array(False))
    rounds = tensor.graph(Blocks.single(n)).first_fed(core)
    completed = blocks.max(rounds)  # the round by which the whole block is fed, or n if never
    fed_candidates = (support.priority >= 0) & ~core & (completed < n)
    priority = jnp.where(fed_candidates, completed, core.astype(jnp.int32) - 1)
    return Support(core, rounds < n, priority, greatest(fed_candidates))
