"""The elimination of Grassmann, Taksar and Heyman (GTH), for a small chain.

Removing state k from a chain leaves another chain, with the rates

    q_ij + q_ik q_kj / s_k,    s_k = Σ_j q_kj,

and the same stationary distribution on the remaining states. Taking each pivot s_k from the sum of
its row means that nothing is subtracted, so every probability is accurate (O'Cinneide, 1993). The
rates are `Wide` numbers, with exponents of their own, because the rate between two metastable sets
of states can lie below the range of floats.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics.graph import node_numbers, take
from .._numerics.types import Count, Scalar, Square, Vector
from .._numerics.wide import ZERO_EXPONENT, Wide, ldexp
from .._reporting.results import RESULTS


class Step(NamedTuple):
    """The removal of one state k. The factors of a chain are n - 1 of these, stacked."""

    state: Count
    outflow: Wide  # s_k
    exits: Wide  # q_kj / s_k, the probability of each next state
    entries: Wide  # q_ik / s_k, the coefficient of state i's weight in that of state k


def eliminate(rates: Square) -> Step:
    """The factors of a chain. The diagonal of `rates` must be zero."""
    nodes = node_numbers(len(rates))

    def remove(rates: Wide, _: None) -> tuple[Wide, Step]:
        # Remove the state whose row has the greatest exponent. That keeps all `entries` below 2,
        # and leaves a state of the closed class for last.
        k = lax.argmax(rates.exponent.max(axis=1), 0, jnp.int32)
        row, column = (Wide(*(take(a, k) for a in side)) for side in (rates, _transposed(rates)))
        outflow = _sum(row)
        # A nonzero mantissa is at least 1, so this only avoids a division by zero.
        pivot = outflow._replace(mantissa=jnp.maximum(outflow.mantissa, 1))
        entries = column.over(pivot)
        indirect = Wide(*(a[:, None] for a in entries)).times(Wide(*(a[None, :] for a in row)))
        total = rates.plus(indirect)
        kept = (nodes[:, None] != k) & (nodes[None, :] != k) & (nodes[:, None] != nodes[None, :])
        rates = Wide.of(jnp.where(kept, total.mantissa, 0), total.exponent)
        return rates, Step(k, outflow, row.over(pivot), entries)

    return lax.scan(remove, Wide.of(rates), length=len(rates) - 1)[1]


def distribution(steps: Step, rates: Square) -> tuple[Vector, RESULTS]:
    nodes = node_numbers(len(rates))

    def restore(weights: Wide, step: Step) -> tuple[Wide, None]:
        return _sum(weights.times(step.entries)).where(nodes == step.state, weights), None

    # Give the state that is left a weight of 1, and substitute back for the others.
    last = (nodes[None, :] != steps.state[:, None]).all(axis=0)
    weights = lax.scan(restore, Wide.of(last.astype(rates.dtype)), steps, reverse=True)[0]
    # A zero pivot means that several states remained with no way out, one for each closed class.
    unique = (steps.outflow.mantissa > 0).all()
    result = RESULTS.where(unique, RESULTS.successful, RESULTS.several_closed_classes)
    return weights.share_of(_sum(weights)), result


def accumulated(steps: Step, reward: Vector) -> Wide:
    """The expected sum of a nonnegative reward, from each state until the one that is left last."""
    nodes, zeros = node_numbers(len(reward)), Wide.of(jnp.zeros_like(reward))

    def remove(reward: Wide, step: Step) -> tuple[Wide, Wide]:
        """Pass the state's reward on to those that move to it."""
        own = Wide(*(take(a, step.state) for a in reward))
        return Wide.of(*reward.plus(step.entries.times(own))), own.over(step.outflow)

    def restore(totals: Wide, item: tuple[Step, Wide]) -> tuple[Wide, None]:
        step, own = item
        total = Wide.of(*own.plus(_sum(step.exits.times(totals))))
        return total.where(nodes == step.state, totals), None

    own = lax.scan(remove, Wide.of(reward), steps)[1]
    return lax.scan(restore, zeros, (steps, own), reverse=True)[0]


def response(steps: Step, flows: Square) -> Vector:
    """The change of the weights that restores balance when `flows[i, j]` is added from i to j.

    The weight of the state that was not eliminated stays fixed. The net flows between pairs of
    states are eliminated like the rates. Summing them by state first would lose a small flow
    between two metastable sets in the rounding of the large flows within them.
    """
    nodes = node_numbers(len(flows))

    def remove(net: Square, step: Step) -> tuple[Square, Scalar]:
        """Pass the state's net inflows on to its exits, and give their effect on its weight."""
        others = nodes != step.state
        inflow = jnp.where(others[None, :], 0, net).sum(axis=1)
        onward = inflow[:, None] * step.exits.to_float()[None, :]
        net = jnp.where(others[:, None] & others[None, :], net + (onward - onward.T), 0)
        return net, ldexp(inflow.sum() / step.outflow.mantissa, -step.outflow.exponent)

    def restore(change: Vector, item: tuple[Step, Array]) -> tuple[Vector, None]:
        step, direct = item
        return jnp.where(
            nodes == step.state, direct + (change * step.entries.to_float()).sum(), change
        ), None

    direct = lax.scan(remove, flows - flows.T, steps)[1]
    return lax.scan(restore, jnp.zeros_like(flows[0]), (steps, direct), reverse=True)[0]


def response_transposed(steps: Step, cotangent: Vector) -> Square:
    """The transpose of the linear map `response`."""
    zeros = jnp.zeros((len(cotangent),) * 2, cotangent.dtype)
    return jax.vjp(lambda flows: response(steps, flows), zeros)[1](cotangent)[0]


def _transposed(matrix: Wide) -> Wide:
    return Wide(matrix.mantissa.T, matrix.exponent.T)


def _sum(numbers: Wide) -> Wide:
    top = jnp.maximum(numbers.exponent.max(), ZERO_EXPONENT)
    return Wide.of(ldexp(numbers.mantissa, numbers.exponent - top).sum(), top)
