"""The sweeps that open the search, and settle a well-mixed pair of tensors.

They are the splitting's power sweeps on its largest block, with r taken afresh each time so that
the rows' sum balances. Once they have converged, a few more at a greater r find an anchor, and a
few on the other nodes show that no other block has a greater root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._bracket import Bracket, plain_bracket
from ..._numerics.control import select
from ..._numerics.graph import Blocks, Mask
from ..._numerics.sweeps import (
    BRISK,
    PATIENT,
    Model,
    Start,
    plain_ratios,
    power_step,
    run_sweeps,
    typical_noise,
)
from ..._numerics.wide import Wide, safe_minimum
from ..._solution import RESULTS, Answer, Counts
from ..._solvers.base import Problem
from ..._solvers.homotopy import Homotopy
from ..._tensors.base import Vector
from ..._tensors.solvable import Rounding
from .anchor import Anchor
from .splitting import OWN_ROUNDINGS, Scalar

_LEAST_COUPLING = 1 / 16  # of a row. The sweeps weigh the whole row, so with less x loses digits
_ABOVE = 2  # the anchor's r over the root: near enough for its chord to be almost the slope
_ANCHOR_SWEEPS = 6  # the fall of the gain has to reach every row, and goes one link a sweep
_REST_SWEEPS = 6  # enough to balance a short cycle or chain of states
_LEAST_RATIO = 1 / 16  # that a sweep of the rest follows, so that an empty row's x stays positive


class Opening(NamedTuple):
    value: Scalar
    bracket: Bracket  # of r
    answer: Answer  # of the splitting there
    known: Bool[Array, ""]  # whether the value and the bracket hold
    finished: Bool[Array, ""]  # whether the answer does too


class _Flows(NamedTuple):
    """The couplings of the two tensors at x."""

    x: Vector
    gained: Vector
    passed: Vector


class _Closing(NamedTuple):
    flows: _Flows  # at the swept vector
    trial: Vector  # for the anchor
    bracket: Bracket
    tight: Bool[Array, ""]
    trips: Int[Array, ""]


class _Rest(NamedTuple):
    x: Vector
    lesser: Bool[Array, ""]
    trips: Int[Array, ""]


class _Pair(NamedTuple):
    """The two principal subtensors on `nodes`. Every x is 0 elsewhere."""

    gain: Problem
    transitions: Problem
    nodes: Mask

    def flows(self, x: Vector) -> _Flows:
        parts = self.gain.tensor, self.transitions.tensor
        return self.within(x, *(part.coupling_on_support(x) for part in parts))

    def within(self, *flows: Vector) -> _Flows:
        return _Flows(*(jnp.where(self.nodes, flow, 0) for flow in flows))

    def balanced(self, flows: _Flows) -> tuple[Vector, Scalar]:
        """The splitting's rows, and the r at which they have the sum of x^{m-1}."""
        power, outflow = flows.x ** (self.gain.tensor.order - 1), -self.transitions.diagonal
        gained = (flows.gained + self.gain.diagonal * power) / outflow
        passed = flows.passed / outflow
        value = gained.sum() / (power - passed).sum()
        return gained / value + passed, value

    def coupling(self, x: Vector) -> tuple[Vector, Model | None]:
        """The balanced rows, with a model of them if both tensors have one."""
        (gained, gaining), (passed, passing) = (
            part.tensor.coupling_with_model(x, part.inspection)
            for part in (self.gain, self.transitions)
        )
        rows = self.balanced(self.within(x, gained, passed))[0]
        if gaining is None or passing is None:
            return rows, None

        def model(y: Vector) -> Vector:
            flows = jnp.where(gained > 0, gaining(y), 0), jnp.where(passed > 0, passing(y), 0)
            return self.balanced(self.within(y, *flows))[0]

        return rows, model

    def greatest_share(self, flows: _Flows, value: Scalar) -> Scalar:
        """Of the gain in a row. It bounds minus the slope of log ρ."""
        gained = flows.gained / flows.x ** (self.gain.tensor.order - 1) + self.gain.diagonal
        return jnp.where(self.nodes, gained / (value * -self.transitions.diagonal), 0).max()

    def radius(self, flows: _Flows, value: Scalar) -> tuple[Vector, Bracket]:
        """The splitting's ratios at r = `value`, and the bracket that they give of ρ."""
        (gain, transitions, nodes), x, order = self, flows.x, self.gain.tensor.order
        ours, theirs, least = gain.rounding, transitions.rounding, safe_minimum(x.dtype)
        rows = (flows.gained + gain.diagonal * x ** (order - 1)) / value + flows.passed
        underflow = (ours.underflow + least) / value + theirs.underflow + least
        ratios, sound = plain_ratios(rows, x, order, underflow, nodes)
        outflow = -transitions.diagonal
        ratios /= outflow
        plain = jnp.maximum(ours.plain, theirs.plain) + order + 2 * OWN_ROUNDINGS
        diagonal = (ours.diagonal / value + theirs.diagonal * ratios) / outflow
        rounding = Rounding(plain, plain, diagonal, underflow)
        bracket = plain_bracket(jnp.zeros_like(x), ratios, rounding, order, nodes)
        return ratios, bracket.unless(~(sound & (value >= least)))


