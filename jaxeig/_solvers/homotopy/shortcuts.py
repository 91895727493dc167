"""Two ways to speed up the whole step on a large graph: Noda's step, and a new seed.

Neither is part of the homotopy, and the tracker is right without them. Each makes its result the
start of the path, so that the path does not lose their progress if it is followed after all.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from ..._linear.host.perron import Outcome
from ..._linear.sparse import SparseLU
from ..._numerics.types import Flag, Mask, Scalar
from ..._runtime.control import anywhere, select
from .equations import System
from .newton import Linearisation, Position
from .noda import Switch, noda_step
from .seed import Seeding
from .step_control import StepControl


class Shortcuts(NamedTuple):
    """The state of both. Each is `None` if it can never apply, and then adds no code."""

    switch: Switch | None  # chooses Noda's step, which needs a sparse factorisation
    seeding: Seeding | None

    @staticmethod
    def of(position: Position) -> "Shortcuts":
        # An iterative solver orders its preconditioner by the distances that seeding measures.
        sparse, dtype = isinstance(position.solver, SparseLU), position.point.x.mantissa.dtype
        seeding = None if position.is_small() else Seeding.start(due=not sparse)
        return Shortcuts(Switch.start(dtype) if sparse else None, seeding)

    def are_available(self, position: Position) -> Flag:
        """Whether the Jacobian is fully factorised, or the graph is deep enough for a new seed."""
        return _is_factorised(position) | (self.seeding is not None and self.seeding.deep)

    def reseed(
        self, system: System, position: Position, control: StepControl, nodes: Mask
    ) -> tuple["Shortcuts", Position, StepControl]:
        """If a new seed is due, begin the whole step again from it on these nodes."""
        if (seeding := self.seeding) is None:
            return self, position, control

        def reseeded() -> tuple:
            # Before the first step, the search only measures the graph, and x is kept.
            restart = nodes & (position.newton_steps > 0)
            x, solver, following = seeding.reseed(
                system, position.point.x, restart, position.solver
            )
            point = position.point._replace(x=x)
            return select(seeding.due, (point, point, solver, following, jnp.int32(0)), unchanged)

        unchanged = position.point, position.start, position.solver, seeding, control.corrections
        point, start, solver, following, corrections = lax.cond(
            anywhere(seeding.due), reseeded, lambda: unchanged
        )
        position = position._replace(point=point, start=start, solver=solver)
        return self._replace(seeding=following), position, control._replace(corrections=corrections)

    def step(
        self,
        system: System,
        position: Position,
        linearisation: Linearisation,
        residual: Scalar,
        nodes: Mask,
        allowed: Flag,
        tolerance: float,
    ) -> tuple["Shortcuts", Position, Flag]:
        """If `allowed`, schedule the next seed, and take Noda's step or return to the last one.

        The last result says whether the position is settled for this iteration, without Newton's
        step.
        """
        previous, seeding = self
        if seeding is not None:
            may_reseed = allowed & system.value_unknown & ~_is_factorised(position)
            seeding = seeding.schedule(may_reseed, residual, position.newton_steps)
        if previous is None or seeding is None:
            return Shortcuts(None, seeding), position, jnp.array(False)

        solver = cast(SparseLU, position.solver)
        switch, revert = previous.before_step(residual, solver)
        switch, revert = select(allowed, switch, previous), allowed & revert
        use_noda, point = (
            allowed & ~revert & switch.use_noda,
            position.back_to_start(revert & nodes).point,
        )
        point, solver, outcome = lax.cond(
            anywhere(use_noda),
            lambda: noda_step(system, point, linearisation, nodes & use_noda, solver, tolerance),
            lambda: (point, solver, jnp.int32(Outcome.DECLINED)),
        )
        switch = select(use_noda, switch.after_noda_step(outcome, solver), switch)
        # If the very first Noda step is declined, Newton's method takes over. It needs the search
        # of the graph that was skipped at the start.
        declined, count = outcome == int(Outcome.DECLINED), position.newton_steps
        seeding = seeding._replace(due=jnp.where(use_noda, declined & (count == 0), seeding.due))
        start, count = (
            select(use_noda, point, position.start),
            count + (~declined).astype(jnp.int32),
        )
        position = Position(point, start, solver, count, position.stalls)
        return Shortcuts(switch, seeding), position, use_noda | revert


def _is_factorised(position: Position) -> Flag:
    solver = position.solver
    return solver.is_complete() if isinstance(solver, SparseLU) else jnp.array(False)
