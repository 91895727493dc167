"""The predictor-corrector loop.

It tries the whole step to τ = 1 first, which is enough for most tensors. If Newton's method does
not settle there, it follows the path from τ = 0, shrinking 1 - τ geometrically, until the start
tensor's part is lost in rounding. With a sparse factorisation, the whole step is mostly Noda's.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._linear.band import is_deep
from ..._linear.base import AbstractLinearSolver
from ..._linear.choice import choose
from ..._linear.host.perron import Outcome
from ..._linear.krylov import Krylov
from ..._linear.sparse import SparseLU
from ..._numerics.control import select, when
from ..._numerics.graph import Mask, node_numbers
from ..._numerics.wide import Wide
from ..._solution import RESULTS
from ..._tensors.base import Vector
from .course import Course, Progress
from .equations import END, Point, System
from .goal import Goal
from .newton import Linearisation, euler_newton_step, linearise
from .noda import Switch, noda_step
from .seed import cone, distances_from_peaks

_MAX_STALLS = 200  # a stalled solve still makes some headway, so many in a row are allowed
_BEYOND_AIM = 8  # a linear solve that may be the last goes this far below the aim
_WORST_ROW = 0.01  # the error that any linear solve may leave in a row
_RESEED_DIM = 64  # below this, no graph is deep enough to need `cone`


class Tracked(NamedTuple):
    point: Point
    ratios: Wide  # at the point
    unsettled: Mask  # the nodes of blocks that need more work
    steps: Int[Array, ""]  # along the path
    newton_steps: Int[Array, ""]
    stalls: Int[Array, ""]  # linear solves in a row that fell short

    def failure(self) -> RESULTS:
        """Why blocks were left unsettled, if any were."""
        return RESULTS.where(
            self.stalls > 0, RESULTS.linear_solve_stalled, RESULTS.max_steps_reached
        )


class _State(NamedTuple):
    tracked: Tracked
    start: Point
    course: Course
    misfit: Vector  # each block's, one step ago
    solver: AbstractLinearSolver
    switch: Switch | None  # for a solver that can take Noda's step
    deep: Bool[Array, ""]
    sighting: Bool[Array, ""]  # whether this trip only measures the start, to choose its height
    running: Bool[Array, ""]


class _Step(NamedTuple):
    """What a trip has decided."""

    local: Linearisation
    dt: Float[Array, ""]
    rtol: Float[Array, ""]
    residual: Float[Array, ""]
    wanted: Bool[Array, ""]


def track(system: System, start: Point, goal: Goal) -> Tracked:
    """Solve the system from the start point. Where it seeks λ, it chooses the start's height."""
    like, degree = system.gap, system.tensor.order - 1
    solver = choose(goal.linear_solver, system.tensor.tags())
    switch = Switch.start(like.dtype) if isinstance(solver, SparseLU) else None

    def trip(state: _State) -> _State:
        sighting = state.sighting
        if len(like) > _RESEED_DIM or isinstance(solver, Krylov):
            reseed = state.course.reseed & state.running & ~sighting
            state = when(reseed, lambda s: _reseed(system, s), state)
        now = state.tracked
        local = linearise(system, state.start, now.point, state.course.t, state.solver)
        found = local.evaluation
        misfit = jnp.where(sighting, jnp.inf, system.blocks.max(jnp.abs(found.misfit)))
        settled = goal.met_by_misfit(misfit, state.misfit) | goal.met_by_bracket(
            system, found.ratios
        )
        unsettled = now.unsettled & ~settled
        running = unsettled.any() & (now.newton_steps < goal.max_steps) & (now.stalls < _MAX_STALLS)

        sizes = jnp.stack([degree * jnp.abs(local.residual), found.start_share])
        residual, share = jnp.where(unsettled, sizes, 0).max(axis=1)
        factorised = jnp.array(isinstance(state.solver, SparseLU) and state.solver.is_complete())
        patient, may_reseed = state.deep | factorised, state.deep & ~factorised & system.seeks_value
        progress = Progress(residual, share, now.steps, now.newton_steps, patient, may_reseed)
        course, dt, rewind = state.course.steer(goal, progress)
        course, rewind = select(sighting, state.course, course), rewind | sighting
        first = _first_height(system, found.ratios)
        height = first.where(sighting & system.free, state.start.height)
        state = state._replace(start=Point(state.start.x, height), sighting=jnp.array(False))
        # Solve only as closely as Newton's method can use.
        size = jnp.maximum(residual, goal.aim)
        rtol = jnp.clip(goal.aim / _BEYOND_AIM / size, size, _WORST_ROW / jnp.maximum(size, 1))
        step = _Step(local, dt, rtol, residual, running & ~rewind)
        now = now._replace(
            point=state.start.where(sighting | (rewind & running & unsettled), now.point),
            ratios=found.ratios,
            unsettled=unsettled,
            steps=now.steps + (step.wanted & (course.t != state.course.t)).astype(jnp.int32),
        )
        state = state._replace(tracked=now, course=course, misfit=misfit, running=running)
        if switch is not None:
            return _either(system, goal, state, step)
        if len(like) > _RESEED_DIM:
            return when(step.wanted, lambda s: _newton(system, s, step), state)
        return _newton(system, state, step)  # an idle step is then cheaper than a branch

    zero = jnp.int32(0)
    state = _State(
        tracked=Tracked(start, start.height, system.free, zero, zero, zero),
        start=start,
        course=Course.whole(like.dtype, reseed=switch is None),
        misfit=jnp.full_like(like, jnp.inf),
        solver=solver,
        switch=switch,
        deep=jnp.array(False),
        sighting=system.seeks_value,
        running=jnp.array(True),
    )
    return lax.while_loop(lambda state: state.running, trip, state).tracked


