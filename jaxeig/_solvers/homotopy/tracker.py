"""The predictor-corrector loop, as in Algorithm 1 of Cui and Zhang.

Each iteration evaluates H and its Jacobian, controls the step, and then predicts and corrects with
one linear solve. Until the corrector has converged the step dt is 0, and the solve only corrects.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._linear.choice import choose
from ..._numerics.types import Flag, Mask
from ..._numerics.wide import Wide
from ..._reporting.results import RESULTS
from ..._runtime.control import loop
from ..._runtime.reductions import maxima
from ..answer import Counts
from ..base import Problem
from ..bracket import Ratios
from .criteria import Settings, finished_blocks
from .equations import END, Point, System
from .newton import Linearisation, Position, euler_predictor, linearise, newton_corrector, take_step
from .parameters import PARAMETERS
from .shortcuts import Shortcuts
from .start import Estimate
from .step_control import Progress, StepControl


class _Status(NamedTuple):
    """What the last evaluation of H has shown."""

    ratios: Ratios
    unfinished: Mask  # the nodes of the blocks that need further iterations
    any_unfinished: Flag


class _State(NamedTuple):
    position: Position
    control: StepControl
    shortcuts: Shortcuts
    status: _Status
    running: Flag


def track(problem: Problem, system: System, estimate: Estimate, settings: Settings) -> Estimate:
    """Solve the system by tracking a path that starts at the estimate."""
    start, zero = Point(estimate.x, _initial_shifted_value(system, estimate.ratios)), jnp.int32(0)
    solver, yes = choose(settings.linear_solver, system.tensor.tags()), jnp.array(True)
    position, status = (
        Position(start, start, solver, zero, zero),
        _Status(estimate.ratios, system.free, yes),
    )
    state = _State(position, StepControl.whole_step(), Shortcuts.of(position), status, yes)
    position, control, _, status, _ = loop(_iterate, state, problem, system, settings)

    failure = RESULTS.where(
        position.stalls > 0, RESULTS.linear_solve_stalled, RESULTS.max_steps_reached
    )
    result = RESULTS.where(status.any_unfinished, failure, RESULTS.successful)
    # A whole step that took any Newton steps counts as one step along the path.
    steps = jnp.maximum(control.steps, jnp.minimum(position.newton_steps, 1))
    counts = estimate.counts.plus(Counts.of(steps, position.newton_steps))
    return Estimate(position.point.x, status.ratios, result, counts)


def _iterate(state: _State, problem: Problem, system: System, settings: Settings) -> _State:
    position, control, shortcuts, status, _ = state
    shortcuts, position, control = shortcuts.reseed(system, position, control, status.unfinished)

    # Evaluate H and its Jacobian, and see which blocks are solved.
    linearisation = linearise(system, position, control.t)
    status, progress = _measure(problem, system, settings, position, control, linearisation, status)
    nodes, has_steps_left = status.unfinished, position.newton_steps < settings.stopping.max_steps
    running = status.any_unfinished & has_steps_left & (position.stalls < PARAMETERS.max_stalls)

    # Control the step.
    aided = shortcuts.are_available(position)
    control, dt, restart = control.decide(progress, settings.whole_steps, aided, running)
    position, moving = position.back_to_start(nodes & restart), running & ~restart
    allowed, spread = moving & control.is_whole_step(), settings.stopping.spread
    shortcuts, position, moved = shortcuts.step(
        system, position, linearisation, progress.residual, nodes, allowed, spread
    )

    # Predict and correct.
    rhs = euler_predictor(linearisation, dt) + newton_corrector(linearisation)
    position = take_step(system, position, linearisation, rhs, progress, nodes, moving & ~moved)
    return _State(position, control, shortcuts, status, running)


def _initial_shifted_value(system: System, ratios: Ratios) -> Wide:
    """λ₀ - max d, taken as the greatest ratio among a block's nodes with d = max d.

    If λ is given, it is 0 at the free nodes.
    """
    shifted_value = system.blocks.max(jnp.where(system.gap == 0, ratios.value, 0))
    shifted_value = jnp.maximum(shifted_value, jnp.finfo(shifted_value.dtype).tiny)
    return Wide.of(jnp.where(system.free & ~system.value_unknown, 0, shifted_value))


def _measure(
    problem: Problem,
    system: System,
    settings: Settings,
    position: Position,
    control: StepControl,
    linearisation: Linearisation,
    last: _Status,
) -> tuple[_Status, Progress]:
    """Find the blocks that need further iterations, and how far those are from the path."""
    tensor, evaluation, residual = (
        system.tensor,
        linearisation.evaluation,
        jnp.abs(linearisation.residual),
    )
    x, rounding, info = position.point.x, problem.rounding, jnp.finfo(residual.dtype)
    ratios = Ratios.of(tensor, x, evaluation.ratios, system.blocks, system.free, rounding)
    # A ratio outside the range of floats cannot be compared with the others. Its row counts as
    # solved only if τ = 1 and its residual in H is within the tolerance.
    in_range = (ratios.value >= info.tiny) & (ratios.value < info.max)
    unverified = system.free & ~in_range & ~((control.t == END) & (residual <= problem.tolerance))
    unfinished = last.unfinished & ~finished_blocks(problem, system, settings, ratios, unverified)
    measures = (tensor.order - 1) * residual, evaluation.start_share, problem.tolerance
    *progress, any_unfinished = maxima(*measures, unfinished, where=unfinished)
    return _Status(ratios, unfinished, any_unfinished), Progress(*progress)
