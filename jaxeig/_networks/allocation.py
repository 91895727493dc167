"""Spending a budget on the nodes so that the dominant eigenvalue falls furthest."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._blocks import partition
from .._checks import pose, prepare, raise_on_failure
from .._numerics.graph import Blocks
from .._numerics.programs import is_concrete, is_eager, jit, stage
from .._numerics.sharding import unchecked
from .._solution import RESULTS
from .._solvers.base import Problem, by_precision, check_count, check_number
from .._tensors.arrays import Numbers, per_node, real_array
from .._tensors.base import AbstractTensor, Vector
from .._tensors.padded import extended, padded, trimmed, unlabelled
from .balance import Network
from .effects import EFFECTS, Scalar
from .objectives import AbstractObjective, LeastCost, LeastEigenvalue
from .search import Options, State, search


class Allocation(eqx.Module):
    """Amounts to spend, with a certificate.

    Attributes:
        amounts: What each node gets, between 0 and its cap.
        spent: `cost · amounts`.
        value: The dominant eigenvalue after spending.
        gap: A proved bound on the distance to the optimum: of `value` for `allocate`, and of
            `spent` for `minimum_budget`.
        result: `RESULTS.successful`, or why not.
        stats: Counts of `"steps"`, each with one eigenvalue solve, and of `"newton_steps"`.
    """

    amounts: Float[Array, " n"]
    spent: Float[Array, ""]
    value: Float[Array, ""]
    gap: Float[Array, ""]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]


def allocate(
    tensor: Any,
    budget: Numbers,
    *,
    cost: Numbers = 1.0,
    cap: Numbers = math.inf,
    effect: str = "recovery",
    rtol: float | None = None,
    max_steps: int = 200,
    progress: Callable[[int, float, float], None] | None = None,
    throw: bool = True,
) -> Allocation:
    """Minimise the dominant eigenvalue over amounts 0 <= u <= cap with cost · u <= budget.

    It works under `jit` and `vmap`, but it has no derivative.

    Args:
        tensor: Anything that `dominant_eigenpair` takes.
        budget: The most that may be spent.
        cost: The positive price of one unit, as a scalar or for each node.
        cap: The most that a node may get, as a scalar or for each node.
        effect: "recovery" subtracts u from the diagonal. "protection" multiplies the entries of
            row i off the diagonal by exp(-u[i]).
        rtol: The `gap` at which to stop, relative to the larger of |value| and the greatest
            |diagonal entry| after spending. The default is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The limit on steps.
        progress: Called on the host after each step with its number, the best value and the gap.
        throw: Whether a failure raises, under `jit` too. If not, it shows in `result`.
    """
    return _solve(tensor, "budget", budget, cost, cap, effect, rtol, max_steps, progress, throw)


def minimum_budget(
    tensor: Any,
    target: Numbers,
    *,
    cost: Numbers = 1.0,
    cap: Numbers = math.inf,
    effect: str = "recovery",
    rtol: float | None = None,
    max_steps: int = 200,
    progress: Callable[[int, float, float], None] | None = None,
    throw: bool = True,
) -> Allocation:
    """Find the cheapest amounts 0 <= u <= cap that bring the eigenvalue to `target` or below.

    The other arguments are those of `allocate`. Here `rtol` is relative to `spent`, or to the cost
    of moving the target by a tenth of its size if that is more. If the caps put the target out of
    reach, the failure is `RESULTS.target_unreachable`, and with `throw=False` the `value` is the
    limit that spending can approach.
    """
    return _solve(tensor, "target", target, cost, cap, effect, rtol, max_steps, progress, throw)


def _solve(
    tensor: Any,
    name: str,
    goal: Any,
    cost: Any,
    cap: Any,
    effect: str,
    rtol: float | None,
    max_steps: int,
    progress: Callable | None,
    throw: bool,
) -> Allocation:
    if effect not in EFFECTS:
        raise ValueError(f'effect must be "recovery" or "protection", not {effect!r}.')
    check_number("rtol", rtol, high=1, optional=True)
    check_count("max_steps", max_steps, least=2)
    tensor = unlabelled(prepare(tensor))
    for what, value in ((name, goal), ("cost", cost), ("cap", cap)):
        if is_concrete(value):
            _check_values(what, value)
    dtype = tensor._dtype
    goal = real_array(goal, name).astype(dtype)
    if goal.shape:
        raise ValueError(
            f"{name} must be a scalar, but has shape {goal.shape}. For several, use jax.vmap."
        )
    cost, cap = per_node(cost, tensor.dim, "cost", dtype), per_node(cap, tensor.dim, "cap", dtype)
    options = Options(by_precision(rtol, dtype, double=1e-8, single=1e-3), max_steps, progress)
    if is_eager((tensor, goal, cost, cap)):
        standard = padded(tensor)
        cost, cap = extended(cost, standard.dim, 1), extended(cap, standard.dim)
        allocation = trimmed(_search(standard, name, goal, cost, cap, effect, options), tensor)
    else:
        allocation = _search_whole(tensor, name, goal, cost, cap, effect, options)
    return raise_on_failure(allocation, allocation.result, tensor) if throw else allocation


_RULES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "budget": ("finite and not negative", lambda v: (v >= 0) & (v < math.inf)),
    "target": ("finite", lambda v: abs(v) < math.inf),
    "cost": ("finite and positive", lambda v: (v > 0) & (v < math.inf)),
    "cap": ("zero or more", lambda v: v >= 0),
}


def _check_values(name: str, value: Any) -> None:
    wanted, holds = _RULES[name]
    real_array(value, name)
    values = np.asarray(value, float)
    if (bad := ~holds(values)).any():
        where = f"{name}[{bad.argmax()}]" if values.ndim else "it"
        raise ValueError(f"{name} must be {wanted}, but {where} is {values.flat[bad.argmax()]}.")


@eqx.filter_custom_jvp
def _without_derivative(inputs: Any) -> Any:
    return inputs


@_without_derivative.def_jvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "An allocation has no derivative. Differentiate `dominant_eigenvalue` at its amounts, "
        "or pass the inputs through jax.lax.stop_gradient."
    )


def _search(
    tensor: AbstractTensor,
    name: str,
    goal: Scalar,
    cost: Vector,
    cap: Vector,
    effect: str,
    options: Options,
) -> Allocation:
    problem, validity = pose(tensor, None)
    blocks = partition(tensor, problem.inspection)
    terms = name, goal, cost, cap, effect
    network, objective, validity = _set_out(problem, blocks, *terms, validity)
    state = search(network._replace(tensor=tensor), objective, options, validity)
    return _report(state, cost, validity)


@jit
def _search_whole(*arguments: Any) -> Allocation:
    arrays, static = eqx.partition(arguments, eqx.is_array)
    return unchecked(_search, *eqx.combine(_without_derivative(arrays), static))


@stage
def _set_out(
    problem: Problem,
    blocks: Blocks,
    name: str,
    goal: Scalar,
    cost: Vector,
    cap: Vector,
    effect: str,
    validity: RESULTS,
) -> tuple[Network, AbstractObjective, RESULTS]:
    """The network comes back without its tensor, which a program would have to copy."""
    given = {name: goal, "cost": cost, "cap": cap}
    sound = jnp.stack([_RULES[what][1](value).all() for what, value in given.items()]).all()
    network = Network.of(problem.tensor, blocks, EFFECTS[effect](problem.diagonal, cost, cap))
    objective = (LeastEigenvalue if name == "budget" else LeastCost)(goal, network.effect)
    validity = RESULTS.where(sound, validity, RESULTS.invalid_allocation)
    return network._replace(tensor=None), objective, validity


@stage
def _report(state: State, cost: Vector, validity: RESULTS) -> Allocation:
    return Allocation(
        amounts=state.best.amounts,
        spent=(cost * state.best.amounts).sum(),
        value=jnp.where(state.unreachable, state.floor, state.best.value),
        gap=state.gap(),
        result=RESULTS.where(validity == RESULTS.successful, state.result(), validity),
        stats={"steps": state.steps, "newton_steps": state.newton_steps},
    )
