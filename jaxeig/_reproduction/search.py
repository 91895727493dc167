"""The secant method for the root of h = log ρ as a function of log r.

ρ is the dominant eigenvalue of the splitting at r, and each step finds it by one warm-started
solve. That solve's bracket gives a bracket for r once there is an *anchor*: an r above the root at
which h is proved negative. So the first solve is placed above the guess, and stops as soon as it
shows that h is negative there. If h levels off without becoming negative, the transitions are
unstable.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._eigen import (
    AcceleratedPower,
    Answer,
    Checked,
    Counts,
    Goal,
    Homotopy,
    Problem,
    Stopping,
    check_values,
    partition,
    solve_problem,
)
from .._numerics.graph import Blocks
from .._numerics.types import Count, Flag, Scalar, Vector
from .._numerics.wide import Wide, power_of_two, safe_minimum
from .._reporting.results import RESULTS
from .._runtime.control import anywhere, select, unless_finished
from .._runtime.reductions import maxima
from .._runtime.stages import stage, while_running
from .._tensors.small import is_large_function
from .._tensors.solvable import Inspection
from .anchor import enclose
from .guess import first_guess
from .splitting import ENTRY_ROUNDINGS, Rates, Splitting

Sample = Float[Array, "2"]  # a value of r, and h at that value


@dataclasses.dataclass(frozen=True)
class _Tuning:
    """The constants of the search. A *width* is the uncertainty of h, `_LogRadius.width`."""

    max_solves: int = 60
    """The limit on the number of solves, after which the result is `precision_exhausted`."""
    first_offset: float = math.log(2)
    """The distance in log r from the guess up to the first solve. It is short enough that the
    chord to that anchor is close to the slope at the root."""
    proved_share: float = 1 / 4
    """The first solve stops once it has proved this share of the expected decrease in h."""
    step_limit: float = 1.5
    """After k solves, a step in log r is limited to this times 2**min(k, 10)."""
    solves_before_long_steps: int = 5
    """If this many solves have found no anchor, each further step has the greatest length."""
    significant_widths: int = 100
    """A value of h gives an accurate chord if it is at least this many widths from 0."""
    width_growth: int = 10
    """A new anchor is placed so that its h is significant even with this many times the width."""
    anchor_improvement: int = 16
    """A new anchor is worth another solve if it can be this many times nearer to the root."""
    zero_tolerances: int = 5
    """h counts as zero within this many times the solver's tolerance on the rows."""
    noise_widths: int = 2
    """A difference between two values of h is treated as noise within this many widths."""
    flat_slope: float = 1e-3
    """Only a flatter slope is evidence of unstable transitions. With a steeper one, a root beyond
    the range of floats is assumed to exist."""


_TUNING = _Tuning()


class Root(NamedTuple):
    """The reproduction number, with its bracket."""

    value: Scalar
    lower: Scalar
    upper: Scalar
    answer: Answer  # from the last solve of the splitting, but with the counts of all the solves
    result: RESULTS


class _State(NamedTuple):
    root: Root  # its value is the best guess so far, or 0 if no gain lies on a cycle
    # The distance in log r from that guess up to the next solve. It is positive if that solve is
    # meant to find an anchor, and otherwise 0.
    offset: Scalar
    x: Vector  # the start vector of the next solve
    anchor: Sample  # the anchor with an upper bound on h, which is 0 if there is no anchor yet
    farthest: Sample | None  # for a user's function, the anchor with the least h so far
    below: Sample  # the last sample at which h was clearly positive. Its h is 0 if there is none
    slope: Scalar  # an estimate of minus the slope of h near the guess
    solves: Count
    running: Flag

    def trial(self) -> Scalar:
        """The r of the next solve. Without gain on a cycle, every r gives the same ρ."""
        value = self.root.value
        return jnp.where(value > 0, _clip_to_range(value * jnp.exp(self.offset)), 1)


class _LogRadius(NamedTuple):
    """The estimate of h from one solve, between its lower and upper bounds."""

    low: Scalar
    estimate: Scalar
    high: Scalar
    width: Scalar  # the uncertainty of h near the root
    is_zero: Flag  # whether h is zero, as nearly as a solve can tell
    stopped_early: Flag  # whether an upper bound sufficed, so only `high` is tight


