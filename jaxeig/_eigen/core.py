"""One solve from start to end: check the values, find the blocks, and run the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.types import Vector
from .._reporting.errors import raise_on_failure
from .._runtime.modes import is_concrete, is_eager
from .._runtime.stages import if_traced, run_stages, stage
from .._runtime.tangents import constant
from .._solvers.answer import Answer, Counts
from .._solvers.base import AbstractSolver, Goal, Problem
from .._solvers.homotopy import Homotopy
from .._solvers.support import with_core
from .._tensors.padded import pad_last_axis, padded
from .._tensors.solvable import Solvable
from .accuracy.conditioning import VectorCheck
from .checks import check_values
from .derivatives.solves import LinearOptions

T = TypeVar("T")


class Solution(NamedTuple):
    """A tensor with its answer, from which the outputs and their derivatives are formed."""

    tensor: Solvable
    solved: Solvable  # the same without a derivative, and perhaps padded
    answer: Answer  # for `solved`
    options: LinearOptions

    def checked(self, source: Solvable | None = None) -> "Solution":
        """With `throw`, raise on a failure. The error may name an entry of `source`.

        Every output depends on the answer, so the check is kept in a gradient's program too.
        """
        if not self.options.throw:
            return self
        source = constant(source or self.tensor)
        return self._replace(answer=raise_on_failure(self.answer, self.answer.result, source))

    def with_core(self) -> "Solution":
        """Find the dominant block, if sweeps have solved the tensor without its blocks."""
        answer = self.answer
        if not answer.knows_core:
            answer = run_stages(with_core, self.solved, answer)
        return self._replace(answer=answer)

    def warned(self, check: VectorCheck) -> "Solution":
        """Warn if the vector may not be unique or accurate, provided that it is known."""
        check.check(self.solved, self.answer, self.tensor.dim)
        return self

    def output(self, form: Callable[[Solvable | None, Answer, LinearOptions], T]) -> T:
        """Apply one of the functions in `outputs.py`."""
        tensor = if_traced(self.tensor)
        # Without a derivative the padding stays until the end, so that programs are shared.
        answer = self.answer if tensor is None else self.without_padding(self.answer)
        return self.without_padding(form(tensor, answer, self.options))

    def without_padding(self, output: T) -> T:
        """Cut every vector over the nodes to the tensor's own length."""

        def cut(leaf: Any) -> Any:
            if isinstance(leaf, Counts) or leaf.shape in ((), (self.tensor.dim,)):
                return leaf
            return jax.device_put(np.asarray(leaf)[: self.tensor.dim])

        return jax.tree.map(cut, output, is_leaf=lambda node: isinstance(node, Counts))


def solve(
    tensor: Solvable,
    solver: AbstractSolver = Homotopy(),
    initial: Vector | None = None,
    throw: bool = False,
    goal: Goal = Goal(),
) -> Solution:
    """Solve a tensor from `prepare`. A failure shows in the answer, until it is `checked`."""
    solved, initial = constant((tensor, initial))
    if solver._takes_padding and is_eager((solved, initial)):
        solved = padded(solved)
        initial = pad_last_axis(initial, solved.dim)
    goal = goal._replace(flux=not (is_concrete(tensor) or tensor.symmetric or goal.every_block))
    answer = run_stages(find_answer, solved, solver, initial, goal)
    return Solution(tensor, solved, answer, LinearOptions(solver, throw))


def find_answer(
    tensor: Solvable, solver: AbstractSolver, initial: Vector | None, goal: Goal = Goal()
) -> Answer:
    """The stages of `solve`, for a caller that has stages of its own."""
    checked = check_values(tensor, initial)
    needs_blocks = solver._needs_blocks(tensor)
    problem = checked.with_blocks() if needs_blocks else checked.problem
    answer = solve_problem(problem, solver, goal).unless_invalid(checked.validity)
    answer = _widened(answer, tensor) if tensor.tags().opaque else answer
    return answer._replace(blocks=problem.blocks) if needs_blocks else answer


def solve_problem(problem: Problem, solver: AbstractSolver, goal: Goal) -> Answer:
    """The last stage of `find_answer`, for a caller that solves many tensors of one pattern."""
    return solver._solve(problem, goal)


@stage
def _widened(answer: Answer, tensor: Solvable) -> Answer:
    """Allow for the worst case of the rounding in a user's function, which the solver leaves out.

    Changing each term of the coupling by a share e changes λ by at most `e (λ - min d)`.
    """
    (share, absolute), least = tensor.rounding().beyond_typical(), tensor.diagonal().min()
    margin = jnp.where(share > 0, share * (answer.upper - least).clip(0), 0) + absolute
    rounding = float(jnp.finfo(margin.dtype).eps) * jnp.abs(answer.upper)
    margin = jnp.nan_to_num(
        jnp.where(margin == 0, 0, margin + rounding), nan=jnp.inf, posinf=jnp.inf
    )
    quotients = None if answer.quotients is None else answer.quotients + margin
    return answer._replace(
        lower=answer.lower - margin, upper=answer.upper + margin, quotients=quotients
    )
