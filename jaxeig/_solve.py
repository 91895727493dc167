"""The two entry points: check, solve, certify, attach derivatives."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._adjoint import Options, implicit_pair, implicit_value
from ._checks import pose, prepare, raise_on_failure
from ._linearised import Frame
from ._numerics.control import constant, select
from ._numerics.sharding import jit
from ._numerics.wide import ZERO_EXPONENT, Wide, ldexp
from ._solution import RESULTS, Answer, Eigenpair
from ._solvers.base import AbstractSolver
from ._solvers.homotopy import Homotopy
from ._tensors.arrays import Numbers, real_array
from ._tensors.base import AbstractTensor, Vector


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
    return _as_pair(*_solve(tensor, solver, initial, throw), Options(solver._linear_method, throw))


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
    return _as_value(*_solve(tensor, solver, initial, throw), Options(solver._linear_method, throw))


def _solve(tensor: Any, solver: Any, initial: Any, throw: bool) -> tuple[AbstractTensor, Answer]:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be an instance such as jaxeig.Homotopy(), not {solver!r}.")
    tensor = prepare(tensor)
    if initial is not None:
        initial = real_array(initial, "initial")
        if initial.shape != (tensor.dim,):
            raise ValueError(
                f"initial must have length {tensor.dim}, but has shape {initial.shape}."
            )
    fixed, initial = constant((tensor, initial))
    answer = _answer(fixed, solver, initial)
    # Checking the answer, which every output depends on, keeps the check in a gradient's program.
    return tensor, raise_on_failure(answer, answer.result, fixed) if throw else answer


@jit
def _answer(tensor: AbstractTensor, solver: AbstractSolver, initial: Vector | None) -> Answer:
    problem, validity = pose(tensor._arranged(), initial)
    answer = solver._solve(problem)
    # Invalid input gets an empty structure, and with it a derivative of zero.
    ones, nan = jnp.ones_like(answer.excess), jnp.full_like(answer.value, jnp.nan)
    x = Wide(0 * ones, jnp.zeros_like(answer.x.exponent))
    blank = Answer(nan, x, ones, ones < 0, jnp.array(True), nan, nan, validity, answer.counts)
    return select(problem.valid, answer, blank)


@jit
def _as_pair(tensor: AbstractTensor, answer: Answer, options: Options) -> Eigenpair:
    at, valid = implicit_pair(tensor, answer, options=options, vector=True), answer.core.any()
    top = jnp.where(answer.x.mantissa > 0, answer.x.exponent, ZERO_EXPONENT).max()
    exponent = Frame.of(answer, tensor.order).exponent - top
    vector = jnp.where(valid, ldexp(at.mantissa, exponent), 1)
    vector = jnp.where(valid, vector / jnp.sqrt((vector**2).sum()), jnp.nan)
    value = jnp.where(valid, at.value, jnp.nan)
    return Eigenpair(
        value, vector, answer.lower, answer.upper, answer.result, answer.counts._asdict()
    )


@jit
def _as_value(tensor: AbstractTensor, answer: Answer, options: Options) -> Float[Array, ""]:
    successful = answer.result == RESULTS.successful
    return jnp.where(successful, implicit_value(tensor, answer, options), jnp.nan)
