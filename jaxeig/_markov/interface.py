"""`stationary_distribution`: check, solve, and attach derivatives."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._inputs.convert import as_chain
from .._inputs.node_names import labels_of
from .._inputs.prepare import prepare
from .._numerics.graph import take
from .._numerics.types import Vector
from .._reporting.errors import raise_on_failure, unless_stalled
from .._reporting.results import BAD_INPUT, RESULTS, is_among
from .._reporting.warnings import warn
from .._runtime.host import on_host
from .._runtime.programs import jit
from .._runtime.sharding import equally_varying, unchecked
from .._runtime.stages import if_known, if_traced
from .._runtime.tangents import constant, constant_if
from .._tensors.adjusted import AdjustedTensor, base_of
from .._tensors.functions.operator import shaped
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.solvable import Solvable
from . import gth, host
from .moves import Moves, check_sums, moves_of

# Up to this many states, eliminating one state at a time in JAX is as fast as calling the host.
FEW_STATES = 128
_UNDIRECTED = (
    "The graph is undirected, so each move has the same rate both ways and the distribution is "
    "uniform. For a chain, pass a directed graph, such as a NetworkX DiGraph (--directed). For a "
    "random walk, also divide each weight by the sum of those that leave its source."
)
_SCALED_GRAPH = (
    "`scale_rows` on a graph scales the moves into each state, and not those out of it, because a "
    "graph's tensor has the edge from u to v in row v. To scale the moves out of each state, apply "
    "it to the chain's matrix, such as networkx.to_scipy_sparse_array(graph)."
)


class _Solution(NamedTuple):
    distribution: Vector
    result: RESULTS
    factors: gth.Step | None  # the GTH factors, which only a small chain has


def stationary_distribution(chain: Any, *, throw: bool = True) -> Any:
    """Find the stationary distribution of a Markov chain, accurately in every component.

    The diagonal is not used, so a generator, a stochastic matrix and a bare matrix of rates all
    work. Outside `jit` it objects to a matrix that looks transposed, or whose diagonal shows that
    probability is lost or gained. It has implicit derivatives of any order in the rates.

    Args:
        chain: Anything of order 2 that `as_tensor` takes. `chain[i, j]` is the rate or the
            probability of moving from i to j. In a graph, an edge from u to v is a move from u to
            v, at the rate of its attribute `weight`, `rate` or `probability`.
        throw: Whether a failure raises, under `jit` too. If not, the distribution is NaN. A chain
            with several closed classes fails, since its distribution is not unique.

    Returns:
        The probability of each state. They sum to 1, and a transient state has 0.
    """
    tensor = as_chain(chain)
    return shaped(find_distribution(prepare(tensor), labels_of(tensor), throw), tensor)


def find_distribution(tensor: Solvable, labels: Sequence[Hashable], throw: bool) -> Vector:
    """`stationary_distribution` of a prepared tensor. The `labels` name the states in messages."""
    if tensor.order != 2:
        raise ValueError(f"A Markov chain is a matrix, but this tensor has order {tensor.order}.")
    if _is_scaled_graph(tensor):
        warn(_SCALED_GRAPH)
    moves = _moves(tensor)
    fixed, n = constant(moves), tensor.dim
    solution = _solve(fixed, n)
    if tensor.tags().opaque:
        solution = _unless_nonlinear(solution, constant(tensor), throw)
    _check_conventions(fixed, solution.result, labels, constant(tensor), throw)
    if throw:
        describe = functools.partial(_describe_fault, labels=labels)
        solution = raise_on_failure(solution, solution.result, fixed, describe)
    return _distribution(if_traced(moves), solution, throw)


def _unless_nonlinear(solution: _Solution, tensor: Solvable, throw: bool) -> _Solution:
    """Fail if the matrix that has been formed from a user's function does not represent it."""
    usable = tensor.inspect().homogeneous | (solution.result == RESULTS.nonfinite_entry)
    validity = RESULTS.where(usable, RESULTS.successful, RESULTS.not_homogeneous)
    solution = solution._replace(result=RESULTS.where(usable, solution.result, validity))
    return raise_on_failure(solution, validity, None) if throw else solution


@if_known
def _check_conventions(
    moves: Moves, result: RESULTS, labels: Sequence[Hashable], tensor: Solvable, throw: bool
) -> None:
    """Object to a chain that looks transposed or undirected, or that loses probability."""
    if not is_among(result, BAD_INPUT) or result == RESULTS.several_closed_classes:
        is_graph = isinstance(base_of(tensor), Hypergraph)
        check_sums(moves, labels, is_graph, throw)
        if is_graph and tensor.symmetric and tensor.dim > 1:
            warn(_UNDIRECTED)


def _is_scaled_graph(tensor: Solvable) -> bool:
    if not isinstance(tensor, AdjustedTensor) or not isinstance(base_of(tensor), Hypergraph):
        return False
    return tensor.scale is not None or _is_scaled_graph(tensor.base)


_moves = jit(moves_of)


def _in_solver_form(moves: Moves, n: int) -> Moves:
    """The moves with a zero diagonal: as a matrix if the chain is small, or else as a list."""
    moves = moves.off_diagonal()
    return Moves.of_matrix(moves.matrix(n)) if n <= FEW_STATES else moves.flat()


@jit
def _solve(moves: Moves, n: int) -> _Solution:
    return unchecked(_check_and_solve, moves, n)


