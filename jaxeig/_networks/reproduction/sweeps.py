"""The sweeps that open the search, and settle a well-mixed tensor that has gain in every row.

For x > 0, let a row's room be its outflow less what the transitions pass to it, over x^{m-1}. If
all the rooms are positive the transitions are stable, and the least and the greatest of

    gain / room

enclose r. The sweeps are those of the splitting, with r taken afresh from the sums of the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._bracket import Bracket
from ..._numerics.sweeps import BRISK, Start, run_sweeps, typical_noise
from ..._numerics.wide import Wide, safe_minimum
from ..._solution import RESULTS, Answer, Counts
from ..._solvers.base import Problem
from ..._solvers.homotopy import Homotopy
from ..._tensors.base import Vector
from .splitting import Scalar

_LEAST_COUPLING = 1 / 16  # of a row. The sweeps weigh the whole row, so with less x loses digits
_OWN_ROUNDINGS = 6  # in a row's bound, besides those of x^{m-1}


class Opening(NamedTuple):
    value: Scalar
    bracket: Bracket  # of r
    answer: Answer  # of the splitting there
    finished: Bool[Array, ""]


def sweep(gain: Problem, transitions: Problem, solver: Homotopy, needed: Array) -> Opening:
    """It is `needed` only if both are valid, their sum is irreducible, and every row has gain."""
    order, outflow = gain.tensor.order, -transitions.diagonal
    ones, zeros = jnp.ones_like(outflow), jnp.zeros_like(outflow)
    least = safe_minimum(outflow.dtype)

    def couplings(x: Vector) -> tuple[Vector, Vector]:
        return gain.tensor.coupling_on_support(x), transitions.tensor.coupling_on_support(x)

    def splitting(power: Vector, gained: Vector, passed: Vector) -> tuple[Vector, Scalar]:
        gained, passed = (gained + gain.diagonal * power) / outflow, passed / outflow
        value = gained.sum() / (power - passed).sum()
        return gained / value + passed, value

    def coupling(_: None, x: Vector) -> tuple[Vector, None]:
        return splitting(x ** (order - 1), *couplings(x))[0], None

    sums = gain.inspection.row_sums, transitions.inspection.row_sums
    noise = typical_noise(jnp.maximum(gain.rounding.plain, transitions.rounding.plain))
    warm, aim = gain.initial is not None, solver._goal(gain).aim
    x = ones if gain.initial is None else gain.initial
    start = Start(ones > 0, zeros, x, splitting(ones, *sums)[0], least * ones, noise, needed)
    swept = run_sweeps(order, aim, solver.max_steps, BRISK, warm, coupling, None, start)

    power, (gained, passed) = swept.x ** (order - 1), couplings(swept.x)
    low, high = _row_bounds(gain, gained, power)
    least_room, most_room = (-bound for bound in _row_bounds(transitions, passed, power)[::-1])
    bracket = Bracket((low / most_room).min(), (high / least_room).max())
    value = jnp.clip(splitting(power, gained, passed)[1], *bracket)
    excess = (gained / outflow / value + passed / outflow) / power
    finished = swept.converged & (least_room > 0).all() & (excess >= _LEAST_COUPLING).all()
    finished &= (bracket.lower >= least) & bracket.is_tight(zeros, solver._rtol(outflow.dtype))
    one, none, tied = ones[0], jnp.int32(0), jnp.array(False)
    counts = Counts(none, none, swept.trips)
    answer = Answer(
        one, Wide.of(swept.x), excess, ones > 0, tied, one, one, RESULTS.successful, counts
    )
    return Opening(value, bracket, answer, finished)


def _row_bounds(part: Problem, coupling: Vector, power: Vector) -> tuple[Vector, Vector]:
    """Enclose `coupling / power` plus the diagonal. Each rounding is counted twice over."""
    rounding, ratios = part.rounding, coupling / power
    size = ratios + jnp.abs(part.diagonal)
    error = (
        rounding.plain * ratios + (part.tensor.order + _OWN_ROUNDINGS) * size + rounding.diagonal
    )
    error = float(jnp.finfo(ratios.dtype).eps) * error + rounding.underflow / power
    return ratios + part.diagonal - error, ratios + part.diagonal + error
