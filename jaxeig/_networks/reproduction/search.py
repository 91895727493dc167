"""Newton's method on h = log ρ as a function of log r, with one warm-started solve a step.

The solves' own brackets enclose the root. One step is aimed a little high, to be their anchor.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._blocks import partition
from ..._checks import pose
from ..._derivatives.implicit import Options, implicit_pair
from ..._numerics.batches import unless
from ..._numerics.control import select, when
from ..._numerics.graph import Blocks
from ..._numerics.programs import is_concrete, stage, while_running
from ..._numerics.wide import Wide, safe_minimum
from ..._solution import RESULTS, Answer, Counts
from ..._solvers.base import Problem, by_precision
from ..._solvers.homotopy import Homotopy
from ..._tensors.base import Vector
from ..._tensors.solvable import Solvable, ratios
from .anchor import Anchor
from .splitting import OWN_ROUNDINGS, Scalar, Splitting
from .sweeps import sweep

_MAX_SOLVES = 60
_FIRST_REACH = 3.0  # the longest first step in log r. It doubles whenever a step needs all of it
_SUSPICIOUS = 5  # solves without an anchor, after which the transitions are tried on their own
_LEAST_ROOM = 0.05  # of a row, taken to be left for the gain where the transitions fill it
_SHORT_OF = 0.9  # of the share at which some row would reach 1, so that the start may be an anchor
_SEPARATE = 100  # in widths of its bracket, how far below 0 an anchor's h has to be
_WIDER = 10  # the next bracket may be this many times as wide as the last
_FLATTEST = 16  # the anchor's chord may be this many times flatter than the slope at the root


class Root(NamedTuple):
    value: Scalar
    lower: Scalar
    upper: Scalar
    answer: Answer  # of the splitting there, with the counts of all the solves
    result: RESULTS


class _State(NamedTuple):
    root: Root  # whose value is the next to try
    guess: Vector
    anchor: Anchor
    last: tuple[Scalar, Scalar]  # r and h at the last step
    slope: Scalar  # minus that of h there
    reach: Scalar
    probing: Bool[Array, ""]  # whether the next solve is of the transitions alone
    stable: Bool[Array, ""]  # whether they are known to be
    known: Bool[Array, ""]  # whether r is, so that the next solve is the last
    solves: Int[Array, ""]
    running: Bool[Array, ""]


class _Reading(NamedTuple):
    """Of h, from one solve."""

    low: Scalar
    middle: Scalar
    high: Scalar
    margin: Scalar  # how far below 0 to aim an anchor, so that it will count as one
    settled: Bool[Array, ""]  # whether it is zero, as nearly as a solve can tell
    faint: Bool[Array, ""]  # whether ρ is too small to measure, so that only `high` is known


def find_root(splitting: Splitting, solver: Homotopy, initial: Vector | None) -> Root:
    splitting = splitting.arranged()
    gain = pose(splitting.gain, initial)
    transitions = splitting.transitions and pose(splitting.transitions, None)
    whole = _whole(splitting)
    blocks = partition(whole, pose(whole, None)[0].inspection)
    state, error, promising = _start(splitting, blocks, gain, transitions)
    solver._check_method(whole)
    if transitions is not None and (not is_concrete(promising) or promising):
        state = _open(state, gain[0], transitions[0], blocks, solver, promising)

    def step(state: _State) -> _State:
        tensor, guess, known = _next_tensor(splitting, state)
        problem = pose(tensor, guess)[0]
        inspection = problem.inspection._replace(blocks=blocks, blocks_known=known, apart=None)
        answer = solver._solve(problem._replace(inspection=inspection))
        state, reading, idle = _take_in(solver, state, problem.valid, answer, error)
        slope = unless(idle, state.slope, _slope, splitting, solver, state.root.value, answer)
        return _step(state, reading, slope, idle)

    return while_running(step, state).root


@stage
def _whole(splitting: Splitting) -> Solvable:
    ones = jnp.ones_like(splitting.outflow)
    return splitting._replace(outflow=ones).at(ones[0])


@stage
def _start(
    splitting: Splitting,
    blocks: Blocks,
    gain: tuple[Problem, RESULTS],
    transitions: tuple[Problem, RESULTS] | None,
) -> tuple[_State, Scalar, Bool[Array, ""]]:
    """Also the relative error of the splitting's entries, and whether to try sweeps first."""
    (problem, result), outflow = gain, splitting.divisors()
    ones, eps = jnp.ones_like(outflow), float(jnp.finfo(outflow.dtype).eps)
    negative = (result == RESULTS.negative_entry) | (problem.diagonal < 0).any()
    passed, error = 0 * ones, eps * OWN_ROUNDINGS * ones[0]
    validity = RESULTS.where(
        (splitting.outflow > 0).all(), RESULTS.successful, RESULTS.unstable_transitions
    )
    validity = RESULTS.where(
        jnp.isfinite(splitting.outflow).all(), validity, RESULTS.nonfinite_entry
    )
    if transitions is not None:
        validity = RESULTS.where(transitions[0].valid, validity, transitions[1])
        passed = _sums_within(transitions[0], blocks) / outflow
        error += eps * (transitions[0].rounding.diagonal / outflow).max()
    validity = RESULTS.where(
        negative, RESULTS.negative_gain, RESULTS.where(problem.valid, validity, result)
    )

    gained = _sums_within(problem, blocks) + problem.diagonal
    value = (gained / outflow / jnp.maximum(1 - passed, _LEAST_ROOM)).max() / _SHORT_OF
    value = jnp.where((gained > 0).any(), _in_range(value), 0)
    zero, none, no = 0 * ones[0], jnp.int32(0), jnp.array(False)
    x = Wide(0 * ones, jnp.zeros(len(ones), jnp.int32))
    blank = Answer(zero, x, ones, ones < 0, ~no, zero, zero, validity, Counts(none, none, none))
    state = _State(
        root=Root(value, zero, jnp.where(value == 0, zero, jnp.inf), blank, validity),
        guess=ones if problem.initial is None else problem.initial,
        anchor=Anchor(ones[0], zero),
        last=(value, zero),
        slope=ones[0],
        reach=zero + _FIRST_REACH,
        probing=value == 0,  # no gain comes back to its source
        stable=no,
        known=value == 0,
        solves=none,
        running=validity == RESULTS.successful,
    )
    return state, error, state.running & ~state.known


