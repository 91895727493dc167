"""The left null vector w of the linearised equations, from which the gradient is formed.

One component of w, the pin, is held fixed, and one solve with the transpose of M gives the others.
The solve finds the flux: the left null vector of the `ScaledMatrix`, which is
`w_i x_i^{m-1} (λ - d_i)` up to scale. It is repeated with another pin if the pin's flux turns out
to be too small. For a matrix it is also repeated, with another scaling, if some components were out
of range.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linear.choice import Method
from ..._linear.dense import DenseLU
from ..._linear.operators import Map, transposed
from ..._numerics.graph import Blocks, node_numbers
from ..._numerics.matrices import SIZES
from ..._numerics.squaring import both_vectors, least_component
from ..._numerics.sweeps import LENIENT, PATIENT, Rows, SweepPolicy, SweepResult, power_sweeps
from ..._numerics.types import Count, Exponents, Flag, Mask, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp
from ..._runtime.control import loop, select
from ..._runtime.reductions import greatest
from ..._solvers.homotopy.start import sweep_policy
from .linearised import OMITTED_ROW, Linearised


class _AdjointParameters(NamedTuple):
    """The tuning constants of the search for w."""

    # The limit on linear solves with different pins or scalings. One or two are usually enough.
    max_solves: int = 8
    # The tolerance of the power sweeps, in machine epsilons. It is slightly looser than the
    # accuracy that x itself reaches.
    sweep_tolerance_in_eps: int = 2048
    # The upper limit on that tolerance, which takes effect in float32.
    max_sweep_tolerance: float = 5e-6
    # A sweep multiplies each component by at least this. The factor comes from a subtraction, so a
    # smaller one would be mostly rounding error.
    min_growth: float = 1e-6
    # The limit on sweeps. The required rate of convergence ends them long before this.
    max_sweeps: int = 1000


_PARAMETERS = _AdjointParameters()


class LeftVector(NamedTuple):
    """w for the rows of `system.rescaled(exponent)`, and the pin that it was found with."""

    flux: Vector  # w times the system's `diagonal_terms`
    exponent: Exponents
    pin: Count
    solved: Any  # whether the last solve converged, or `None` if there was none


class _Search(NamedTuple):
    left: LeftVector
    solves: Count
    running: Flag


def find_left(
    system: Linearised, method: Method, well_mixed: Array, resolve_tail: bool
) -> LeftVector:
    """Find w, by power sweeps if they converge quickly and otherwise by linear solves.

    `well_mixed` says that sweeps alone found x, and without it at most one sweep is tried. Unless
    `resolve_tail` is set, w may be returned as 0 where `w x^{m-1}` is below the dtype's range.
    """
    scaling, tensor = system.scaling, system.tensor
    # The first pin is x's greatest component on the dominant block. A row whose λ - d is too small
    # to be accurate takes precedence, since the pin's own λ - d does not enter the solve.
    vanishing = system.scaled_excess() < jnp.finfo(tensor.dtype).eps
    priority = jnp.where(vanishing, OMITTED_ROW, scaling.exponent)  # above any real exponent
    peak = _argmax(jnp.where(scaling.core, priority, ZERO_EXPONENT))
    first = LeftVector(system.at.mantissa, scaling.exponent, peak, jnp.array(True))
    needed = scaling.core.any()
    if tensor.symmetric:  # w is x, so the caller needs only the pin
        return first

    def by_solves(needed: Flag) -> LeftVector:
        search = _Search(first, jnp.int32(0), needed)
        rows = 1 / system.diagonal_terms()
        return loop(_solve_once, search, system, rows, needed, method, resolve_tail).left

    if tensor.dim <= SIZES.max_small or sweep_policy(tensor) != LENIENT:
        return by_solves(needed)
    # Sweeps cover only the dominant block, so they apply only if w is zero outside it.
    suitable = needed & ~greatest(_possible_support(system) & ~scaling.core)
    max_sweeps = jnp.where(well_mixed, _PARAMETERS.max_sweeps, 1)
    swept, found = _by_sweeps(system, suitable, LENIENT._replace(accelerated=False), max_sweeps)
    return select(found, first._replace(flux=swept, pin=_argmax(swept)), by_solves(needed & ~found))


def iterate_left(system: Linearised, max_sweeps: int) -> LeftVector:
    """Find w by power iteration alone. x must be positive, or else have an empty core."""
    needed, n = system.scaling.core.any(), system.tensor.dim
    if n <= SIZES.max_small:
        # Each column sums to 1, so the flux sums to about n.
        matrix = jnp.maximum(jax.jacfwd(_transition(system))(system.at.mantissa), 0)
        flux, _, found, _ = both_vectors(
            matrix, 1, _sweep_tolerance(matrix.dtype), needed, max_sweeps
        )
        found &= ~greatest(flux <= n * least_component(flux.dtype))
    else:
        flux, found = _by_sweeps(system, needed, PATIENT, max_sweeps)
    return LeftVector(
        jnp.where(needed, flux, 0), system.scaling.exponent, _argmax(flux), found | ~needed
    )


def known_left(system: Linearised, left: Vector) -> LeftVector:
    """Scale a matrix's rows so that the flux of a known w is near 1 wherever w is positive."""
    w, scaling = Wide.of(left), system.scaling
    level = w.exponent + system.row_exponents()
    pin = _argmax(jnp.where(scaling.core, level, ZERO_EXPONENT))
    exponent = jnp.where(left > 0, scaling.exponent + level[pin] - level, scaling.exponent)
    return LeftVector(w.mantissa * system.diagonal_terms(), exponent, pin, None)


