"""`stationary_distribution`: check, solve, and attach derivatives."""

import functools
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
from .._reporting.errors import raise_on_failure
from .._reporting.results import RESULTS
from .._reporting.warnings import warn
from .._runtime.host import on_host
from .._runtime.programs import jit
from .._runtime.sharding import equally_varying, unchecked
from .._runtime.stages import if_known, if_traced
from .._runtime.tangents import constant, constant_if
from .._tensors.adjusted import base_of
from .._tensors.functions.operator import shaped
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.solvable import Solvable
from . import gth, host
from .chain import Labels, checked_moves, in_solver_form
from .moves import Moves
from .responses import responses

_UNDIRECTED = (
    "The graph is undirected, so each move has the same rate both ways and the distribution is "
    "uniform. For a chain, pass a directed graph, such as a NetworkX DiGraph (--directed). For a "
    "random walk, also divide each weight by the sum of those that leave its source."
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


def find_distribution(tensor: Solvable, labels: Labels, throw: bool) -> Vector:
    """`stationary_distribution` of a prepared tensor. The `labels` name the states in messages."""
    moves, validity = checked_moves(tensor, labels, throw)
    if isinstance(base_of(tensor), Hypergraph) and tensor.symmetric and tensor.dim > 1:
        _warn_of_undirected_graph(validity)
    solution = _solve(constant(moves), validity, tensor.dim)
    if throw:
        describe = functools.partial(_describe_classes, labels=labels)
        solution = raise_on_failure(solution, solution.result, constant(moves), describe)
    return _distribution(if_traced(moves), solution, throw)


@if_known
def _warn_of_undirected_graph(validity: RESULTS) -> None:
    if validity == RESULTS.successful:
        warn(_UNDIRECTED)


@jit
def _solve(moves: Moves, validity: RESULTS, n: int) -> _Solution:
    return unchecked(_eliminate, moves, validity, n)


def _eliminate(moves: Moves, validity: RESULTS, n: int) -> _Solution:
    valid = validity == RESULTS.successful
    moves = in_solver_form(moves, n, valid)
    if moves.rates.ndim == 2:
        factors = gth.eliminate(moves.rates)
        solution = _Solution(*gth.distribution(factors, moves.rates), factors)
    else:
        like = jnp.zeros(n, moves.rates.dtype), RESULTS.successful
        solved = on_host(functools.partial(host.solve, n=n), None, moves, like=like)
        solution = _Solution(*solved, None)
    # Repeated entries can add up to more than the greatest float.
    finite = jnp.isfinite(moves.rates).all() & jnp.isfinite(solution.distribution).all()
    result = RESULTS.where(finite, solution.result, RESULTS.rates_out_of_range)
    return solution._replace(result=RESULTS.where(valid, result, validity))


def _describe_classes(moves: Moves, labels: Labels) -> str | None:
    """The detail that ends the error message about several closed classes."""
    firsts = np.unique(host.closed_classes(moves.in_numpy(), len(labels)))
    if len(firsts := firsts[firsts >= 0]) > 1:
        names = f"{labels[firsts[0]]!r} and {labels[firsts[1]]!r}"
        return f"it has {len(firsts):,}, and the states {names} lie in different ones"
    return None


@jit
def _distribution(moves: Moves | None, solution: _Solution, throw: bool) -> Vector:
    """The distribution, or NaN after a failure. Given `moves`, it is differentiable in them."""
    successful, distribution = solution.result == RESULTS.successful, solution.distribution
    if moves is not None:
        moves = in_solver_form(constant_if(~successful, moves), len(distribution), successful)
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
    n, rates, successful = len(fixed), constant(moves.rates), solution.result == RESULTS.successful
    forward, backward = responses(*constant((moves, solution.factors)), successful, n, throw)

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
