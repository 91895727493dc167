"""GTH elimination of many states at a time, for a large chain, on the host.

A *well* is a set of states that the chain rarely leaves. One state in each well is *held*, and all
the others are eliminated by well-conditioned linear solves. That leaves the *censored* chain, which
records only the visits to held states. Its rates are sums of products of probabilities, so they are
accurate however small they are. The censored chain is then solved in the same way, until one state
is left.

The solves work with the jump chain, and so count visits. A state's weight, which is its probability
up to a common factor, is its number of visits divided by its total rate of outflow.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from .._linear.host.fill import max_entries
from .._linear.host.tuning import TUNING as HOST_TUNING
from .._numerics.searches import rows_of
from .hitting import Absorbing
from .tuning import TUNING


class OutOfRange(ArithmeticError):
    """The rate of leaving some well is too small for floats."""


class Chain:
    """A chain with one closed class, together with its sequence of censored chains."""

    def __init__(self, rates: csr_array) -> None:
        """`rates` must have no diagonal entries and no stored zeros."""
        outflow = rates.sum(axis=1)
        # Two states without outflow would be two closed classes, so a rate must have underflowed.
        terminal = outflow < np.finfo(float).tiny
        if terminal.sum() > 1 or outflow.max() == np.inf:
            raise OutOfRange
        self._outflow, self._terminal = np.where(terminal, 1, outflow), terminal
        self._jumps = jumps = csr_array(diags_array(1 / self._outflow) @ rates)
        self._absorbing = _choose_held_states(jumps, terminal)
        self._held = np.flatnonzero(self._absorbing.held)
        # Row k has the probabilities of the jumps from the k-th held state, and of those to it.
        self._leaving, self._arriving = jumps[self._held], csr_array(jumps[:, self._held].T)
        # Each state belongs to the well of the held state that it most likely reaches first. This
        # is an index into `_held`, which `_censor` fills in.
        self._well_of = np.zeros(len(outflow), int)
        self._censored = Chain(self._censor()) if len(self._held) > 1 else None

    def _chunks(self) -> Iterator[slice]:
        """Slices of the held states, whose right-hand sides are solved together."""
        width = max(TUNING.chunk_entries // len(self._outflow), 1)
        return (slice(start, start + width) for start in range(0, len(self._held), width))

    def _censor(self) -> csr_array:
        """The censored chain's rates: from each held state, the probability of each next one."""
        columns, best = [], np.zeros(len(self._outflow))
        for chunk in self._chunks():
            # Row k has, for each state, the probability that held state k is the first it reaches.
            hitting = self._absorbing.solve(self._arriving[chunk].toarray()).clip(0)
            hitting[np.arange(len(hitting)), self._held[chunk]] = 1
            columns.append(csr_array(self._leaving @ hitting.T))
            likelier = hitting.max(axis=0) > best
            self._well_of[likelier] = chunk.start + hitting.argmax(axis=0)[likelier]
            best = np.maximum(best, hitting.max(axis=0))
        rates = csr_array(hstack(columns, format="csr"))
        rates.data[rates.indices == rows_of(rates)] = 0
        rates.eliminate_zeros()
        return rates

    def _extend(self, held_visits: np.ndarray) -> np.ndarray:
        """The expected visits to every state, given the visits to the held states."""
        visits = self._absorbing.solve(held_visits @ self._leaving, transpose=True)
        visits[self._held] = held_visits
        return visits

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The distribution, and a rate of escape for each state.

        That is the state's outflow. If a held state is one of several, it is the much smaller rate
        at which its well is left.
        """
        escape, held_visits = np.where(self._terminal, 0, self._outflow), np.ones(1)
        if self._censored:
            held_visits, held_escape = self._censored._weights()
            escape[self._held] *= held_escape
        visits = self._extend(held_visits).clip(0)
        weights = visits / visits.max() / self._outflow
        weights /= weights.max()
        return weights / weights.sum(), escape

    def _last_held(self, state: int) -> int:
        """The state that stands for this one's well in the last chain that has several states."""
        if not self._censored:
            return state
        return self._held[self._censored._last_held(self._well_of[state])]

    def distribution(self) -> np.ndarray:
        """The stationary distribution, accurate down to `TUNING.min_probability`.

        The chain must be irreducible. Raises `OutOfRange` if underflow may have spoilt the result.
        """
        weights, escape = self._weights()
        # A well that is left rarely enough can have a large probability even if the flow into it
        # has underflowed. So every well but the most probable needs a flow far above that level.
        escape = escape / self._outflow.max()
        min_flow = HOST_TUNING.negligible * TUNING.underflow_margin
        unreliable = escape * np.maximum(weights, TUNING.min_probability) < min_flow
        if np.delete(unreliable, self._last_held(int(weights.argmax()))).any():
            raise OutOfRange
        return weights

    def accumulated(self, reward: np.ndarray) -> np.ndarray:
        """The expected sum of a reward for each unit of time, until the one absorbing state."""
        by_visit = reward / self._outflow
        totals = self._absorbing.solve(by_visit)
        if self._censored:
            from_held = self._censored.accumulated(by_visit[self._held] + self._leaving @ totals)
            totals += self._absorbing.solve(from_held @ self._arriving)
            totals[self._held] = from_held
        return totals

    def occupation(self, start: np.ndarray) -> np.ndarray:
        """The transpose of `accumulated`: the expected time in each state, from these starts."""
        visits = self._absorbing.solve(start, transpose=True)
        if self._censored:
            arrivals = start[self._held] + self._arriving @ visits
            visits += self._extend(self._censored.occupation(arrivals))
        return visits / self._outflow

    def most_jumps(self) -> float:
        """A bound on the expected number of jumps until the one absorbing state."""
        return self.accumulated(self._outflow).max() if self._censored else TUNING.max_hitting_time

    def response(self, sources: np.ndarray, targets: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """A change of the weights that restores balance when `flows` are added to these moves.

        It is determined only up to a multiple of the distribution. The flows that start in each
        well are propagated to the held states by a separate solve. Otherwise a small flow between
        two wells would be lost in the rounding of the large flows within them.
        """
        count, n = self._leaving.shape
        indices = np.tile(self._well_of.take(sources), 2), np.append(targets, sources)
        net_inflows = csr_array((np.append(flows, -flows), indices), (count, n))
        # `onward[a, b]` collects the flow from well a that ends at held state b.
        visits, onward = np.zeros(n), net_inflows[:, self._held].toarray()
        for chunk in self._chunks():
            by_well = self._absorbing.solve(net_inflows[chunk].toarray(), transpose=True)
            visits += by_well.sum(axis=0)
            onward[chunk] += (self._arriving @ by_well.T).T
        if self._censored:
            a, b = np.nonzero(~np.eye(count, dtype=bool))
            visits += self._extend(self._censored.response(a, b, onward[a, b]))
        return visits / self._outflow

    def response_transposed(
        self, sources: np.ndarray, targets: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        """The transpose of `response`, which gives h[target] - h[source] for each move.

        h solves Poisson's equation -Q h = cotangent, where Q is the generator. It is large and
        nearly constant within a well. To avoid cancellation, the difference along a move is formed
        from values of h relative to the held state of the source's well.
        """
        # `local` is the part of h that accumulates before a walk reaches a held state.
        count, by_visit = len(self._held), cotangent / self._outflow
        local = self._absorbing.solve(by_visit)
        if not self._censored:
            return local.take(targets) - local.take(sources)
        # The censored chain gives the rest: `between[a, b]` is h at held state b minus h at a.
        (a, b), by_cycle = np.indices((count, count)), by_visit[self._held] + self._leaving @ local
        between = self._censored.response_transposed(a, b, by_cycle)
        differences, wells = local.take(targets) - local.take(sources), self._well_of.take(sources)
        for chunk in self._chunks():
            levels = self._absorbing.solve(between[chunk] @ self._arriving)
            levels[:, self._held] = between[chunk]
            inside = (wells >= chunk.start) & (wells < chunk.stop)
            rows = wells[inside] - chunk.start
            differences[inside] += levels[rows, targets[inside]] - levels[rows, sources[inside]]
        return differences


def _choose_held_states(jumps: csr_array, terminal: np.ndarray) -> Absorbing:
    """Hold more and more states, until no hitting time exceeds `TUNING.max_hitting_time`.

    Each round at most doubles their number. Raises MemoryError if the censored chain, which may be
    dense, would be too large.
    """
    held, ones = terminal.copy(), np.ones(len(terminal))
    if not held.any():
        visits = ones
        for _ in range(TUNING.initial_steps):
            visits = ones + visits @ jumps
        held[visits.argmax()] = True
    while True:
        absorbing = Absorbing(jumps, held)
        slow = absorbing.hitting_times > TUNING.max_hitting_time
        if not slow.any():
            return absorbing
        # Long walks spend their time in the wells that have no held state. Split the states into
        # ranges with equal shares of that time, and hold the most visited state of each range.
        visits = np.nan_to_num(np.abs(absorbing.solve(1.0 * slow, transpose=True)), nan=1) * slow
        count = min(held.sum(), math.ceil(slow.sum() / 4))
        parts = np.ceil(visits.cumsum() / visits.sum() * count).clip(1, count)
        ranked = np.lexsort((-visits, parts))
        held = held.copy()
        held[ranked[np.unique(parts[ranked], return_index=True)[1]]] = True
        if 4 * held.sum() ** 2 > max_entries():
            raise MemoryError
