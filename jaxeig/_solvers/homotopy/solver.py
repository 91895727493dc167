"""The default solver and its options."""

from typing import Any, get_args

import equinox as eqx

from ..._linear.choice import Method, check_method
from ..._reporting.options import check_count, check_number
from ..._tensors.small import is_large_function
from ..._tensors.solvable import Solvable
from ..answer import Answer
from ..base import DEFAULT_MAX_STEPS, AbstractSolver, Goal, Problem, Stopping
from .applied import solve_applied
from .criteria import Settings
from .passes import solve_in_passes


class Homotopy(AbstractSolver):
    """The default solver: the homotopy of Cui and Zhang, tracked in logarithms.

    It is exact on reducible tensors, and it succeeds only when the bracket is tight.

    Args:
        rtol: The widest bracket that counts as success, relative to the larger of |λ| and the
            greatest |diagonal entry|. The default is 1e-11 in float64 and 1e-3 in float32, which
            leaves room for the rounding bound of a large tensor: the iteration itself goes on to
            2e-13 and 2e-6. Given an `rtol`, it goes on to a fiftieth of that.
        max_steps: The limit on the power sweeps, and on the Newton steps of each pass. An
            operator gets twice as many sweeps, or above 4,096 nodes 20 times as many.
        whole_steps: The Newton steps to try straight at τ = 1 before following the path from 0.
            Deep graphs and fully factorised sparse tensors are allowed five times as many.
            With 0 there is no power iteration either, so the whole path is followed from `initial`.
        linear_solver: For Newton steps and derivatives. "dense" factorises the whole Jacobian.
            "sparse" factorises that of a `SparseTensor` or a `Hypergraph` on the host, wherever the
            factors fit in memory. "krylov" iterates on products with it, in JAX. "auto" picks by
            the tensor's kind, size and pattern.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=DEFAULT_MAX_STEPS, static=True)
    whole_steps: int = eqx.field(default=40, static=True)
    linear_solver: Method = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        check_number("rtol", self.rtol, high=1, optional=True)
        check_count("max_steps", self.max_steps)
        check_count("whole_steps", self.whole_steps, least=0)
        if self.linear_solver not in get_args(Method):
            names = ", ".join(f'"{name}"' for name in get_args(Method))
            raise ValueError(f"linear_solver must be one of {names}, not {self.linear_solver!r}.")

    @property
    def _linear_method(self) -> Method:
        return self.linear_solver

    @property
    def _takes_padding(self) -> bool:
        # Padding can change the number of steps, which matters under a low `max_steps`. It also
        # enlarges the matrix, which matters if the user has chosen the linear solver.
        return self.linear_solver == "auto" and self.max_steps >= DEFAULT_MAX_STEPS

    def _needs_blocks(self, tensor: Solvable) -> bool:
        return not is_large_function(tensor)

    def _stopping(self, dtype: Any) -> Stopping:
        return Stopping.of(self.rtol, self.max_steps, dtype)

    def _optional_fields(self, tensor: Solvable) -> list[str]:
        """The optional vectors of an `Answer` that this solver fills in."""
        return ["quotients"]

    def _solve(self, problem: Problem, goal: Goal) -> Answer:
        # Reject an unsuitable linear solver now, even if this solve would never call it.
        if self.linear_solver != "auto":
            check_method(self.linear_solver, problem.tensor.tags())
        stopping = self._stopping(problem.diagonal.dtype)
        max_sweeps = self.max_steps if self.whole_steps else 0
        settings = Settings(stopping, max_sweeps, self.whole_steps, self.linear_solver, goal)
        solve = solve_applied if is_large_function(problem.tensor) else solve_in_passes
        return solve(problem, settings)
