"""`quasi_stationary`: the distribution of the walks that survive, and their rate of arrival.

The distribution ν is the dominant left vector of the generator on the states that are not targets,
and the rate is minus its eigenvalue. A small rate is lost in the rounding of the generator's
diagonal. So ν is taken as the dominant left vector of G in `stopped.py`, whose eigenvalue is the
reciprocal of the rate, and whose entries are all accurate.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._eigen import VectorCheck, as_distribution, solve
from .._inputs.convert import as_chain
from .._inputs.node_names import labels_of
from .._inputs.prepare import prepare
from .._numerics.matrices import identity
from .._numerics.types import Count, Flag, Mask, Scalar, Vector
from .._numerics.wide import Wide, ldexp
from .._reporting.errors import raise_on_failure, unless_stalled
from .._reporting.options import by_precision
from .._reporting.results import RESULTS, repr_with_values
from .._reporting.warnings import warn
from .._runtime.batches import unless
from .._runtime.host import on_host
from .._runtime.programs import jit
from .._runtime.sharding import equally_varying, unchecked
from .._runtime.stages import if_known, if_traced
from .._runtime.tangents import constant, constant_if, tangent_of
from .._tensors.dense.tensor import DenseTensor
from .._tensors.functions.operator import shaped
from .._tensors.sparse.tensor import SparseTensor
from . import survivors
from .chain import Labels, checked_moves, in_solver_form
from .moves import Moves
from .stopped import Stopped, reaching
from .targets import NO_TARGETS, Targets

_DOUBTFUL = (
    "The quasi-stationary distribution may not be unique, or rounding may have changed it, since "
    "the two slowest rates of decay are close. Change from float32 to float64, or if the chain has "
    "separate parts, solve each on its own."
)


class QuasiStationary(eqx.Module):
    """The long-run state of the walks that have not yet reached a target.

    Attributes:
        distribution: The probability of each state, which is 0 on the targets.
        rate: The rate at which those walks arrive, or in discrete time the chance in each step.
        result: `RESULTS.successful`, or why not.
    """

    distribution: Any
    rate: Scalar
    result: RESULTS

    def __repr__(self) -> str:
        return repr_with_values(self)


def quasi_stationary(chain: Any, targets: Any = None, *, throw: bool = True) -> QuasiStationary:
    """Find the long-run distribution of the walks that have not arrived, and their rate of arrival.

    Both keep their relative accuracy, and have implicit derivatives in the rates. Outside `jit`,
    there is a warning if the distribution is not unique, or so nearly that it is inaccurate.

    Args:
        chain: As for `stationary_distribution`. The diagonal is not used.
        targets: As for `absorption`. The default, the states that are never left, also works
            under `jit`. Every other state must be able to reach one.
        throw: Whether a failure raises, under `jit` too. If not, the numbers are NaN.

    Returns:
        A `QuasiStationary`, with `distribution`, `rate` and `result`.
    """
    given = as_chain(chain)
    tensor, labels = prepare(given), labels_of(given)
    mask = None if targets is None else Targets.of(targets, labels).groups >= 0
    stopping = np.zeros(tensor.dim, bool) if mask is None else mask
    moves, validity = checked_moves(tensor, labels, throw, stopping)
    problem = _set_up(constant(moves), validity, mask, tensor.dim)
    if throw:
        describe = functools.partial(_describe_fault, labels=labels)
        problem = raise_on_failure(problem, problem.validity, problem, describe)
    found = (_by_iteration if problem.chain.factors is None else _by_matrix)(problem)
    if throw:
        found = raise_on_failure(found, found.result, None)
    found = _outputs(if_traced(moves), problem, found, throw)
    return dataclasses.replace(found, distribution=shaped(found.distribution, given))


class _Problem(NamedTuple):
    chain: Stopped
    targets: Mask
    trapped: Mask  # the states from which no target can be reached
    validity: RESULTS


@jit
def _set_up(moves: Moves, validity: RESULTS, targets: Mask | None, n: int) -> _Problem:
    valid = validity == RESULTS.successful
    moves = in_solver_form(moves, n, valid, targets)
    if targets is None:
        targets = moves.by_source(moves.rates, n) == 0
    trapped = ~unchecked(reaching, moves, targets)
    result = RESULTS.where(trapped.any() | targets.all(), RESULTS.invalid_targets, validity)
    result = RESULTS.where(jnp.isfinite(moves.rates).all(), result, RESULTS.rates_out_of_range)
    chain = unchecked(Stopped.of, moves.not_from(trapped), targets | trapped)
    return _Problem(chain, targets, trapped, RESULTS.where(valid, result, validity))


def _describe_fault(problem: _Problem, labels: Labels) -> str | None:
    if not np.any(problem.targets):
        raise ValueError(NO_TARGETS)
    if np.any(problem.trapped):
        return f"none can be reached from {labels[int(np.argmax(problem.trapped))]!r}"
    return "every state is a target" if np.all(problem.targets) else None


def _warned(solution: Any) -> Any:
    """The relative error of ν is about the roundoff over the relative gap to the next rate."""
    threshold = by_precision(None, solution.answer.value.dtype, double=1e-7, single=1e-3)
    return solution.warned(VectorCheck("distribution", threshold=threshold, message=_DOUBTFUL))


def _by_matrix(problem: _Problem) -> QuasiStationary:
    """Form G, and give it to the default solver."""
    matrix, exponent = _transposed_times(problem)
    solution = _warned(solve(matrix))
    answer = solution.answer
    found = QuasiStationary(solution.output(as_distribution), answer.value, answer.result)
    return _with_rate(found, exponent, problem.validity)


@jit
def _transposed_times(problem: _Problem) -> tuple[DenseTensor, Count]:
    """Gᵀ on the states that are not targets, and the power of two by which it has been divided."""
    times, living = problem.chain.expected_times(), ~problem.targets
    times = Wide.of(jnp.where(living[:, None] & living[None, :], times.mantissa, 0), times.exponent)
    # The greatest entry is made large, so that none underflows that could affect a component of ν.
    exponent = times.exponent.max() - jnp.finfo(times.mantissa.dtype).maxexp // 2
    return DenseTensor(ldexp(times.mantissa, times.exponent - exponent).T), exponent


@jit
def _with_rate(found: QuasiStationary, exponent: Count, validity: RESULTS) -> QuasiStationary:
    """Turn the eigenvalue of the scaled G into the rate."""
    return _validated(dataclasses.replace(found, rate=ldexp(1 / found.rate, -exponent)), validity)


def _validated(found: QuasiStationary, validity: RESULTS) -> QuasiStationary:
    in_range = (found.rate >= jnp.finfo(found.rate.dtype).tiny) & jnp.isfinite(found.rate)
    result = RESULTS.where(in_range, RESULTS.successful, RESULTS.rates_out_of_range)
    result = RESULTS.where(found.result == RESULTS.successful, result, found.result)
    result = RESULTS.where(validity == RESULTS.successful, result, validity)
    return dataclasses.replace(found, result=result)


def _by_iteration(problem: _Problem) -> QuasiStationary:
    """Solve the generator itself, and iterate with G unless that has given the rate accurately.

    The two complement each other. The iteration is slow if other eigenvalues are close to the
    dominant one, which seldom happens when the rate is small.
    """
    solution = solve(_transposed_generator(problem))
    answer = solution.answer
    found = QuasiStationary(solution.output(as_distribution), -answer.value, answer.result)
    rtol = by_precision(None, answer.value.dtype, double=1e-10, single=1e-4)
    resolved = (answer.result == RESULTS.successful) & (
        answer.upper - answer.lower <= rtol * found.rate
    )
    done = resolved | (problem.validity != RESULTS.successful)
    found, unique = unless(done, (found, done), _iterated, problem, found)
    _check_uniqueness(solution, resolved, unique)
    return _validated(found, problem.validity)


@jit
def _transposed_generator(problem: _Problem) -> SparseTensor:
    """Each move is listed again on the diagonal, so that the bracket allows for their sum."""
    n = len(problem.targets)
    # The last 2 n + 1 moves are those to and from the end state.
    sources, targets, rates = (array[: -2 * n - 1] for array in problem.chain.moves)
    # A target's diagonal entry puts its eigenvalue below all the others.
    states, least = (
        jnp.arange(n, dtype=jnp.int32),
        -2 * jnp.zeros(n, rates.dtype).at[sources].add(rates).max(),
    )
    rows, columns = (jnp.concatenate([ends, sources, states]) for ends in (targets, sources))
    inflows = jnp.where(problem.targets[targets], 0, rates)
    values = jnp.concatenate([inflows, -rates, jnp.where(problem.targets, least, 0)])
    return SparseTensor(jnp.stack([rows, columns], 1), values, n)


@jit
def _iterated(problem: _Problem, guess: QuasiStationary) -> tuple[QuasiStationary, Flag]:
    arguments = problem.chain.moves, ~problem.targets, guess.distribution
    like = guess.distribution, guess.rate, guess.result, jnp.array(True)
    distribution, rate, result, unique = on_host(survivors.iterate, None, *arguments, like=like)
    return QuasiStationary(distribution, rate, result), unique


@if_known
def _check_uniqueness(solution: Any, resolved: Flag, unique: Flag) -> None:
    if resolved:
        _warned(solution)
    elif not unique:
        warn(_DOUBTFUL)


@jit
def _outputs(
    moves: Moves | None, problem: _Problem, found: QuasiStationary, throw: bool
) -> QuasiStationary:
    """The result, with NaN after a failure. Given `moves`, it is differentiable in them."""
    successful, pair = found.result == RESULTS.successful, (found.distribution, found.rate)
    if moves is not None:
        pair = tuple(jnp.where(successful, part, 0) for part in pair)
        moves, problem, pair = equally_varying((constant_if(~successful, moves), problem, pair))
        moves = in_solver_form(moves, len(problem.targets), successful, problem.targets)
        chain = problem.chain.with_rates(moves, problem.targets, successful)
        pair = _implicit(chain, ~problem.targets, pair, throw=throw)
    distribution, rate = (jnp.where(successful, part, jnp.nan) for part in pair)
    return QuasiStationary(distribution, rate, found.result)


@eqx.filter_custom_jvp
def _implicit(
    chain: Stopped, living: Mask, known: tuple[Vector, Scalar], *, throw: bool
) -> tuple[Vector, Scalar]:
    """The `known` distribution and rate, as functions of the rates."""
    return known


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[tuple, tuple]:
    """Differentiate ν = λ ν G and Σ ν = 1, where λ is the rate. With K = λ G,

    dν (I - K) + ν Σ(dν K) = s - ν Σ s,    dλ = -λ Σ(s + dν K),    s = λ ν dG.
    """
    (chain, living, _), (distribution, rate) = primals, _implicit(*primals, throw=throw)

    def onward(chain: Stopped, start: Vector) -> Vector:
        return jnp.where(living, chain.occupation(rate * start, throw), 0)

    def deflated(change: Vector) -> Vector:
        moved = onward(chain, change)
        return change - moved + distribution * moved.sum()

    def response(direct: Vector, throw: bool) -> tuple[Vector, Scalar]:
        solvers = _deflated_solvers(*constant((chain, living, distribution, rate)), throw)
        change = lax.custom_linear_solve(deflated, direct - distribution * direct.sum(), *solvers)
        return change, (direct + onward(chain, change)).sum()

    # dλ = -λ s η, where η is the right vector with ν η = 1. If η is so large where ν is out of
    # range that those states still count, no derivative can be trusted.
    right = jax.grad(lambda direct: response(direct, False)[1])(jnp.zeros_like(distribution))
    floor, rtol = _floor(rate.dtype), by_precision(None, rate.dtype, double=1e-9, single=1e-4)
    lost = floor * jnp.where(living & (distribution < floor), jnp.abs(constant(right)), 0).sum()
    reliable = ~chain.usable | ((lost < rtol) & jnp.isfinite(right).all())
    one = unless_stalled(jnp.ones((), rate.dtype), reliable, throw, RESULTS.derivative_out_of_range)
    direct = one * tangent_of(lambda chain: onward(chain, distribution), chain, tangents[0])
    return (distribution, rate), (response(direct, throw)[0], -rate * (direct * right).sum())


def _floor(dtype: Any) -> float:
    """A smaller probability is too near to underflow to be a unit for the derivative's unknowns."""
    return float(jnp.finfo(dtype).tiny) ** 0.5