def find_root(rates: Rates, solver: Homotopy | AcceleratedPower, initial: Vector | None) -> Root:
    """Validate the rates, and search for r. A failure is reported in the result, not raised."""
    stopping = solver._stopping(rates.outflow.dtype)
    parts = [check_values(rates.gain, initial), *map(check_values, rates.parts()[1:])]
    structure, inspection, result = _check(rates, parts)
    blocks = inspection.blocks if is_large_function(structure) else partition(structure, inspection)
    problems = [part.problem for part in parts]

    def step(state: _State, rates: Rates, sums: list[Vector], blocks: Blocks) -> _State:
        problem, negligible, needs_vector = _next_problem(rates, sums, blocks, state)
        answer = solve_problem(problem, solver, Goal(needs_vector, negligible=negligible))
        following = _advance(entry_error, state, answer, problem.valid, negligible, stopping)
        return unless_finished(state.running, following, state)

    first, entry_error = _start(rates, problems, blocks, result, solver)
    last = while_running(step, first, rates, [part.row_sums for part in problems], blocks)
    return last.root if last.farthest is None else _widened(last, rates)


@stage
def _widened(state: _State, rates: Rates) -> Root:
    """Allow for the worst case of the rounding in a user's function, which the solves leave out."""
    root, (anchor, h) = state.root, cast(Sample, state.farthest)
    share, absolute = rates.at(state.trial()).rounding().beyond_typical()
    error = share + absolute  # since ρ is near 1
    lower = enclose(anchor, h + error, root.lower, -error, error)[0].lower
    upper = enclose(anchor, h + error, root.upper, -error, error)[0].upper
    unchanged = (error == 0) | (root.upper == 0)
    lower, upper = jnp.nan_to_num(lower), jnp.where(jnp.isnan(upper), jnp.inf, upper)
    return select(unchanged, root, root._replace(lower=lower, upper=upper))


@stage
def _check(rates: Rates, parts: list[Checked]) -> tuple[Splitting, Inspection, RESULTS]:
    """Return a tensor with the pattern of every splitting, its inspection, and the input's status.

    If the input has several faults, the one that is assigned last below is reported.
    """
    problems, inspections, results = zip(*parts, strict=True)
    infinite, no_outflow, negative = maxima(
        ~jnp.isfinite(rates.outflow), ~(rates.outflow > 0), problems[0].diagonal < 0
    )
    result = RESULTS.where(no_outflow, RESULTS.unstable_transitions, RESULTS.successful)
    result = RESULTS.where(infinite, RESULTS.nonfinite_entry, result)
    for part_result in results[::-1]:
        result = RESULTS.where(part_result == RESULTS.successful, result, part_result)
    negative |= results[0] == RESULTS.negative_entry
    result = RESULTS.where(negative, RESULTS.negative_gain, result)
    ones = jnp.ones_like(rates.outflow)
    structure = rates._replace(outflow=ones).at(ones[0])
    inspection = structure.combine(list(inspections))
    may_split = inspection.may_split & (result == RESULTS.successful)
    return structure, inspection._replace(may_split=may_split), result


@functools.partial(stage, long_running=True)
def _start(
    rates: Rates,
    parts: list[Problem],
    blocks: Blocks,
    result: RESULTS,
    solver: Homotopy | AcceleratedPower,
) -> tuple[_State, Scalar]:
    """The first state, and the relative error of the splitting's entries."""
    gain, outflow, valid = parts[0], rates.divisors(), result == RESULTS.successful
    ones = Wide.of(jnp.ones_like(outflow))
    # Only the gain within a block lies on a cycle. If there is none, r is 0.
    gain_sums = gain.diagonal + lax.cond(
        anywhere(~blocks.is_single()),
        lambda: gain.tensor.wide_coupling(ones, blocks).to_float(),
        lambda: gain.row_sums,
    )
    fallback, has_cycle = maxima(gain_sums / outflow, gain_sums > 0)
    guess = first_guess(parts, outflow, blocks, solver._stopping(outflow.dtype), valid & has_cycle)
    value = jnp.where(
        has_cycle, _clip_to_range(jnp.where(guess.value > 0, guess.value, fallback)), 0
    )

    zero, counts = jnp.zeros_like(value), Counts.of(sweeps=guess.sweeps)
    empty = ones.mantissa < 0  # the core of a placeholder answer, which the first solve replaces
    blank = Answer(zero, ones, ones.mantissa, empty, jnp.array(True), zero, zero, result, counts)
    blank = blank._replace(**dict.fromkeys(solver._optional_fields(gain.tensor), outflow))
    no_sample = jnp.array([1, 0], zero.dtype)
    root = Root(value, zero, zero + jnp.inf, blank, result)
    state = _State(
        root=root,
        offset=zero + _TUNING.first_offset,
        x=guess.x,
        anchor=no_sample,
        farthest=no_sample if any(part.tensor.tags().opaque for part in parts) else None,
        below=no_sample,
        slope=guess.slope,
        solves=jnp.int32(0),
        running=valid,
    )
    roundings = ENTRY_ROUNDINGS + sum(
        (part.rounding.diagonal / outflow).max() for part in parts[1:]
    )
    return state, zero + roundings * float(jnp.finfo(zero.dtype).eps)


