"""The entry points, which check the input, solve, certify and attach derivatives.

Under a JAX transformation the whole solve is one program. On concrete values the same code runs
stage by stage on a padded copy of the tensor, so only the stages that the input needs are compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._accuracy.conditioning import MARKOV_ADVICE, VectorCheck
from ._blocks import partition
from ._checks import checked_guess, prepare, raise_on_failure, set_up_problem
from ._derivatives.implicit import Options, implicit_pair, implicit_value
from ._derivatives.left import left_by_adjoint, transposed_matrix, unless_out_of_range
from ._numerics.wide import ZERO_EXPONENT, Wide
from ._runtime.batches import in_chunks
from ._runtime.control import constant, hidden, select
from ._runtime.programs import is_concrete, is_eager, jit, stage
from ._runtime.sharding import unchecked
from ._solution import RESULTS, Answer, Eigenpair
from ._solvers.base import AbstractSolver
from ._solvers.homotopy import Homotopy
from ._solvers.homotopy.passes import solve_for_value
from ._tensors.arrays import Numbers
from ._tensors.base import Vector
from ._tensors.grouped import regrouped
from ._tensors.padded import pad_last_axis, padded, snapshot, without_padding
from ._tensors.solvable import Solvable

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
    return _solve(as_pair, tensor, solver, initial, throw)


def dominant_eigenvalue(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Numbers | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """Find the dominant eigenvalue alone. The arguments are those of `dominant_eigenpair`.

    It carries an implicit `jax.custom_vjp`: one adjoint solve, and none for a tensor known to be
    symmetric. Forward mode takes the inner product of that gradient with the tangent.
    With `throw=False`, any failure gives NaN.
    """
    return _solve(_as_value, tensor, solver, initial, throw)


def left_eigenvector(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Numbers | None = None,
    throw: bool = True,
) -> Vector:
    """Find the left null vector w of the Jacobian in x of `A x^{m-1} - λ x^{[m-1]}`.

    For a matrix, `w A = λ w`: a population's reproductive values, or the quasi-stationary
    distribution of a chain with absorption. For a chain without, use `stationary_distribution`.
    Above order 2 it is that of the dominant block, and zero on the other nodes. It has derivatives
    of any order. Outside `jit` it warns if w is not unique, or may have lost its leading digits.

    Args:
        tensor: Anything that `dominant_eigenpair` takes.
        solver: As for `dominant_eigenpair`.
        initial: A nonnegative guess at w for a matrix, and otherwise at x.
        throw: Whether a failure raises, under `jit` too. If not, the vector is NaN.

    Returns:
        w, which is nonnegative and sums to 1.
    """
    tensor, initial = _inputs(tensor, solver, initial)
    vector_check = VectorCheck("left vector", MARKOV_ADVICE if tensor.order == 2 else "")
    if tensor.symmetric:  # the left vector is the right vector
        return _solve(_as_distribution, tensor, solver, initial, throw, vector_check)
    if tensor.order == 2:
        matrix, underflows = transposed_matrix(tensor)
        postprocess = functools.partial(unless_out_of_range, underflows)
        return _solve(
            _as_distribution, matrix, solver, initial, throw, vector_check, tensor, postprocess
        )
    answer = _solve(_as_answer, tensor, solver, initial, throw, vector_check)
    left, result = left_by_adjoint(tensor, answer, Options(solver._linear_method, throw))
    return raise_on_failure(left, result, None) if throw else left


def eigenpair_with_warnings(
    tensor: Any, solver: AbstractSolver, vector_check: VectorCheck
) -> Eigenpair:
    """`dominant_eigenpair`, with the warnings of `left_eigenvector`."""
    return _solve(as_pair, tensor, solver, None, True, vector_check)


def answer_for(tensor: Solvable, solver: AbstractSolver) -> Answer:
    """Solve without attaching derivatives. A failure does not raise, but shows in the `result`."""
    return _solve(_as_answer, tensor, solver, None, False)


def _inputs(tensor: Any, solver: Any, initial: Any) -> tuple[Solvable, Vector | None]:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be an instance such as jaxeig.Homotopy(), not {solver!r}.")
    tensor = prepare(tensor)
    return snapshot(tensor), checked_guess(initial, tensor)


def _solve(
    finish: Callable[..., T],
    tensor: Any,
    solver: Any,
    initial: Any,
    throw: bool,
    vector_check: VectorCheck | None = None,
    original: Solvable | None = None,
    postprocess: Callable[[Answer], Answer] = lambda answer: answer,
) -> T:
    """Solve on a copy of the tensor that has no derivative, and let `finish` attach derivatives.

    `finish(tensor, order, answer, options)` builds the output, and gets `None` for the tensor if
    nothing is being differentiated. `postprocess` can change the answer before it is checked. An
    error message names an entry of `original` if that is given, and otherwise of the tensor.
    """
    tensor, initial = _inputs(tensor, solver, initial)
    fixed, solver, initial = constant((tensor, solver, initial))
    eager, options = is_eager((fixed, solver, initial)), Options(solver._linear_method, throw)
    padded_tensor = padded(fixed) if eager and solver._takes_padding else fixed
    if eager:
        answer = find_answer(padded_tensor, solver, pad_last_axis(initial, padded_tensor.dim))
    else:
        answer = _find_answer_traced(fixed, solver, initial)
    answer = postprocess(answer)
    if throw:
        # Every output depends on the answer, so the check is kept in a gradient's program too.
        answer = raise_on_failure(answer, answer.result, constant(original or fixed))
    if vector_check is not None and is_concrete((padded_tensor, answer)):
        vector_check.check(padded_tensor, answer, tensor.dim)
    if eager and is_concrete(tensor):  # nothing is being differentiated
        return without_padding(finish(None, tensor.order, answer, options), tensor)
    return finish(tensor, tensor.order, without_padding(answer, tensor), options)


def _as_answer(tensor: Any, order: int, answer: Answer, options: Options) -> Answer:
    return answer


def find_answer(tensor: Solvable, solver: AbstractSolver, initial: Vector | None) -> Answer:
    """Check the values, find the blocks and run the solver, without raising on failure."""
    problem, inspection, validity = set_up_problem(regrouped(tensor), initial)
    answer = solver._solve(problem, partition(problem.tensor, inspection))
    return _with_validity(answer, problem.valid, validity)


def find_value(tensor: Solvable, initial: Vector | None) -> Answer:
    """Like `find_answer` with the default solver, but without extending the vector.

    Only the answer's value, bracket and result may be used.
    """
    problem, inspection, validity = set_up_problem(regrouped(tensor), initial)
    blocks, settings = partition(problem.tensor, inspection), Homotopy()._settings(problem.tensor)
    return _with_validity(solve_for_value(problem, blocks, settings), problem.valid, validity)


def _with_validity(answer: Answer, valid: Array, validity: RESULTS) -> Answer:
    """Apply `_unless_invalid`, but skip compiling it if the input is known to be valid."""
    return answer if is_concrete(valid) and valid else _unless_invalid(answer, validity)


@jit
def _find_answer_traced(tensor: Solvable, solver: AbstractSolver, initial: Any) -> Answer:
    return unchecked(in_chunks, find_answer, hidden(tensor), solver, initial)


@stage
def _unless_invalid(answer: Answer, validity: RESULTS) -> Answer:
    """For invalid input, return NaN with an empty core and support, whose derivative is zero."""
    ones, nan = jnp.ones_like(answer.excess), jnp.full_like(answer.value, jnp.nan)
    x = Wide(0 * ones, jnp.zeros_like(answer.x.exponent))
    invalid = Answer(nan, x, ones, ones < 0, jnp.array(True), nan, nan, validity, answer.counts)
    invalid = invalid._replace(quotients=answer.quotients)
    return select(validity == RESULTS.successful, answer, invalid)


@jit
def as_pair(tensor: Any, order: int, answer: Answer, options: Options) -> Eigenpair:
    """Build the public `Eigenpair`, with a unit vector and with derivatives in the tensor."""
    # Invalid input has an empty core. Its vector is first set to 1, to keep NaN out of derivatives.
    at, valid = implicit_pair(tensor, answer, options=options, vector=True), answer.core.any()
    vector = jnp.where(valid, Wide(at.mantissa, _exponents(answer.x)).relative_to_max(), 1)
    vector = jnp.where(valid, vector / jnp.sqrt((vector**2).sum()), jnp.nan)
    value = jnp.where(valid, at.value, jnp.nan)
    return Eigenpair(
        value, vector, answer.lower, answer.upper, answer.result, answer.counts.by_name()
    )


def _exponents(x: Wide) -> Array:
    """The exponents of x, with the greatest of them where x is 0.

    That is the scale in which the derivative of a zero component is computed.
    """
    support = x.mantissa > 0
    return jnp.where(support, x.exponent, jnp.where(support, x.exponent, ZERO_EXPONENT).max())


@jit
def _as_distribution(tensor: Any, order: int, answer: Answer, options: Options) -> Vector:
    """The vector scaled to sum to 1, or NaN after a failure."""
    successful = answer.result == RESULTS.successful
    vector = jnp.where(successful, as_pair(tensor, order, answer, options).vector, 1)
    return jnp.where(successful, vector / vector.sum(), jnp.nan)


@jit
def _as_value(tensor: Any, order: int, answer: Answer, options: Options) -> Float[Array, ""]:
    successful = answer.result == RESULTS.successful
    # With a plain NaN here, XLA could remove the run-time check when the tensor is a constant.
    failed = answer.value * jnp.nan
    return jnp.where(successful, implicit_value(tensor, answer, options), failed)
