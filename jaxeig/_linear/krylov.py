"""Linear systems given only by their products, solved by GMRES in O(n) memory."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from .._numerics.graph import Blocks, node_numbers
from .._numerics.types import Count, Flag, Integers, Mask, Scalar, Vector
from .._runtime.control import select, when
from . import band
from .base import (
    GMRES_RESTART,
    AbstractLinearSolver,
    Border,
    Solved,
    SolvedBordered,
    diagonal_shift,
)
from .dense import DenseLU
from .operators import Map, MatrixForm, pinned, transposed

# Up to this many nodes a dense factorisation is affordable. Unlike GMRES it cannot stall, so it is
# preferred where there is no host.
DENSE_FALLBACK_NODES = 1024


@dataclasses.dataclass(frozen=True)
class _Tuning:
    """The limits on the iterations of the Krylov solver."""

    max_cycles: int = 500
    """The limit on the cycles of GMRES in one solve."""
    progress_ratio: float = 0.9
    """GMRES makes progress when the residual's norm drops below this share of its norm at the last
    such time."""
    max_stalled_cycles: int = 4
    """GMRES gives up after this many cycles in a row without progress."""
    max_refinements: int = 400
    """The limit on relaxation steps if the residual is small, but tiny components still change."""
    max_relaxations: int = 50_000
    """The limit on relaxation steps while the residual is still too large."""


_TUNING = _Tuning()


class _GmresState(NamedTuple):
    value: Vector
    residual: Vector
    best_norm: Scalar  # the residual's 2-norm when it last made progress
    stalled_cycles: Count  # the number since then
    cycles: Count


class _RelaxationState(NamedTuple):
    value: Vector
    converged: Flag
    running: Flag
    iterations: Count


def _is_small(
    residual: Vector, value: Vector, limit: Array | float, norm: float = math.inf
) -> Flag:
    """Whether the residual is within the limit, or within the rounding of the product."""
    size, rounding = (jnp.linalg.norm(vector, norm) for vector in (residual, value))
    return size <= limit + 4 * diagonal_shift(value.dtype) * rounding


def restarted_gmres(
    product: Map,
    precondition: Map,
    rhs: Vector,
    rtol: Array | float,
    max_cycles: Array | int = _TUNING.max_cycles,
    norm: float = math.inf,
) -> Solved:
    """Right-preconditioned GMRES, which tests the true residual in this `norm` after each cycle.

    A cycle that does not reduce the residual is discarded.
    """
    rhs_norm = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
    rhs = rhs / rhs_norm
    limit = rtol * jnp.linalg.norm(rhs, norm)

    def converged(state: _GmresState) -> Flag:
        return _is_small(state.residual, state.value, limit, norm)

    def cycle(residual: Vector) -> Vector:
        # JAX's incremental variant stops within the cycle once the 2-norm is below the limit. The
        # product is jitted so that it is traced only once for all its uses.
        scale, operator = jnp.abs(residual).max(), jax.jit(lambda v: product(precondition(v)))
        options = {"restart": GMRES_RESTART, "maxiter": 1, "solve_method": "incremental"}
        atol, tol = limit / scale / 2, diagonal_shift(rhs.dtype)
        return scale * gmres(operator, residual / scale, tol=tol, atol=atol, **options)[0]

    def step(state: _GmresState) -> _GmresState:
        # The first step tries the preconditioner alone, which is exact on a thin graph.
        value = state.value + precondition(when(state.cycles > 0, cycle, state.residual))
        residual = rhs - product(value)
        size = jnp.linalg.norm(residual)
        improved = size < jnp.linalg.norm(state.residual)
        value, residual = select(improved, (value, residual), (state.value, state.residual))
        best_norm, stalled_cycles = select(
            size < _TUNING.progress_ratio * state.best_norm,
            (size, 0 * state.stalled_cycles),
            (state.best_norm, state.stalled_cycles + 1),
        )
        return _GmresState(value, residual, best_norm, stalled_cycles, state.cycles + 1)

    def running(state: _GmresState) -> Flag:
        return (
            ~converged(state)
            & (state.stalled_cycles < _TUNING.max_stalled_cycles)
            & (state.cycles <= max_cycles)
        )

    start = _GmresState(jnp.zeros_like(rhs), rhs, jnp.linalg.norm(rhs), jnp.int32(0), jnp.int32(0))
    state = lax.while_loop(running, step, start)
    return Solved(state.value * rhs_norm, converged(state))


class Krylov(AbstractLinearSolver):
    """GMRES in JAX, with the banded preconditioner if the graph is deep.

    Otherwise there is no preconditioner. M's diagonal is near 1, so Jacobi's would do nothing.
    """

    ordering: band.Ordering

    @staticmethod
    def unordered(dim: int) -> "Krylov":
        """A solver whose bordered solves have no preconditioner until `along` is called."""
        return Krylov(band.Ordering(node_numbers(dim), node_numbers(dim), jnp.array(False)))

    def along(self, depth: Integers, blocks: Blocks) -> Self:
        return type(self)(band.Ordering.of(depth, blocks.labels))

    def _approximate_inverse(self, product: Map, like: Vector) -> Callable[[Vector, bool], Vector]:
        """The preconditioner, as a function of the right-hand side and of whether to transpose."""

        def build(_: Array) -> Array:
            entries = band.probe(product, self.ordering, like)
            return band.factorise(entries.at[:, band.WIDTH].add(diagonal_shift(like.dtype)))

        deep = self.ordering.deep
        factors = when(deep, build, jnp.ones((len(like), 2 * band.WIDTH + 1), like.dtype))

        def inverse(rhs: Vector, transpose: bool) -> Vector:
            return lax.cond(
                deep, lambda v: band.solve(factors, self.ordering, v, transpose), lambda v: v, rhs
            )

        return inverse

    def solve_bordered(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, border: Border, rtol: Scalar
    ) -> tuple[SolvedBordered, Self]:
        inverse = self._approximate_inverse(matrix.product, rhs)
        product, precondition, mean = border.system(_shifted(matrix.product), inverse)
        u, converged = restarted_gmres(product, precondition, rhs, rtol)
        scalar = border.scalar(u)
        return SolvedBordered(u - scalar, scalar, converged, mean), self

    def solve(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, blocks: Blocks, transpose: bool
    ) -> Solved:
        ordered = self.along(band.distances(matrix.product, ~free, rhs), blocks)
        inverse = ordered._approximate_inverse(pinned(matrix.product, free), rhs)
        product = _shifted(pinned(matrix.product, free))
        product = transposed(product) if transpose else product
        rtol = 64 * diagonal_shift(rhs.dtype)
        solved = restarted_gmres(product, lambda v: inverse(v, transpose), rhs, rtol)

        # GMRES is accurate only relative to the largest component, so a stationary iteration
        # follows. That combines components with nonnegative coefficients, and so makes the tiny
        # ones accurate too. It can also converge on a deep graph where GMRES has stalled.
        def relax(state: _RelaxationState) -> _RelaxationState:
            residual = rhs - product(state.value)
            converged = _is_small(residual, state.value, 2 * rtol * jnp.abs(rhs).max())
            change = inverse(residual, transpose)
            changing = jnp.any(jnp.abs(change) > rtol**0.6 * jnp.abs(state.value))
            running = jnp.where(
                converged,
                changing & (state.iterations < _TUNING.max_refinements),
                state.iterations < _TUNING.max_relaxations,
            )
            running &= jnp.isfinite(change).all()
            return _RelaxationState(state.value + change, converged, running, state.iterations + 1)

        start = _RelaxationState(*solved, jnp.array(True), jnp.int32(0))
        return Solved(*lax.while_loop(lambda state: state.running, relax, start)[:2])


def portable_solver(dim: int) -> AbstractLinearSolver:
    """The best solver in pure JAX, for programs that cannot call the host."""
    return DenseLU() if dim <= DENSE_FALLBACK_NODES else Krylov.unordered(dim)


def _shifted(product: Map) -> Map:
    """The product with a tiny diagonal shift, which makes a singular M nonsingular."""
    return lambda v: product(v) + diagonal_shift(v.dtype) * v