def _check_and_solve(moves: Moves, n: int) -> _Solution:
    """Validate the moves and solve. An invalid chain is replaced by zeros before the solve."""
    rates = moves.off_diagonal().rates
    validity = RESULTS.where((rates < 0).any(), RESULTS.negative_entry, RESULTS.successful)
    validity = RESULTS.where(jnp.isfinite(rates).all(), validity, RESULTS.nonfinite_entry)
    ends = jnp.append(moves.sources, moves.targets)
    validity = RESULTS.where(((ends >= 0) & (ends < n)).all(), validity, RESULTS.index_out_of_range)
    valid = validity == RESULTS.successful
    moves = _in_solver_form(Moves(*(jnp.where(valid, array, 0) for array in moves)), n)
    if n <= FEW_STATES:
        solution = _Solution(*gth.solve(moves.rates))
    else:
        like = jnp.zeros(n, rates.dtype), RESULTS.successful
        solved = on_host(functools.partial(host.solve, n=n), None, moves, like=like)
        solution = _Solution(*solved, None)
    # Repeated entries can add up to more than the greatest float.
    finite = jnp.isfinite(moves.rates).all() & jnp.isfinite(solution.distribution).all()
    result = RESULTS.where(finite, solution.result, RESULTS.rates_out_of_range)
    return solution._replace(result=RESULTS.where(valid, result, validity))


def _describe_fault(moves: Moves, labels: Sequence[Hashable]) -> str | None:
    """The detail that ends an error message: an invalid rate, or the several closed classes."""
    listed = moves.in_numpy()
    rates = np.where(listed.sources == listed.targets, 0, listed.rates)
    if (bad := ~np.isfinite(rates) | (rates < 0)).any():
        source, target, rate = (array[bad.argmax()] for array in listed)
        return f"the rate from {labels[source]!r} to {labels[target]!r} is {rate}"
    firsts = np.unique(host.closed_classes(listed._replace(rates=rates), len(labels)))
    if len(firsts := firsts[firsts >= 0]) > 1:
        names = f"{labels[firsts[0]]!r} and {labels[firsts[1]]!r}"
        return f"it has {len(firsts):,}, and the states {names} lie in different ones"
    return None


@jit
def _distribution(moves: Moves | None, solution: _Solution, throw: bool) -> Vector:
    """The distribution, or NaN after a failure. Given `moves`, it is differentiable in them."""
    successful, distribution = solution.result == RESULTS.successful, solution.distribution
    if moves is not None:
        moves = _in_solver_form(constant_if(~successful, moves), len(distribution))
        distribution = _implicit(*equally_varying((moves, solution)), throw=throw)
    return jnp.where(successful, distribution, jnp.nan)


@eqx.filter_custom_jvp
def _implicit(moves: Moves, solution: _Solution, *, throw: bool) -> Vector:
    """The known distribution, as a function of the rates for the purpose of differentiation."""
    return solution.distribution


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Vector, Vector]:
    """A change dq of the rates adds the flows π_i dq_ij, which a change of π has to balance.

    The unknowns are that change y and the total change of the flows, f = π dq + y q. The equations
    say that f has no net inflow at any state, and that y sums to 0. With f among the unknowns,
    derivatives of every order reach the solver as flows, and not as their sums by state.
    """
    moves, solution = primals
    distribution, fixed = _implicit(moves, solution, throw=throw), constant(solution.distribution)
    if (d_rates := tangents[0].rates) is None:
        return distribution, jnp.zeros_like(distribution)
    forward, backward = _responses(constant(moves), constant(solution), throw)

    n, rates = len(fixed), constant(moves.rates)

    def split(vector: Array) -> tuple[Vector, Array]:
        return vector[:n], vector[n:].reshape(rates.shape)

    def flows_of(change: Vector, rates: Array) -> Array:
        """The flow along each move that these weights of the states cause."""
        return take(change, moves.sources) * rates

    def equations(unknowns: Array) -> Array:
        change, flows = split(unknowns)
        balance = moves.net_inflow(flows, n) + fixed * change.sum()
        return jnp.append(balance, flows - flows_of(change, moves.rates))

    # The right-hand side of the balance equations is zero at every order of differentiation, so
    # neither solve handles that part.
    def solve(_: Any, rhs: Array) -> Array:
        change = forward(flows := split(rhs)[1])
        change -= fixed * change.sum()
        return jnp.append(change, flows + flows_of(change, rates))

    def solve_transposed(_: Any, rhs: Array) -> Array:
        by_change, by_flows = split(rhs)
        by_change += jax.linear_transpose(lambda y: flows_of(y, rates), fixed)(by_flows)[0]
        by_flows += backward(by_change - (fixed * by_change).sum())
        return jnp.pad(by_flows.ravel(), (n, 0))

    rhs = jnp.pad(flows_of(distribution, d_rates).ravel(), (n, 0))
    return distribution, lax.custom_linear_solve(equations, rhs, solve, solve_transposed)[:n]


def _responses(moves: Moves, solution: _Solution, throw: bool) -> tuple[Callable, Callable]:
    """The linear map from added flows to a change of the weights, and its transpose."""
    if solution.factors is not None:
        return (
            functools.partial(unchecked, gth.response, solution.factors),
            functools.partial(unchecked, gth.response_transposed, solution.factors),
        )
    # If the solve has failed, the host is given zeros, so it does no work and returns zeros.
    successful, n = solution.result == RESULTS.successful, len(solution.distribution)

    def call(moves: Moves, successful: Array, vector: Array, transpose: bool) -> tuple:
        like = moves.rates if transpose else jnp.zeros(n, vector.dtype), jnp.array(True)
        respond = functools.partial(host.response, n=n, transpose=transpose)
        moves = Moves._make(jnp.where(successful, array, 0) for array in moves)
        return on_host(respond, None, moves, jnp.where(successful, vector, 0), like=like)

    def respond(vector: Array, transpose: bool) -> Array:
        output, solved = unchecked(call, moves, successful, vector, transpose)
        return unless_stalled(output, solved, throw)

    return functools.partial(respond, transpose=False), functools.partial(respond, transpose=True)
