"""Reading a chain, and checking its rates, for all the functions that take one."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics.types import Flag, Mask
from .._reporting.errors import raise_on_failure
from .._reporting.results import RESULTS
from .._reporting.warnings import warn
from .._runtime.programs import jit
from .._runtime.stages import if_known
from .._runtime.tangents import constant
from .._tensors.adjusted import AdjustedTensor, base_of
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.solvable import Solvable
from .moves import Moves, moves_of
from .sums import check_sums

Labels = Sequence[Hashable]

# Up to this many states, eliminating one state at a time in JAX is as fast as calling the host.
FEW_STATES = 128
_SCALED_GRAPH = (
    "`scale_rows` on a graph scales the moves into each state, and not those out of it, because a "
    "graph's tensor has the edge from u to v in row v. To scale the moves out of each state, apply "
    "it to the chain's matrix, such as networkx.to_scipy_sparse_array(graph)."
)


def checked_moves(
    tensor: Solvable, labels: Labels, throw: bool, stopping: Any = None
) -> tuple[Moves, RESULTS]:
    """The tensor's moves, and whether they are valid. The `labels` name the states in messages.

    For a chain with absorption, `stopping` is a mask of the states whose moves are ignored.
    """
    if tensor.order != 2:
        raise ValueError(f"A Markov chain is a matrix, but this tensor has order {tensor.order}.")
    if _is_scaled_graph(tensor):
        warn(_SCALED_GRAPH)
    given = _moves(tensor)
    moves = given if stopping is None else _not_from(given, stopping)
    linear = constant(tensor).inspect().homogeneous if tensor.tags().opaque else True
    validity = _validity(constant(moves), linear, tensor.dim)
    if throw:
        describe = functools.partial(_describe_rate, labels=labels)
        moves = raise_on_failure(moves, validity, constant(moves), describe)
    _check_conventions(constant(given), validity, labels, stopping, throw)
    return moves, validity


def in_solver_form(moves: Moves, n: int, valid: Flag, stopping: Mask | None = None) -> Moves:
    """The moves with a zero diagonal: as a matrix if the chain is small, or else as a list.

    All the rates of an invalid chain become zero, and so do those from any `stopping` states.
    """
    moves = Moves(*(jnp.where(valid, array, 0) for array in moves)).off_diagonal()
    moves = Moves.of_matrix(moves.matrix(n)) if n <= FEW_STATES else moves.flat()
    return moves if stopping is None else moves.not_from(stopping)


_moves, _not_from = jit(moves_of), jit(Moves.not_from)


@jit
def _validity(moves: Moves, linear: Flag | bool, n: int) -> RESULTS:
    """If there are several faults, the one that is tested last is reported."""
    rates, ends = moves.off_diagonal().rates, jnp.append(moves.sources, moves.targets)
    validity = RESULTS.where((rates < 0).any(), RESULTS.negative_entry, RESULTS.successful)
    validity = RESULTS.where(linear, validity, RESULTS.not_homogeneous)
    validity = RESULTS.where(jnp.isfinite(rates).all(), validity, RESULTS.nonfinite_entry)
    return RESULTS.where(((ends >= 0) & (ends < n)).all(), validity, RESULTS.index_out_of_range)


@if_known
def _check_conventions(
    moves: Moves, validity: RESULTS, labels: Labels, stopping: Any, throw: bool
) -> None:
    if validity == RESULTS.successful:
        exempt = False if stopping is None else stopping | never_left(moves, len(labels))
        check_sums(moves, labels, exempt, throw)


def never_left(moves: Moves, n: int) -> np.ndarray:
    """A mask of the absorbing states. The values must be concrete."""
    sources, targets, rates = moves.in_numpy()
    return ~np.isin(range(n), sources[(sources != targets) & (rates >= np.finfo(rates.dtype).tiny)])


def _is_scaled_graph(tensor: Solvable) -> bool:
    if not isinstance(tensor, AdjustedTensor) or not isinstance(base_of(tensor), Hypergraph):
        return False
    return tensor.scale is not None or _is_scaled_graph(tensor.base)


def _describe_rate(moves: Moves, labels: Labels) -> str | None:
    """The detail that ends the error message about an invalid rate."""
    listed = moves.in_numpy()
    rates = np.where(listed.sources == listed.targets, 0, listed.rates)
    if not (bad := ~np.isfinite(rates) | (rates < 0)).any():
        return None
    source, target, rate = (array[bad.argmax()] for array in listed)
    return f"the rate from {labels[source]!r} to {labels[target]!r} is {rate}"
