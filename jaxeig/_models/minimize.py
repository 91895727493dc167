"""Gradient descent on the dominant eigenvalue of any parametrised tensor."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._eigen import AbstractSolver, Eigenpair, Homotopy, dominant_eigenpair
from .._inputs.convert import as_tensor
from .._inputs.prepare import prepare
from .._numerics.types import Scalar
from .._reporting.errors import raise_on_failure
from .._reporting.options import check_count
from .._reporting.results import RESULTS
from .._runtime.closures import Closure
from .._runtime.control import select
from .._runtime.programs import jit
from .._tensors.functions.operator import shaped

if TYPE_CHECKING:
    import optax


class Minimum(NamedTuple):
    """The best parameters met, and the eigenvalue at the start and after each step."""

    params: PyTree
    history: Float[Array, " steps+1"]

    @property
    def value(self) -> Scalar:
        """The eigenvalue at `params`."""
        return jnp.nanmin(self.history, axis=-1)


class _State(NamedTuple):
    params: PyTree
    optimizer_state: PyTree
    vector: Array  # the last eigenvector, from which the next solve starts
    best_params: PyTree
    best_value: Array
    result: RESULTS  # the first failure, if there has been any


def minimize_eigenvalue(
    build: Callable[[PyTree], Any],
    params: PyTree,
    optimizer: "optax.GradientTransformation",
    *,
    project: Callable[[PyTree], PyTree] | None = None,
    steps: int = 200,
    solver: AbstractSolver = Homotopy(),
    throw: bool = True,
) -> Minimum:
    """Minimise `dominant_eigenvalue(build(params))`. Each solve starts from the last one's vector.

    Args:
        build: A function from the parameters to a tensor.
        params: Any PyTree, an Equinox module included. Its floating-point leaves are trained.
        optimizer: Any Optax optimizer, those with a line search included.
        project: Maps parameters into the feasible set, at the start and after each step. That
            suits first-order optimizers. With L-BFGS, build the constraint into `build` instead.
        steps: The number of steps.
        solver: As for `dominant_eigenpair`.
        throw: Whether a failed solve raises. If not, it is NaN in the history.

    Returns:
        A `Minimum`, which unpacks as `params, history`.
    """
    check_count("steps", steps, least=0)
    params = jax.tree.map(lambda leaf: jnp.array(leaf) if _is_host_float(leaf) else leaf, params)
    params, fixed = eqx.partition(params, eqx.is_inexact_array)
    start, step = _descent(build, fixed, optimizer, project, solver)
    start = Closure.of(start, params)
    state, history = _run(start, _loop_body(step, start.shapes()), jax.tree.leaves(params), steps)
    minimum = Minimum(eqx.combine(state.best_params, fixed), history)
    return raise_on_failure(minimum, state.result, None) if throw else minimum


def _is_host_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and eqx.is_inexact_array(leaf))


def _descent(
    build: Callable,
    fixed: PyTree,
    optimizer: "optax.GradientTransformation",
    project: Callable | None,
    solver: AbstractSolver,
) -> tuple[Callable[[PyTree], _State], Callable[[_State], tuple[_State, Array]]]:
    """Return functions that give the first state, and the next state with the last eigenvalue.

    `fixed` holds the leaves of the parameters that are not trained.
    """
    import optax  # imported here so that it does not slow down `import jaxeig`

    optimizer = optax.with_extra_args_support(optimizer)

    def feasible(params: PyTree) -> PyTree:
        whole = eqx.combine(params, fixed)
        return eqx.filter(whole if project is None else project(whole), eqx.is_inexact_array)

    def start(params: PyTree) -> _State:
        params = feasible(params)
        tensor = prepare(given := as_tensor(build(eqx.combine(params, fixed))))
        ones = shaped(jnp.ones(tensor.dim, tensor.dtype), given)
        infinity = jnp.array(jnp.inf, tensor.dtype)
        optimizer_state = jax.tree.map(jnp.asarray, optimizer.init(params))
        return _State(params, optimizer_state, ones, params, infinity, RESULTS.successful)

    def step(state: _State) -> tuple[_State, Array]:
        def solve(params: PyTree) -> tuple[Array, Eigenpair]:
            pair = dominant_eigenpair(
                build(eqx.combine(params, fixed)), solver, initial=state.vector, throw=False
            )
            return jnp.where(pair.result == RESULTS.successful, pair.value, jnp.nan), pair

        (value, pair), gradient = jax.value_and_grad(solve, has_aux=True)(state.params)
        updates, optimizer_state = optimizer.update(
            gradient,
            state.optimizer_state,
            state.params,
            value=value,
            grad=gradient,
            value_fn=lambda p: solve(p)[0],
        )
        best = select(
            value < state.best_value, (state.params, value), (state.best_params, state.best_value)
        )
        result = RESULTS.where(state.result == RESULTS.successful, pair.result, state.result)
        params = feasible(optax.apply_updates(state.params, updates))
        vector = jax.tree.map(jnp.nan_to_num, pair.vector)
        return _State(params, optimizer_state, vector, *best, result), value

    return start, step


def _loop_body(step: Callable[[_State], tuple[_State, Array]], first: _State) -> Closure:
    """Trace the step. As in `lax.scan`, a weakly typed leaf takes the dtype of its next value."""
    body = Closure.of(step, first)
    following = body.shapes()[0]
    dtypes = [[leaf.dtype for leaf in jax.tree.leaves(state)] for state in (first, following)]
    return body if dtypes[0] == dtypes[1] else Closure.of(step, following)


@functools.partial(jit, long_running=True)
def _run(start: Closure, step: Closure, params: list[Array], steps: int) -> tuple[_State, Array]:
    """Return the last state, and the eigenvalue at the start and after each step."""
    first = jax.tree.map(lambda a, like: a.astype(like.dtype), start(params), step.shapes()[0])
    # Each iteration evaluates before it updates, so one more is needed to evaluate the last step.
    return lax.scan(lambda state, _: step(state), first, length=steps + 1)