def _deflated_solvers(
    chain: Stopped, living: Mask, distribution: Vector, rate: Scalar, throw: bool
) -> tuple[Callable, Callable]:
    """Functions that solve the system for dν, and its transpose.

    The unknowns are taken relative to ν, so that its small components get accurate derivatives.
    """
    n, scale = len(living), jnp.maximum(distribution, _floor(rate.dtype))

    def directly(rhs: Vector, transpose: bool) -> Array:
        moved = chain.expected_times().times(Wide.of(rate)).to_float().T
        moved = jnp.where(living[:, None] & living[None, :], moved, 0)
        matrix = identity(n, rate.dtype) - moved + jnp.outer(distribution, moved.sum(axis=0))
        matrix = matrix * scale[None, :] / scale[:, None]
        return jnp.linalg.solve(matrix.T if transpose else matrix, rhs)

    def on_the_host(rhs: Vector, transpose: bool) -> Array:
        host = functools.partial(survivors.solve_deflated, transpose=transpose)
        arguments = chain.moves, living, distribution, rate, scale, jnp.where(chain.usable, rhs, 0)
        return unless_stalled(*on_host(host, None, *arguments, like=(rhs, chain.usable)), throw)

    solve = on_the_host if chain.factors is None else directly
    return (
        lambda _, rhs: scale * solve(rhs / scale, False),
        lambda _, rhs: solve(rhs * scale, True) / scale,
    )
