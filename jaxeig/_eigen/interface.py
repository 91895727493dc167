"""The public functions for the eigenpair, the eigenvalue and the left vector."""

from typing import Any

from .._inputs.convert import as_tensor
from .._inputs.prepare import checked_guess, prepare
from .._numerics.types import Scalar, Vector
from .._reporting.errors import raise_on_failure
from .._solvers.base import AbstractSolver
from .._solvers.homotopy import Homotopy
from .._tensors.functions.operator import shaped
from .._tensors.solvable import Solvable
from .accuracy.conditioning import MARKOV_ADVICE, VectorCheck
from .core import solve
from .derivatives.left import left_by_adjoint, transposed_matrix, unless_out_of_range
from .outputs import Eigenpair, as_distribution, as_pair, as_value


def dominant_eigenpair(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Any = None,
    throw: bool = True,
) -> Eigenpair:
    """Find the largest real λ and an x >= 0 with `A x^{m-1} = λ x^{[m-1]}`.

    The value and the vector carry an implicit `jax.custom_jvp`, so forward mode, reverse mode and
    higher derivatives all work.

    Args:
        tensor: An array of shape `(n,) * m`, an `Operator`, or anything that `as_tensor`
            takes. Its entries off the diagonal must be nonnegative.
        solver: `Homotopy()`, `AcceleratedPower()`, `ClassicHomotopy()` or `PowerIteration()`.
        initial: A nonnegative guess at the vector, such as the last one in a training loop.
        throw: Whether a failure raises, under `jit` too. If not, it shows in `result`.

    Returns:
        An `Eigenpair`, with `value`, `vector`, `lower`, `upper`, `result` and `stats`.
    """
    given = as_tensor(tensor)
    tensor, initial = _inputs(given, solver, initial)
    return solve(tensor, solver, initial, throw).checked().output(as_pair)._shaped_like(given)


def dominant_eigenvalue(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Any = None,
    throw: bool = True,
) -> Scalar:
    """Find the dominant eigenvalue alone. The arguments are those of `dominant_eigenpair`.

    It carries an implicit `jax.custom_vjp`: one adjoint solve, and none for a tensor known to be
    symmetric. Forward mode takes the inner product of that gradient with the tangent.
    With `throw=False`, any failure gives NaN.
    """
    tensor, initial = _inputs(tensor, solver, initial)
    return solve(tensor, solver, initial, throw).checked().output(as_value)


def left_eigenvector(
    tensor: Any,
    solver: AbstractSolver = Homotopy(),
    *,
    initial: Any = None,
    throw: bool = True,
) -> Any:
    """Find the left null vector w of the Jacobian in x of `A x^{m-1} - λ x^{[m-1]}`.

    For a matrix, `w A = λ w`: a population's reproductive values. For a Markov chain, use
    `stationary_distribution` or `quasi_stationary`.

    Args:
        tensor: Anything that `dominant_eigenpair` takes.
        solver: As for `dominant_eigenpair`.
        initial: A nonnegative guess at w for a matrix, and otherwise at x.
        throw: Whether a failure raises, under `jit` too. If not, the vector is NaN.

    Returns:
        w, which is nonnegative and sums to 1.
    """
    given = as_tensor(tensor)
    return shaped(_left_vector(*_inputs(given, solver, initial), solver, throw), given)


def _left_vector(
    tensor: Solvable, initial: Vector | None, solver: AbstractSolver, throw: bool
) -> Vector:
    check = VectorCheck("left vector", MARKOV_ADVICE if tensor.order == 2 else "")
    if tensor.symmetric:  # the left vector is the right vector
        solution = solve(tensor, solver, initial, throw).checked()
        return solution.with_core().warned(check).output(as_distribution)
    if tensor.order == 2:
        matrix, underflows = transposed_matrix(tensor)
        solution = solve(matrix, solver, initial, throw).with_core()
        solution = solution._replace(answer=unless_out_of_range(underflows, solution.answer))
        return solution.checked(tensor).warned(check).output(as_distribution)
    solution = solve(tensor, solver, initial, throw).checked().with_core().warned(check)
    answer = solution.without_padding(solution.answer)
    left, result = left_by_adjoint(tensor, answer, solution.options)
    return raise_on_failure(left, result, None) if throw else left


def _inputs(tensor: Any, solver: Any, initial: Any) -> tuple[Solvable, Vector | None]:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be an instance such as jaxeig.Homotopy(), not {solver!r}.")
    tensor = as_tensor(tensor)
    return prepare(tensor), checked_guess(initial, tensor)