def _sums_within(part: Problem, blocks: Blocks) -> Vector:
    """Each row's sum, without its diagonal and the entries that join different blocks."""
    sums = part.inspection.row_sums

    def measured(sums: Vector) -> Vector:
        return ratios(part.tensor, Wide.of(jnp.ones_like(sums)), blocks).to_float()

    return when(~(blocks.is_single() & jnp.isfinite(sums).all()), measured, sums)


@functools.partial(stage, busy=True)
def _open(
    state: _State,
    gain: Problem,
    transitions: Problem,
    blocks: Blocks,
    solver: Homotopy,
    needed: Array,
) -> _State:
    value, bracket, answer, known, finished = sweep(gain, transitions, blocks, solver, needed)
    root = select(known, Root(value, *bracket, answer, answer.result), state.root)
    return state._replace(
        root=root._replace(answer=root.answer._replace(counts=answer.counts)),
        guess=jnp.where(known, answer.x.to_float(), state.guess),
        known=state.known | known,
        running=state.running & ~finished,
    )


def _in_range(value: Scalar) -> Scalar:
    info = jnp.finfo(value.dtype)
    return value.clip(2 * info.tiny, info.max / 2)


@stage
def _next_tensor(splitting: Splitting, state: _State) -> tuple[Solvable, Vector, Bool[Array, ""]]:
    """With a guess, and whether it has the whole's blocks. An invalid guess idles the solver."""
    guess = jnp.where(state.running, jnp.where(state.probing, 1, state.guess), -1)
    tensor = splitting.at(jnp.where(state.probing, 0, state.root.value))
    return tensor, guess, ~(state.probing & state.running)


def _read(answer: Answer, finite: Array, error: Scalar, near: float) -> _Reading:
    radii = jnp.stack([answer.lower, answer.value, answer.upper]).clip(0)
    unknown = jnp.array([0, jnp.nan, jnp.inf], radii.dtype)
    low, middle, high = jnp.log(jnp.where(finite, radii, unknown))
    least = math.log(safe_minimum(radii.dtype))  # the splitting's diagonal may have underflowed
    faint, low, high = high < least, low - error, jnp.maximum(high, least) + error
    settled = (jnp.abs(middle) <= near) | ((low <= 0) & (high >= 0))
    width = jnp.where(faint, 0, high - low) + jnp.where(settled, jnp.abs(middle), 0)
    margin = _SEPARATE * (_WIDER * width + 2 * near)
    return _Reading(low, jnp.where(faint, high, middle), high, margin, settled, faint)


