"""The two entry points: check, solve, certify, attach derivatives.

Under a transformation the whole solve is one program. On concrete values the same code runs stage
by stage, on a padded copy, and so compiles only what the input reaches.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._adjoint import Options, implicit_pair, implicit_value
from ._checks import pose, prepare, raise_on_failure
from ._linearised import Frame
from ._numerics.control import constant, select
from ._numerics.programs import is_concrete, is_eager, jit, stage
from ._numerics.sharding import unchecked
from ._numerics.wide import ZERO_EXPONENT, Wide, ldexp
from ._solution import RESULTS, Answer, Eigenpair
from ._solvers.base import AbstractSolver
from ._solvers.homotopy import Homotopy
from ._tensors.arrays import Numbers, real_array
from ._tensors.base import AbstractTensor, Vector
from ._tensors.padded import extended, padded, trimmed, unlabelled

T = TypeVar("T")


def dominant_eigenpair(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Numbers | None = None,
    throw: bool = True,
) -> Eigenpair:
    """Find the largest real λ and an x >= 0 with `A x^{m-1} = λ x^{[m-1]}`.

    The value and the vector carry an implicit `jax.custom_jvp`, so forward mode, reverse mode and
    higher derivatives all work.

    Args:
        tensor: An array of shape `(n,) * m`, an `AbstractTensor`, or anything that `as_tensor`
            takes. Its entries off the diagonal must be nonnegative.
        solver: `Homotopy()`, `ClassicHomotopy()` or `PowerIteration()`.
        initial: A nonnegative guess at the vector, such as the last one in a training loop.
        throw: Whether a failure raises, under `jit` too. If not, it shows in `result`.

    Returns:
        An `Eigenpair`, with `value`, `vector`, `lower`, `upper`, `result` and `stats`.
    """
    return _solve(_as_pair, tensor, solver, initial, throw)


def dominant_eigenvalue(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Numbers | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """Find the dominant eigenvalue alone. The arguments are those of `dominant_eigenpair`.

    It carries an implicit `jax.custom_vjp`: one adjoint solve, and none for a tensor known to be
    symmetric. JAX forbids forward mode on that, so for `jax.jvp` or `jax.jacfwd` use
    `dominant_eigenpair(...).value`. With `throw=False`, any failure gives NaN.
    """
    return _solve(_as_value, tensor, solver, initial, throw)


def _solve(finish: Callable[..., T], tensor: Any, solver: Any, initial: Any, throw: bool) -> T:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be an instance such as jaxeig.Homotopy(), not {solver!r}.")
    tensor = unlabelled(prepare(tensor))
    if initial is not None:
        initial = real_array(initial, "initial")
        if initial.shape != (tensor.dim,):
            raise ValueError(
                f"initial must have length {tensor.dim}, but has shape {initial.shape}."
            )
    fixed, solver, initial = constant((tensor, solver, initial))
    eager, options = is_eager((fixed, solver, initial)), Options(solver._linear_method, throw)
    if eager:
        standard = padded(fixed) if solver._takes_padding else fixed
        answer = find_answer(standard, solver, extended(initial, standard.dim))
    else:
        answer = _find_answer_whole(fixed, solver, initial)
    if throw:  # every output depends on the answer, so the check stays in a gradient's program
        answer = raise_on_failure(answer, answer.result, fixed)
    if eager and is_concrete(tensor):  # nothing is being differentiated
        return trimmed(finish(None, tensor.order, answer, options), tensor)
    return finish(tensor, tensor.order, trimmed(answer, tensor), options)


def find_answer(tensor: AbstractTensor, solver: AbstractSolver, initial: Vector | None) -> Answer:
    problem, validity = pose(tensor._arranged(), initial)
    answer = solver._solve(problem)
    if is_concrete(problem.valid) and problem.valid:
        return answer
    return _unless_invalid(answer, validity)


@jit
def _find_answer_whole(tensor: AbstractTensor, solver: AbstractSolver, initial: Any) -> Answer:
    return unchecked(find_answer, tensor, solver, initial)


@stage
def _unless_invalid(answer: Answer, validity: RESULTS) -> Answer:
    """Invalid input gets an empty structure, and with it a derivative of zero."""
    ones, nan = jnp.ones_like(answer.excess), jnp.full_like(answer.value, jnp.nan)
    x = Wide(0 * ones, jnp.zeros_like(answer.x.exponent))
    blank = Answer(nan, x, ones, ones < 0, jnp.array(True), nan, nan, validity, answer.counts)
    return select(validity == RESULTS.successful, answer, blank)


@jit
def _as_pair(tensor: Any, order: int, answer: Answer, options: Options) -> Eigenpair:
    at, valid = implicit_pair(tensor, answer, options=options, vector=True), answer.core.any()
    top = jnp.where(answer.x.mantissa > 0, answer.x.exponent, ZERO_EXPONENT).max()
    vector = jnp.where(valid, ldexp(at.mantissa, Frame.of(answer, order).exponent - top), 1)
    vector = jnp.where(valid, vector / jnp.sqrt((vector**2).sum()), jnp.nan)
    value = jnp.where(valid, at.value, jnp.nan)
    return Eigenpair(
        value, vector, answer.lower, answer.upper, answer.result, answer.counts._asdict()
    )


@jit
def _as_value(tensor: Any, order: int, answer: Answer, options: Options) -> Float[Array, ""]:
    successful = answer.result == RESULTS.successful
    return jnp.where(successful, implicit_value(tensor, answer, options), jnp.nan)
