"""The linear solves behind every derivative of a chain, by whichever elimination solved it."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.types import Flag
from .._reporting.errors import unless_stalled
from .._runtime.host import on_host
from .._runtime.sharding import unchecked
from . import gth, host
from .moves import Moves


def responses(
    moves: Moves, factors: gth.Step | None, successful: Flag, n: int, throw: bool
) -> tuple[Callable, Callable]:
    """The linear map from added flows to a change of the weights, and its transpose.

    The transpose takes a reward for each state, and gives the change along each move of the
    solution of Poisson's equation.
    """
    if factors is not None:
        return (
            functools.partial(unchecked, gth.response, factors),
            functools.partial(unchecked, gth.response_transposed, factors),
        )

    def call(moves: Moves, successful: Flag, vector: Array, transpose: bool) -> tuple:
        """If the solve has failed, the host is given zeros, so it does no work."""
        like = moves.rates if transpose else jnp.zeros(n, vector.dtype), jnp.array(True)
        respond = functools.partial(host.response, n=n, transpose=transpose)
        moves = Moves._make(jnp.where(successful, array, 0) for array in moves)
        return on_host(respond, None, moves, jnp.where(successful, vector, 0), like=like)

    def respond(vector: Array, transpose: bool) -> Array:
        output, solved = unchecked(call, moves, successful, vector, transpose)
        return unless_stalled(output, solved, throw)

    return functools.partial(respond, transpose=False), functools.partial(respond, transpose=True)
