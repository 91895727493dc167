"""Warnings about a vector that is not unique, or that rounding may have changed.

They are based on an error estimate. The proved bounds of `bounds.py` assume the worst case, and
would give many false warnings in float32.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics.graph import Blocks
from ..._numerics.types import Mask, Scalar, Vector
from ..._numerics.wide import ZERO_EXPONENT
from ..._reporting.results import RESULTS
from ..._reporting.warnings import warn
from ..._runtime.stages import if_known, stage
from ..._solvers.answer import Answer
from ..._tensors.solvable import Solvable
from ..derivatives.linearised import Linearised
from .parameters import PARAMETERS
from .response import Flux, flux, linearised, peaks, response, without_value_change

MARKOV_ADVICE = "For a Markov chain, use `stationary_distribution` (jaxeig stationary)."
_TIED = (
    "The {} may not be unique: several blocks of the tensor share the dominant eigenvalue, at "
    "least within rounding, and one of them was chosen. "
    "Solve each block on its own, or join them. {}"
)
_SENSITIVE = (
    "Rounding may have changed the leading digits of the {}, since the tensor nearly splits into "
    "parts with the same eigenvalue. {}`vector_bounds` shows what can be proved. {}"
)


class VectorCheck(NamedTuple):
    """A check that warns about a vector, with the words to use in its messages."""

    name: str  # what the messages call the vector
    advice: str = ""  # a sentence to add to each message
    threshold: float = PARAMETERS.warning_threshold  # the relative error that draws a warning
    message: str | None = None  # one message to give in place of both the usual ones

    @if_known
    def check(
        self, tensor: Solvable, answer: Answer, dim: int, blocks: Blocks | None = None
    ) -> None:
        """Warn if the answer's vector may not be unique or accurate.

        Any nodes beyond the first `dim` are padding. If `blocks` is given, the answer holds a
        separate vector for each block.
        """
        on_host = jax.device_get(answer)
        if RESULTS[on_host.result]:  # the message is empty only after a success
            return
        if not on_host.is_strictly_dominant(dim):
            warn(self.message or _TIED.format(self.name, self.advice).rstrip())
        elif not _estimated_error(tensor, answer, blocks, self.threshold) <= self.threshold:
            precision = "Use float64 if you can. " * (answer.excess.dtype.itemsize < 8)
            warn(self.message or _SENSITIVE.format(self.name, precision, self.advice).rstrip())


class _Errors(NamedTuple):
    """The estimated errors in the logarithm of each row's ratio."""

    own: Vector  # from the row's own residual and rounding
    total: Vector  # including the most that the other rows' errors can add by changing λ


def _estimated_error(
    tensor: Solvable, answer: Answer, blocks: Blocks | None, threshold: float
) -> float:
    """Estimate the greatest relative error of a component of the vector."""
    system, errors, bound = _worst_case(tensor, answer, blocks)
    if float(bound) <= threshold:  # the usual case, which takes a single solve
        return float(bound)
    system = system._replace(tensor=tensor)
    return float(_refined_estimate(system, errors, flux(system)))


@functools.partial(stage, long_running=True)
def _worst_case(
    tensor: Solvable, answer: Answer, blocks: Blocks | None
) -> tuple[Linearised, _Errors, Scalar]:
    """Return the system, the rows' errors, and the vector's error if they all had one sign."""
    system, diagonal, excess = linearised(tensor, answer, blocks), tensor.diagonal(), answer.excess
    blocks, core, info = system.scaling.blocks, answer.core, jnp.finfo(excess.dtype)
    # Each row's quotient is compared with that of the row with the greatest diagonal entry.
    gap = blocks.max(jnp.where(core, diagonal, -jnp.inf)) - diagonal
    shifted_value = blocks.max(jnp.where(core & (gap == 0), excess, 0))
    # The diagonal is assumed to have a rounding error too, as a Markov generator's usually does.
    own = jnp.abs(excess - gap - shifted_value) + float(info.eps) * (excess + jnp.abs(diagonal))
    total = own + blocks.max(jnp.where(core, own, 0))
    errors = _Errors(*(jnp.where(error < excess, error / excess, 1) for error in (own, total)))
    spread = _spread(system, response(system, peaks(system), errors.total))
    # The tensor is left out, since a compiled program would have to copy it to return it.
    return system._replace(tensor=None), errors, spread


@stage
def _refined_estimate(system: Linearised, errors: _Errors, walk: Flux) -> Scalar:
    """Estimate the vector's error, leaving out the part of the rows' errors that only changes λ.

    Errors of one sign mostly change λ rather than x. So two patterns are tried, one concentrated on
    the rows far from the pin and one on those near it, and the greater response is returned.
    """
    distance = jnp.abs(response(system, walk.pins, errors.total))
    distance /= jnp.maximum(system.scaling.blocks.max(distance), jnp.finfo(distance.dtype).tiny)

    def spread(weights: Vector) -> Scalar:
        rhs = without_value_change(system, walk.values, errors.own * weights)
        return _spread(system, response(system, walk.pins, rhs))

    return jax.vmap(spread)(jnp.stack([distance, 1 - distance])).max()


def _spread(system: Linearised, change: Vector) -> Scalar:
    """The greatest range of a change in log x within a block, or its maximum if that is greater.

    Components that are too small to be returned as floats are ignored.
    """
    # A component with a large error also counts, since its true value could be in range.
    blocks, counted = system.scaling.blocks, _representable(system) | ~(jnp.abs(change) < 1 / 2)
    change = jnp.where(counted, jnp.where(jnp.isnan(change), jnp.inf, change), 0)
    return jnp.maximum(blocks.max(change), blocks.max(change) - blocks.min(change)).max()


def _representable(system: Linearised) -> Mask:
    """The components that do not underflow when their block's greatest is scaled to 1."""
    exponent = jnp.where(system.scaling.unknown, system.scaling.exponent, ZERO_EXPONENT)
    least = system.scaling.blocks.max(exponent) + jnp.finfo(system.at.excess.dtype).minexp
    return system.scaling.unknown & (exponent > least)