def _argmax(values: Array) -> Count:
    return lax.argmax(values, 0, jnp.int32)


def _possible_support(system: Linearised) -> Mask:
    """The nodes where w can be nonzero.

    These are the dominant block and the unknown nodes where x is 0. Where x is positive outside the
    dominant block, w is 0.
    """
    return system.scaling.core | (system.scaling.unknown & (system.at.mantissa == 0))


def _solve_once(
    search: _Search,
    system: Linearised,
    rows: Vector,
    needed: Array,
    method: Method,
    resolve_tail: bool,
) -> _Search:
    """Solve with the current pin and exponents, and choose new ones if those were inadequate."""
    scaling, (_, exponent, pin, _) = system.scaling, search.left
    scaled, pinned = system.rescaled(exponent), node_numbers(len(exponent)) == pin
    matrix, free = scaled.matrix(method, rows), _possible_support(system) & ~pinned & needed
    flux, solved = matrix.left_null_vector(pin, free)
    info = jnp.finfo(flux.dtype)
    flux = jnp.where(flux < info.max, jnp.maximum(flux, 0), info.max)
    if not isinstance(matrix.solver, DenseLU):
        # The column of a node where x is 0 has huge entries in the rows where x is tiny, and the
        # factorisation can overflow there. The solve then shows only that those nodes need
        # rescaling, so they are given a value that is large enough to trigger that.
        overflowed = ~solved & ~greatest(free & (flux < info.max))
        fallback = jnp.where(
            free & ~scaling.core, 2.0 ** (info.maxexp // 2), pinned.astype(info.dtype)
        )
        flux = jnp.where(overflowed, fallback, flux)

    # If the pin's flux is k times less than the greatest, the other components lose a factor k in
    # accuracy. After a converged solve, the loss of a fifth of the digits is accepted.
    flux_exponent = jnp.where(
        scaling.core, exponent_of(flux) + scaling.exponent - exponent, ZERO_EXPONENT
    )
    accepted_loss = jnp.where(solved, info.nmant // 5, 0)
    best_pin = _argmax(jnp.where(pinned, accepted_loss, flux_exponent))
    move_pin = best_pin != pin
    rescaled, out_of_range = _rescaling(scaled, flux, pinned, resolve_tail)
    repeat = needed & (move_pin | out_of_range) & (search.solves + 1 < _PARAMETERS.max_solves)
    if system.tensor.order == 2:
        # Rescale only if the pin stays. A new pin starts again from x's exponents, which are also
        # restored where the final w is zero.
        exponent = jnp.where(repeat & ~move_pin, rescaled, exponent)
        restore = (repeat & move_pin) | (~repeat & (flux == 0))
        exponent = jnp.where(restore, scaling.exponent, exponent)
    left = LeftVector(flux, exponent, jnp.where(repeat, best_pin, pin), solved)
    return _Search(left, search.solves + 1, repeat)


def _rescaling(
    system: Linearised, flux: Vector, pinned: Mask, resolve_tail: bool
) -> tuple[Exponents, Flag | bool]:
    """Return exponents that bring a matrix's flux nearer to 1, and whether they are needed."""
    exponent, flux_exponent = system.scaling.exponent, exponent_of(flux)
    unknown = _possible_support(system)
    if system.tensor.order > 2:
        return exponent, False
    # Components within 2**±safe_range are not affected by entries that underflowed or were capped.
    safe_range = jnp.finfo(flux.dtype).maxexp // 2 - 12
    out_of_range, lowest = flux_exponent > safe_range, exponent
    if resolve_tail:
        # With the exponents `lowest`, a flux of 1 corresponds to a gradient of about
        # 2**-safe_range. A flux that still underflows is then too small to affect the gradient.
        excess_exponent = system.scaling.excess_exponent + exponent_of(system.diagonal_terms())
        at_pin = jnp.where(pinned, excess_exponent, ZERO_EXPONENT).max()
        lowest = safe_range + at_pin - excess_exponent
        linked = system.tensor.graph(Blocks.single(len(flux))).used_by(flux > 0)
        out_of_range |= unknown & linked & (flux_exponent < -safe_range) & (exponent < lowest)
    lowered = jnp.where(unknown, jnp.maximum(exponent, lowest), exponent)
    return jnp.where(flux > 0, exponent - flux_exponent, lowered), greatest(out_of_range)


def _by_sweeps(
    system: Linearised, needed: Flag, policy: SweepPolicy, max_sweeps: Count | int
) -> tuple[Vector, Flag]:
    """Return the flux from power sweeps, and whether they converged.

    They start from w = x, so the first sweep succeeds if the tensor happens to be symmetric.
    """
    mantissa, core = system.at.mantissa, system.scaling.core
    diagonal_terms, move = system.diagonal_terms(), _transition(system)

    def transition(flux: Vector) -> Vector:
        return jnp.fmax(move(flux), _PARAMETERS.min_growth * flux)

    zero, exponent = jnp.zeros((), mantissa.dtype), system.scaling.exponent + system.row_exponents()
    rows = Rows(core & needed, 0 * diagonal_terms, True, zero + _sweep_tolerance(zero.dtype), zero)
    top = greatest(jnp.where(core, exponent, ZERO_EXPONENT))
    start = SweepResult.start(ldexp(mantissa, exponent - top) * diagonal_terms, diagonal_terms)
    swept = power_sweeps(transition, 2, rows, core, start, policy, max_sweeps)
    return swept.x, needed & ~swept.out_of_range & ~swept.unconverged


def _transition(system: Linearised) -> Map:
    """The linear map of which the flux is the eigenvector, with eigenvalue 1."""
    product, diagonal_terms = (
        transposed(system.product(first_order_only=True)),
        system.diagonal_terms(),
    )
    return lambda flux: flux - system.at.mantissa * product(flux / diagonal_terms)


def _sweep_tolerance(dtype: Any) -> float:
    eps = float(jnp.finfo(dtype).eps)
    return min(_PARAMETERS.sweep_tolerance_in_eps * eps, _PARAMETERS.max_sweep_tolerance)