def sweep(
    gain: Problem, transitions: Problem, blocks: Blocks, solver: Homotopy, needed: Array
) -> Opening:
    """It is `needed` only if both are valid and there is some gain."""
    largest = blocks.containing(blocks.sizes().argmax())
    pair = _Pair(gain, transitions, largest)
    order, outflow = gain.tensor.order, -transitions.diagonal
    ones, zeros = jnp.ones_like(outflow), jnp.zeros_like(outflow)
    sums = pair.within(ones, gain.inspection.row_sums, transitions.inspection.row_sums)
    noise = typical_noise(jnp.maximum(gain.rounding.plain, transitions.rounding.plain))
    warm, aim, least = gain.initial is not None, solver._goal(gain).aim, safe_minimum(ones.dtype)
    x = ones if gain.initial is None else gain.initial
    start = Start(largest, zeros, x, pair.balanced(sums)[0], least * ones, noise, needed)

    pace = PATIENT if transitions.tensor.prefers_products else BRISK
    swept = run_sweeps(order, aim, solver.max_steps, pace, warm, _Pair.coupling, pair, start)
    flows, _, bracket, tight, trips = _close(
        pair, swept.x, solver._rtol(ones.dtype), swept.converged
    )
    value = jnp.clip(pair.balanced(flows)[1], *bracket)
    rest = _bound_rest(pair._replace(nodes=~largest), bracket.lower, tight)
    excess = (flows.gained / value + flows.passed) / outflow / swept.x ** (order - 1)
    finished = tight & largest.all() & (excess >= _LEAST_COUPLING).all()
    one, none, tied = ones[0], jnp.int32(0), jnp.array(False)
    counts = Counts(none, none, swept.trips + trips + rest.trips)
    answer = Answer(
        one, Wide.of(swept.x), excess, largest, tied, one, one, RESULTS.successful, counts
    )
    return Opening(value, bracket, answer, tight & rest.lesser, finished)


def _close(pair: _Pair, x: Vector, rtol: float, needed: Array) -> _Closing:
    """Measure ρ at x, and sweep on from there for an anchor that makes r's bracket tight."""

    def step(state: _Closing) -> _Closing:
        trial = pair.flows(state.trial)
        flows = select(state.trips == 0, trial, state.flows)
        value = pair.balanced(flows)[1]
        ratios, above = pair.radius(trial, _ABOVE * value)
        low, high = jnp.log(jnp.stack(pair.radius(flows, value)[1]).clip(0))
        bracket, _ = Anchor(_ABOVE * value, jnp.log(above.upper)).enclose(value, low, high)
        # No solve would do better than its own width over the slope.
        widest = jnp.clip(rtol / pair.greatest_share(flows, value), rtol, rtol**0.5)
        tight = bracket.is_tight(jnp.zeros_like(x), widest)
        following = power_step(trial.x, ratios, pair.gain.tensor.order)
        return _Closing(flows, following, bracket, tight, state.trips + 1)

    def running(state: _Closing) -> Bool[Array, ""]:
        return needed & ~state.tight & (state.trips < _ANCHOR_SWEEPS)

    unknown = Bracket(jnp.zeros_like(x[0]), jnp.full_like(x[0], jnp.inf))
    start = _Closing(_Flows(x, x, x), x, unknown, jnp.array(False), jnp.int32(0))
    return lax.while_loop(running, step, start)


def _bound_rest(pair: _Pair, value: Scalar, needed: Array) -> _Rest:
    """Look for an x at which every ratio is below 1. All these nodes' roots are then lesser."""
    order, outflow = pair.gain.tensor.order, -pair.transitions.diagonal
    trickle = jnp.finfo(outflow.dtype).eps * outflow  # or an empty row would count as underflow

    def step(state: _Rest) -> _Rest:
        flows = pair.flows(state.x)
        passed = jnp.maximum(flows.passed, trickle * state.x ** (order - 1))
        ratios, radius = pair.radius(flows._replace(passed=passed), value)
        # Half a sweep, since a whole one would only pass the ratios round a cycle.
        following = power_step(state.x, jnp.sqrt(ratios.clip(_LEAST_RATIO)), order)
        return _Rest(following, radius.upper < 1, state.trips + 1)

    def running(state: _Rest) -> Bool[Array, ""]:
        return needed & ~state.lesser & (state.trips < _REST_SWEEPS)

    start = _Rest(pair.nodes.astype(outflow.dtype), ~pair.nodes.any(), jnp.int32(0))
    return lax.while_loop(running, step, start)
