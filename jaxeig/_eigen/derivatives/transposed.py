"""The left vector of a large tensor that can only be applied, from sweeps of the transpose.

w is the dominant left vector of the Jacobian at x, with its columns scaled as in `left.py`.
Products with the transpose need only reverse mode. The result is a `LeftVector` of
`adjoint.py`, which explains the flux and the pin.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics.graph import Blocks
from ..._numerics.types import Flag, Mask, Vector
from ..._numerics.wide import ZERO_EXPONENT, exponent_of, ldexp, safe_minimum
from ..._reporting.results import RESULTS
from ..._runtime.batches import unless
from ..._runtime.reductions import greatest
from ..._solvers.applied import sweep_in_rounds
from ..._solvers.base import Problem, Stopping
from ..._solvers.homotopy.applied import sweep_limit
from ..._tensors.functions.formed import MAX_FORMED, Formed
from ..._tensors.functions.opaque import Opaque
from .adjoint import LeftVector, find_left
from .linearised import Linearised


def left_by_transpose(
    system: Linearised, tied: Flag, stopping: Stopping, only_iterates: bool
) -> LeftVector:
    """Find w by sweeps. If they fail, a linear solve takes over wherever one did for x."""
    tensor, scaling, n = system.tensor, system.scaling, system.tensor.dim
    if not only_iterates:
        stopping = stopping._replace(max_steps=sweep_limit(n, stopping.max_steps))
    x, needed = system.x().relative_to_max(), greatest(scaling.core)
    # At a tie, the core alone is swept, so that w belongs to the same block as x.
    nodes = jnp.where(tied, scaling.core, scaling.unknown)
    answer = sweep_in_rounds(_transposed(system, x, nodes, needed), stopping)

    level = answer.x.exponent + system.row_exponents()  # the binary exponent of the flux
    has_flux = scaling.core & (answer.x.mantissa > 0)
    pin = lax.argmax(jnp.where(has_flux, level, 2 * ZERO_EXPONENT), 0, jnp.int32)
    flux = ldexp(answer.x.mantissa, level - level[pin]) * system.diagonal_terms()
    solved = (answer.result == RESULTS.successful) & greatest(has_flux)
    left = LeftVector(jnp.where(needed, flux, 0), scaling.exponent, pin, solved | ~needed)
    if only_iterates or n > MAX_FORMED:
        return left
    left = unless(left.solved, left, _by_solves, system)
    # If x came from the formed matrix, it may have components that underflow when the function is
    # differentiated. The gradient is then wrong, unless their flux is negligible.
    flux_exponent = exponent_of(left.flux) + scaling.exponent - left.exponent
    flux_exponent = jnp.where(scaling.core, flux_exponent, ZERO_EXPONENT)
    matters = flux_exponent > greatest(flux_exponent) - jnp.finfo(x.dtype).nmant
    lost = scaling.core & matters & (x ** (tensor.order - 1) < safe_minimum(x.dtype))
    return left._replace(solved=left.solved & ~greatest(lost))


def _transposed(system: Linearised, x: Vector, nodes: Mask, needed: Flag) -> Problem:
    """The transposed matrix on these nodes, with its diagonal shifted to be nonnegative."""
    tensor, degree = system.tensor, system.tensor.order - 1
    # A linear function has one derivative everywhere. At ones, an adaptive method covers all rows.
    pullback = jax.vjp(tensor.coupling, jnp.ones_like(x) if degree == 1 else x)[1]
    divisor = degree * jnp.where(x > 0, x, 1) ** (degree - 1)

    def product(w: Vector) -> Vector:
        return jnp.where(nodes, pullback(jnp.where(nodes, w, 0))[0] / divisor, 0)

    excess = system.at.excess
    diagonal = jnp.where(nodes, greatest(jnp.where(nodes, excess, 0)) - excess, 0)
    transpose = Opaque.of_product(product, diagonal, tensor.rounding().plain.max())
    row_sums = transpose.inspect().row_sums
    return Problem.of(transpose, diagonal, row_sums, needed, None, Blocks.single(len(x)))


def _by_solves(system: Linearised) -> LeftVector:
    if system.tensor.order == 2:
        system = system._replace(tensor=Formed.of(system.tensor))
    return find_left(system, "auto", jnp.array(False), False)
