"""The default solver: sweeps where they win, then the homotopy."""

from typing import get_args

import equinox as eqx
import jax.numpy as jnp

from .._blocks import partition
from .._bracket import plain_bracket
from .._linear.choice import Method
from .._numerics.control import when
from .._numerics.graph import Blocks
from .._numerics.wide import Wide
from .._solution import RESULTS, Answer, Counts
from .base import AbstractSolver, Problem, by_precision, check_count, check_number
from .equations import Point, System
from .goal import Goal
from .stages import solve_in_stages
from .sweeps import sweep
from .tracker import track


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
    max_steps: int = eqx.field(default=1000, static=True)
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

    def _goal(self, problem: Problem, every_block: bool = False) -> Goal:
        diagonal = problem.diagonal
        eps = float(jnp.finfo(diagonal.dtype).eps)
        aim = by_precision(self.rtol and self.rtol / 50, diagonal.dtype, double=2e-13, single=2e-6)
        noise = eps * (problem.rounding.wide.max() + 4 * problem.tensor.order + 4)
        depth = diagonal.max() - diagonal
        return Goal(
            max(aim, 4 * eps),
            noise,
            depth,
            every_block,
            self.whole_steps,
            self.max_steps,
            self.linear_solver,
        )

    def _solve_every_block(self, problem: Problem) -> tuple[Blocks, Wide, RESULTS]:
        """The positive eigenvector of each block on its own."""
        diagonal = problem.diagonal
        blocks = partition(problem.tensor, problem.inspection, problem.valid)
        sizes, ones = blocks.sizes().astype(diagonal.dtype), Wide.of(jnp.ones_like(diagonal))
        gap, free = blocks.max(diagonal) - diagonal, problem.valid & (sizes > 1)
        system = System(problem.tensor, blocks, sizes, gap, free, jnp.array(True))
        found = track(system, Point(ones, ones), self._goal(problem, every_block=True))
        return (
            blocks,
            found.point.x,
            RESULTS.where(found.unsettled.any(), found.failure(), RESULTS.successful),
        )

    def _solve(self, problem: Problem) -> Answer:
        tensor, diagonal = problem.tensor, problem.diagonal
        rtol = by_precision(self.rtol, diagonal.dtype, double=1e-11, single=1e-3)
        goal = self._goal(problem)

        blocks = partition(tensor, problem.inspection, problem.valid)
        everything = jnp.ones(tensor.dim, bool)
        largest = when(
            ~blocks.is_single(), lambda _: blocks.containing(blocks.sizes().argmax()), everything
        )
        swept = sweep(problem, largest, goal.aim, self.max_steps)
        bracket = plain_bracket(diagonal, swept.ratios, problem.rounding, tensor.order)
        answer = Answer(
            value=bracket.lower / 2 + bracket.upper / 2,
            x=Wide.of(swept.x),
            excess=swept.ratios,
            core=everything,
            tied=jnp.array(False),
            lower=bracket.lower,
            upper=bracket.upper,
            result=RESULTS.successful,
            counts=Counts(jnp.int32(0), jnp.int32(0), swept.trips),
        )
        needed = problem.valid & ~(
            largest.all() & swept.converged & bracket.is_tight(diagonal, rtol)
        )

        def follow(answer: Answer) -> Answer:
            guess = jnp.where(largest, swept.x, 1 if problem.initial is None else problem.initial)
            return solve_in_stages(problem, blocks, guess, goal, rtol, answer, needed)

        return when(needed, follow, answer)