def _clip_to_range(value: Scalar) -> Scalar:
    info = jnp.finfo(value.dtype)
    return value.clip(2 * info.tiny, info.max / 2)


@stage
def _next_problem(
    rates: Rates, row_sums: list[Vector], blocks: Blocks, state: _State
) -> tuple[Problem, Scalar, Flag]:
    """Pose the next solve.

    Returns the problem, the eigenvalue below which an upper bound is enough, and whether the whole
    eigenvector is needed.
    """
    tensor = rates.at(state.trial())
    sums = tensor.scaled_sum(row_sums)
    problem = Problem.of(tensor, tensor.diagonal(), sums, state.running, state.x, blocks)
    # A member of a batch that has finished is left idle.
    problem = problem._replace(valid=state.running & (problem.diagonal_size < jnp.inf))
    first_threshold = 1 - _TUNING.proved_share * _TUNING.first_offset * state.slope
    # Later solves stop early only where the splitting's diagonal may have underflowed.
    negligible = jnp.where(state.solves == 0, first_threshold, safe_minimum(sums.dtype))
    return problem, negligible, state.offset == 0


def _log_radius(
    answer: Answer, finite: Array, error: Scalar, negligible: Scalar, stopping: Stopping
) -> _LogRadius:
    """Turn a solve's bracket for ρ into one for h, widened by the `error` of the entries.

    If the splitting's diagonal was not `finite`, the solve did not run and the bounds are infinite.
    """
    radii = jnp.stack([answer.lower, answer.value, answer.upper]).clip(0)
    low, estimate, high = jnp.log(radii)
    stopped_early = finite & (answer.upper < negligible)
    high = jnp.maximum(high, math.log(safe_minimum(radii.dtype)))
    low, high = jnp.where(finite, low - error, -jnp.inf), jnp.where(finite, high + error, jnp.inf)
    tolerance = _TUNING.zero_tolerances * stopping.spread
    is_zero = ~stopped_early & ((jnp.abs(estimate) <= tolerance) | ((low <= 0) & (high >= 0)))
    width = jnp.where(stopped_early, error, high - low) + tolerance
    return _LogRadius(
        low, jnp.where(stopped_early, high, estimate), high, width, is_zero, stopped_early
    )