@stage
def _take_in(
    solver: Homotopy,
    state: _State,
    finite: Array,
    answer: Answer,
    error: Scalar,
) -> tuple[_State, _Reading, Bool[Array, ""]]:
    """Narrow the bracket, and say whether no Newton step is to follow."""
    root, dtype = state.root, error.dtype
    near = by_precision(solver.rtol and solver.rtol / 10, dtype, double=1e-12, single=1e-5)
    reading = _read(answer, finite, error, near)
    low, high = reading.low, reading.high

    bracket, chord = state.anchor.enclose(root.value, low, high)
    lower, upper = jnp.fmax(root.lower, bracket.lower), jnp.fmin(root.upper, bracket.upper)
    tight = (_FLATTEST * chord >= state.slope) & (upper <= lower * (1 + solver._rtol(dtype) ** 0.5))
    closed = state.known | (~state.probing & reading.settled & tight)

    stable, solves = state.stable | (high < 0), state.solves + 1
    result = RESULTS.where(reading.faint, RESULTS.successful, answer.result)
    result = RESULTS.where(closed | (solves < _MAX_SOLVES), result, RESULTS.precision_exhausted)
    refuted = state.probing & ~stable & ((low >= 0) | (answer.result == RESULTS.successful))
    result = RESULTS.where(refuted, RESULTS.unstable_transitions, result)
    result = RESULTS.where(finite | ~state.running, result, RESULTS.precision_exhausted)
    counts = jax.tree.map(jnp.add, root.answer.counts, answer.counts)
    value = jnp.where(
        closed,
        jnp.clip(root.value * jnp.exp(reading.middle / state.slope), lower, upper),
        root.value,
    )
    measured = Root(value, lower, upper, answer, result)
    unmoved = root._replace(answer=answer, result=result)
    root = select(state.probing | state.known, unmoved, measured)
    separate = ~state.probing & (high < -_SEPARATE * (high - low + near))
    following = state._replace(
        root=root._replace(answer=root.answer._replace(counts=counts)),
        guess=jnp.where(state.probing, state.guess, answer.x.below_peak()),
        anchor=select(separate, Anchor(state.root.value, high), state.anchor),
        stable=stable,
        solves=solves,
        running=state.running & ~closed & (result == RESULTS.successful),
    )
    return following, reading, state.probing | ~following.running


@stage
def _slope(
    splitting: Splitting, solver: Homotopy, value: Scalar, answer: Answer, needed: Array
) -> Scalar:
    """The gain's share of the flux, from one adjoint solve."""
    answer, options = (
        answer._replace(core=answer.core & needed),
        Options(solver.linear_solver, False),
    )

    def radius(growth: Scalar) -> Scalar:
        tensor = splitting.at(value, growth)
        return implicit_pair(tensor, answer, options=options, vector=False).value

    one = jnp.ones_like(value)
    if splitting.transitions is None:
        return one
    slope = -jax.jvp(radius, (one,), (one,))[1] / answer.value
    return jnp.nan_to_num(slope, nan=1).clip(jnp.finfo(slope.dtype).tiny, 1)


@stage
def _step(state: _State, reading: _Reading, slope: Scalar, idle: Array) -> _State:
    root, step = state.root, reading.middle / slope
    # Halley's correction, with the curvature of the cubic through this point and the last.
    back = jnp.log(state.last[0] / root.value)
    near = jnp.abs(step) < jnp.abs(back)
    back = jnp.where(near, back, 1)
    curvature = (6 * (state.last[1] - reading.middle) / back + 2 * state.slope + 4 * slope) / back
    step *= jnp.where(near, (1 + curvature.clip(0) * step / (2 * slope)).clip(1 / 2, 2), 1)
    # Newton's error is about half its step's square. A settled point needs a nearer anchor.
    beyond = jnp.minimum(step**2, jnp.abs(step)) / 2 + reading.margin / slope
    step += jnp.where((state.anchor.depth == 0) | reading.settled, beyond, 0)
    value = root.value * jnp.exp(step.clip(-state.reach, state.reach))
    far = jnp.abs(step) > state.reach
    moved = state._replace(
        root=root._replace(value=_in_range(jnp.maximum(value, root.lower))),
        last=(root.value, reading.middle),
        slope=slope,
        reach=jnp.where(far, 2 * state.reach, state.reach),
        probing=~state.stable & ((state.solves >= _SUSPICIOUS) | (step > _FIRST_REACH**3)),
    )
    return select(idle, state._replace(probing=jnp.array(False)), moved)