def _reseed(system: System, state: _State) -> _State:
    """Measure the graph from its peaks. After the first time, also restart from a cone there."""
    now = state.tracked
    depth = distances_from_peaks(system, now.point.x)
    point = Point(cone(system, depth), now.point.height)
    point = point.where(now.unsettled & (now.newton_steps > 0), now.point)
    solver = state.solver.along(depth, system.blocks)
    return state._replace(
        tracked=now._replace(point=point), start=point, solver=solver, deep=is_deep(depth)
    )


def _newton(system: System, state: _State, step: _Step) -> _State:
    now = state.tracked
    point, solver, solved = euler_newton_step(
        system, now.point, step.local, step.dt, now.unsettled & step.wanted, state.solver, step.rtol
    )
    now = now._replace(
        point=point,
        newton_steps=now.newton_steps + step.wanted.astype(jnp.int32),
        stalls=jnp.where(solved & step.wanted, 0, now.stalls + (~solved).astype(jnp.int32)),
    )
    return state._replace(tracked=now, solver=solver)


def _either(system: System, goal: Goal, state: _State, step: _Step) -> _State:
    """Noda's step or Newton's, as the switch has it. On the path it is always Newton's."""
    now, solver = state.tracked, cast(SparseLU, state.solver)
    whole = step.wanted & (state.course.t == END) & (now.steps == 0)
    switch, back = cast(Switch, state.switch).judge(step.residual, solver)
    switch, back = select(whole, switch, cast(Switch, state.switch)), whole & back
    by_noda = whole & ~back & switch.noda
    by_newton = step.wanted & ~back & ~by_noda

    def noda(state: _State) -> _State:
        moving = now.unsettled & by_noda
        point, planned, outcome = noda_step(system, now.point, step.local, moving, solver, goal.aim)
        taken = outcome != int(Outcome.DECLINED)
        return state._replace(
            tracked=now._replace(
                point=point, newton_steps=now.newton_steps + taken.astype(jnp.int32)
            ),
            start=point,
            course=state.course._replace(reseed=~taken & (now.newton_steps == 0)),
            misfit=jnp.where(taken, state.misfit, jnp.inf),
            solver=planned,
            switch=switch.after(outcome, planned),
        )

    point = state.start.where(back & now.unsettled, now.point)
    state = state._replace(tracked=now._replace(point=point), switch=switch)
    state = when(by_noda, noda, state)
    return when(by_newton, lambda s: _newton(system, s, step._replace(wanted=by_newton)), state)


def _first_height(system: System, found: Wide) -> Wide:
    """λ₀ - max d: the ratio at a node with the greatest diagonal entry, which is never negative."""
    n = len(system.gap)
    node = system.blocks.min(jnp.where(system.gap == 0, node_numbers(n), n))
    return Wide(found.mantissa[node], found.exponent[node])