@stage
def _advance(
    error: Scalar,
    state: _State,
    answer: Answer,
    finite: Array,
    negligible: Scalar,
    stopping: Stopping,
) -> _State:
    """Narrow the bracket by the solve's answer, and choose the next solve."""
    root, trial, solves = state.root, state.trial(), state.solves + 1
    h, no_cycle = _log_radius(answer, finite, error, negligible, stopping), root.value == 0
    bracket, chord, distance = enclose(state.anchor[0], state.anchor[1], trial, h.low, h.high)
    lower = jnp.where(no_cycle, 0, jnp.fmax(root.lower, bracket.lower))
    upper = jnp.where(no_cycle, 0, jnp.fmin(root.upper, bracket.upper))

    # By convexity, h is clearly negative at `anchor_offset` above the root. An anchor there would
    # give a steeper chord than one that is much farther away, and so a tighter bracket. The search
    # ends at the root if the bracket is tight, or if no such anchor would improve it.
    widths = _TUNING.width_growth * _TUNING.significant_widths
    anchor_offset = jnp.where(chord > 0, widths * h.width / chord, _TUNING.first_offset)
    improvable = ~(chord > 0) | (_TUNING.anchor_improvement * anchor_offset < distance)
    too_wide = upper - lower > stopping.rtol**0.5 * lower
    tight = ~too_wide & ((upper - lower) * state.slope <= stopping.rtol * lower)
    at_root = (state.offset == 0) & h.is_zero
    finished = no_cycle | (at_root & (tight | ~improvable))

    # A solve with h < 0 becomes the anchor. If it was placed above the guess for that purpose, the
    # search returns to the guess. Otherwise the next guess is a secant step of limited length.
    significant = jnp.abs(h.estimate) > _TUNING.significant_widths * h.width
    unanchored = state.anchor[1] == 0
    is_anchor = ~h.is_zero & (h.high < 0) & (significant | unanchored)
    keeps_guess = no_cycle | ((state.offset > 0) & is_anchor)
    slope = jnp.where(h.is_zero | keeps_guess, state.slope, _secant(state, trial, h, significant))
    max_step = _TUNING.step_limit * power_of_two(jnp.minimum(solves, 10), trial.dtype)
    long_step = unanchored & ~h.is_zero & ~is_anchor & (solves >= _TUNING.solves_before_long_steps)
    step = jnp.where(long_step, max_step, h.estimate / slope)
    next_guess = _clip_to_range(
        jnp.clip(trial * jnp.exp(step.clip(-max_step, max_step)), lower, upper)
    )

    # Without gain on a cycle, ρ is that of the transitions alone, and must be below 1.
    unstable = _levels_off(state, h, slope) & unanchored
    unstable = jnp.where(no_cycle, ~(h.high < 0), unstable)
    result = RESULTS.where(h.stopped_early, RESULTS.successful, answer.result)
    unstable &= result == RESULTS.successful
    result = RESULTS.where(unstable, RESULTS.unstable_transitions, result)
    exhausted = ~unstable & jnp.where(finished, too_wide, solves >= _TUNING.max_solves)
    result = RESULTS.where(exhausted | ~finite, RESULTS.precision_exhausted, result)

    # In the next start vector, zeros become 1, and tiny components are raised into range.
    x = answer.x.relative_to_max().clip(safe_minimum(trial.dtype))
    answer = answer._replace(counts=root.answer.counts.plus(answer.counts))
    sample, farthest = jnp.stack([trial, h.high]), state.farthest
    return _State(
        root=Root(jnp.where(keeps_guess, root.value, next_guess), lower, upper, answer, result),
        offset=jnp.where(at_root, anchor_offset, 0),
        x=jnp.where(keeps_guess, state.x, jnp.where(answer.x.mantissa > 0, x, 1)),
        anchor=jnp.where(is_anchor, sample, state.anchor),
        farthest=None if farthest is None else jnp.where(h.high < farthest[1], sample, farthest),
        below=jnp.where(~h.is_zero & (h.low > 0), jnp.stack([trial, h.estimate]), state.below),
        slope=slope,
        solves=solves,
        running=~finished & (result == RESULTS.successful),
    )


def _levels_off(state: _State, h: _LogRadius, slope: Scalar) -> Flag:
    """Whether h seems never to become negative.

    Either h is positive and so flat that the secant step would leave the range of floats, or h is
    still zero at a point that was placed above a root in order to find an anchor.
    """
    trial = state.trial()
    info = jnp.finfo(trial.dtype)
    out_of_range = h.low > jnp.where(trial < info.max / 2, 2 * info.maxexp * slope, 0)
    flat = (state.below[1] > 0) & (slope < _TUNING.flat_slope) & out_of_range
    return flat | (h.is_zero & (state.offset > 0) & (state.solves > 0))


def _secant(state: _State, value: Scalar, h: _LogRadius, significant: Array) -> Scalar:
    """Minus the slope of the chord to an earlier sample, on the same side of the root if possible.

    h is convex, so a secant step from two samples on one side lands below the root. From two
    samples below the root, the steps converge monotonically, even if h is flat above it. Close to
    the root the anchor is too far away to give the slope, so the sample below is preferred there.
    """
    has_below, has_above = state.below[1] > 0, state.anchor[1] < 0
    other_value, other_h = jnp.where(
        has_below & ((h.estimate > 0) | ~significant | ~has_above), state.below, state.anchor
    )
    # A difference that is lost in the noise still gives an upper bound on the slope.
    difference, noise = jnp.abs(other_h - h.estimate), _TUNING.noise_widths * h.width
    slope = jnp.maximum(difference, noise) / jnp.abs(jnp.log(value / other_value))
    slope = jnp.minimum(slope, jnp.where(difference > noise, 1, state.slope))
    return jnp.where(has_below | has_above, slope, state.slope)
