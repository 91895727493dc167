"""The default solver: sweeps where they win, then the homotopy."""

from typing import get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._blocks import partition
from ..._linear.choice import Method, check_method
from ..._numerics.batches import unless
from ..._numerics.graph import Blocks
from ..._numerics.programs import stage
from ..._numerics.wide import Wide
from ..._solution import RESULTS, Answer
from ..._tensors.base import Vector
from ..._tensors.solvable import Solvable
from ..base import AbstractSolver, Problem, by_precision, check_count, check_number
from .equations import Point, System
from .goal import Goal
from .stages import solve_in_stages
from .sweeps import Opening, may_blur, sharpened, sweep_largest
from .tracker import track

_MAX_STEPS = 1000
_BEYOND_RTOL = 50  # the iteration goes this far below `rtol`, to leave room for the rounding bound
_LEAST_AIM = 4  # in eps, the roundings of one ratio
_FEW_NODES = 128  # up to here sweeps take a millisecond or so, even if they are not optimised


class Homotopy(AbstractSolver):
    """The default solver: the homotopy of Cui and Zhang, tracked in logarithms.

    It is exact on reducible tensors, and it succeeds only when the bracket is tight.

    Args:
        rtol: The widest bracket that counts as success, relative to the larger of |λ| and the
            greatest |diagonal entry|. The default is 1e-11 in float64 and 1e-3 in float32, which
            leaves room for the rounding bound of a large tensor: the iteration itself goes on to
            2e-13 and 2e-6. Given an `rtol`, it goes on to a fiftieth of that.
        max_steps: The limit on the power sweeps, and on the Newton steps of each stage.
        whole_steps: The Newton steps to try straight at τ = 1 before following the path from 0.
        linear_solver: For Newton steps and derivatives. "dense" factorises the whole Jacobian.
            "sparse" factorises that of a `SparseTensor` or a `Hypergraph` on the host, wherever the
            factors fit in memory. "krylov" iterates on products with it, in JAX. "auto" picks by
            the tensor's kind, size and pattern.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=_MAX_STEPS, static=True)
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
        # Padding can change the number of steps, and the size that a forced solver is given.
        return self.linear_solver == "auto" and self.max_steps >= _MAX_STEPS

    def _goal(self, problem: Problem, every_block: bool = False) -> Goal:
        diagonal = problem.diagonal
        eps = float(jnp.finfo(diagonal.dtype).eps)
        aim = by_precision(
            self.rtol and self.rtol / _BEYOND_RTOL, diagonal.dtype, double=2e-13, single=2e-6
        )
        noise = eps * (problem.rounding.wide.max() + 4 * problem.tensor.order + 4)
        depth = diagonal.max() - diagonal
        return Goal(
            max(aim, _LEAST_AIM * eps),
            noise,
            depth,
            every_block,
            self.whole_steps,
            self.max_steps,
            self.linear_solver,
        )

    def _rtol(self, dtype: jnp.dtype) -> float:
        return by_precision(self.rtol, dtype, double=1e-11, single=1e-3)

    def _check_method(self, tensor: Solvable) -> None:
        """Refuse an unsuitable linear solver, whether or not these values come to need it."""
        if self.linear_solver != "auto":
            check_method(self.linear_solver, tensor.tags())

    def _solve(self, problem: Problem) -> Answer:
        self._check_method(problem.tensor)
        return self._solve_blocks(problem, partition(problem.tensor, problem.inspection))

    def _solve_blocks(self, problem: Problem, blocks: Blocks) -> Answer:
        first = _sweep_many if problem.tensor.dim > _FEW_NODES else _sweep_few
        opening, rtol = first(self, problem, blocks), self._rtol(problem.diagonal.dtype)
        if may_blur(problem, rtol):
            opening = unless(
                opening.sharp, opening, Homotopy._sharpen, self, problem, blocks, opening
            )
        answer, guess, finished, _ = opening
        return unless(finished, answer, Homotopy._follow, self, problem, blocks, guess, answer)

    def _sweep(self, problem: Problem, blocks: Blocks) -> Opening:
        rtol, aim = self._rtol(problem.diagonal.dtype), self._goal(problem).aim
        return sweep_largest(problem, blocks, aim, rtol, self.max_steps)

    @stage
    def _sharpen(self, problem: Problem, blocks: Blocks, opening: Opening, _: Array) -> Opening:
        rtol, aim = self._rtol(problem.diagonal.dtype), self._goal(problem).aim
        return sharpened(problem, blocks, opening, aim, rtol)

    @stage
    def _follow(
        self, problem: Problem, blocks: Blocks, guess: Vector, answer: Answer, needed: Array
    ) -> Answer:
        goal, rtol = self._goal(problem), self._rtol(problem.diagonal.dtype)
        return solve_in_stages(problem, blocks, guess, goal, rtol, answer, needed)

    @stage
    def _solve_every_block(self, problem: Problem, blocks: Blocks) -> tuple[Wide, RESULTS]:
        """The positive eigenvector of each block on its own."""
        diagonal = problem.diagonal
        sizes, ones = blocks.sizes().astype(diagonal.dtype), Wide.of(jnp.ones_like(diagonal))
        gap, free = blocks.max(diagonal) - diagonal, problem.valid & (sizes > 1)
        system = System(problem.tensor, blocks, sizes, gap, free, jnp.array(True))
        found = track(system, Point(ones, ones), self._goal(problem, every_block=True))
        result = RESULTS.where(found.unsettled.any(), found.failure(), RESULTS.successful)
        return found.point.x, result


_sweep_few, _sweep_many = stage(Homotopy._sweep), stage(Homotopy._sweep, busy=True)
