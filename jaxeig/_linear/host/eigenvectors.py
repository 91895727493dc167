"""Both dominant vectors of one irreducible block of a sparse matrix, in a single call.

The block is `A - diag(gap)`, where A is nonnegative with a zero diagonal, and its eigenvalue is s.
Power sweeps come first. If they are slow and the factors are cheap, Noda's iteration takes over:
inverse iteration with a shift that falls towards s. The last factors also give the left vector.
ARPACK serves where factors are too costly.

The caller checks the right vector, and goes on from it if need be.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._numerics.remembered import remembered
from ..._numerics.searches import rows_of
from ..base import diagonal_shift
from .arnoldi import improved
from .factors import Factors, sparsity_of
from .inverse import FLOOR, PEAK, floor_of, inverse_iteration, unit_at_peak
from .system import HostBlocks
from .tuning import TUNING


class Vectors(NamedTuple):
    """The right vector x is `mantissa * 2**exponent`. It is unchanged outside the block."""

    mantissa: Any
    exponent: Any
    # w_i (A x)_i for the left vector w, up to a factor. It is all zero if w was not found.
    flux: Any
    sweeps: Any
    factorisations: Any


class _Layout(NamedTuple):
    """Where each term of the tensor goes in the block's matrix, which stores its diagonal too."""

    nodes: np.ndarray
    slots: np.ndarray  # the index of each term's entry, or one past the last if it has none
    pattern: csr_array
    diagonal: np.ndarray  # the indices of the diagonal entries
    is_closed: bool  # whether the block depends on no other node, so that w is zero on those

    def matrix(self, data: np.ndarray) -> csr_array:
        return csr_array((data, self.pattern.indices, self.pattern.indptr), self.pattern.shape)


@remembered
def _layout(rows: np.ndarray, columns: np.ndarray, inside: np.ndarray) -> _Layout:
    nodes, count = np.flatnonzero(inside), inside.sum()
    positions, numbers = np.full(len(inside) + 1, -1, np.int32), np.arange(count, dtype=np.int32)
    positions[nodes] = numbers
    sources, rows, columns = columns, positions.take(rows), positions.take(columns)
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    ends = np.append(rows.take(kept), numbers), np.append(columns.take(kept), numbers)
    pattern = csr_array((np.ones(len(ends[0]), bool), ends), (count, count))
    numbered = csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    slots = np.full(len(rows), pattern.nnz)
    slots[kept] = numbered[ends][: len(kept)]
    diagonal = np.flatnonzero(pattern.indices == rows_of(pattern))
    is_closed = not ((rows >= 0) & (columns < 0) & (sources >= 0)).any()
    return _Layout(nodes, slots, pattern, diagonal, is_closed)


class _Side(NamedTuple):
    """The eigenproblem of the right vector, or with a transposed matrix that of the left."""

    matrix: Any
    gap: np.ndarray
    tolerance: float

    def bounds(self, z: np.ndarray, product: np.ndarray) -> tuple[float, float, bool]:
        """The Collatz–Wielandt bounds on s at z, and whether every row holds."""
        ratios = product / z
        values, slack = ratios - self.gap, self.tolerance * ratios
        return values.min(), values.max(), (values - slack).max() <= (values + slack).min()

    def holds(self, z: np.ndarray) -> bool:
        return z.min() > FLOOR and self.bounds(z, self.matrix @ z)[2]

    def sweep(self, z: np.ndarray, limit: int) -> tuple[np.ndarray, int, bool]:
        """Return the new z, the number of sweeps, and whether they converged.

        They go on while each group of them narrows the bounds quickly, or settles the upper one,
        which will be the first shift.
        """
        shift, count = self.gap.max() - self.gap, 0
        shifted, upper, width, fall = shift.any(), np.inf, np.inf, np.inf
        while True:
            low, high, converged = self.bounds(z, product := self.matrix @ z)
            # `upper` and `width` are from the last test, and `fall` is how far `upper` had fallen.
            narrowing = high - low < TUNING.group_rate * width
            settling = self.tolerance * high < upper - high <= TUNING.group_rate * fall
            if converged or not (narrowing or settling) or count + TUNING.group_sweeps > limit:
                return z, count, converged
            upper, width, fall, count = high, high - low, upper - high, count + TUNING.group_sweeps
            for k in range(TUNING.group_sweeps):
                product = self.matrix @ z if k else product
                z = product + shift * z if shifted else product
            z = np.maximum(z / z.max() * PEAK, FLOOR)

    def by_arnoldi(self, z: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the new z, and whether it has converged."""
        for _ in range(TUNING.scaled_rounds):
            better = improved(lambda v: self.matrix @ v - self.gap * v, z, self.tolerance)
            if better is None:
                break
            if self.holds(z := np.maximum(better * PEAK, FLOOR)):
                return z, True
        return z, False


def eigenvectors(
    entries: Any,
    gap: np.ndarray,
    inside: np.ndarray,
    x: Any,
    *,
    tolerance: float,
    max_steps: int,
    left: bool,
    always_factorise: bool,
) -> Vectors:
    """Improve the `Wide` vector x on the block `inside`, and find the flux if `left` is set."""
    found = Vectors(x.mantissa.astype(float), x.exponent.copy(), np.zeros(len(gap)), 0, 0)
    if inside.sum() < 2:
        return found
    layout = _layout(entries.links.rows.ravel(), entries.links.columns.ravel(), inside)
    nodes, count = layout.nodes, layout.pattern.nnz
    data = np.bincount(layout.slots, entries.values.ravel(), count)[:count]
    gap = gap.take(nodes).astype(float)
    size = max(data.max(), gap.max())
    right = _Side(layout.matrix(data / size), gap / size, tolerance)
    exponent = x.exponent.take(nodes)
    start = np.ldexp(found.mantissa.take(nodes) * PEAK, exponent - exponent.max()).clip(FLOOR)

    z, sweeps, converged = right.sweep(start, max_steps)
    noda = _Noda(layout, right, always_factorise, max_steps)
    if not converged:
        z, converged = noda.solve(right, z, known=start > start.min())
    if not np.isfinite(z).all():
        return found
    mantissa, exponent = np.frexp(z)
    found.mantissa[nodes], found.exponent[nodes] = 2 * mantissa, exponent - exponent.max()
    found = found._replace(sweeps=sweeps, factorisations=noda.count)
    if left and converged and layout.is_closed:
        found.flux[nodes] = _flux(right, z, noda, max_steps)
    return found


def _flux(right: _Side, z: np.ndarray, noda: "_Noda", max_sweeps: int) -> Any:
    """Find w in the same way as z. The start is z, which is right if the matrix is symmetric."""
    ratios, side = right.matrix @ z / z, right._replace(matrix=right.matrix.T)
    if ratios.min() < TUNING.least_ratio_for_flux * ratios.max():
        return 0
    w, _, converged = side.sweep(z, 0 if noda.count else max_sweeps)
    if not converged:
        noda.value = (ratios - right.gap).max()
        w, converged = noda.solve(side, w, transpose=True)
    (a, i), (b, j) = np.frexp(w), np.frexp(z * ratios)
    flux = np.ldexp(a * b, i + j - (i + j).max())
    return flux / flux.max() if converged else 0


class _Noda:
    """Inverse iteration on either side, which keeps its factors and a falling bound on s."""

    def __init__(
        self, layout: _Layout, right: _Side, always_factorise: bool, max_steps: int
    ) -> None:
        self._layout, self._right, self._always_factorise = layout, right, always_factorise
        self._limit, self.count = min(max_steps, TUNING.max_factorisations), 0
        self.value = np.inf  # the least upper bound on s so far
        self._factors: Factors | None = None
        self._shift = np.inf  # that of the factors

    @functools.cached_property
    def _ordering(self) -> Any:
        return sparsity_of(self._layout.pattern).worthwhile_ordering(self._always_factorise)

    def _factorise(self, shift: float) -> Factors:
        data, self._factors = -self._right.matrix.data, None
        data[self._layout.diagonal] = (self._right.gap + shift) * (1 + diagonal_shift(float))
        self._shift, self.count = shift, self.count + 1
        self._factors = Factors(self._layout.matrix(data), self._ordering)
        return self._factors

    def solve(
        self, side: _Side, z: np.ndarray, known: np.ndarray | None = None, transpose: bool = False
    ) -> tuple[np.ndarray, bool]:
        """Return the new z, and whether it has converged. Factors that exist are tried first.

        If factors would cost too much, ARPACK takes their place.
        """
        if self._ordering is None:
            return side.by_arnoldi(z)
        limit, factors = self.count + self._limit, self._factors
        try:
            if known is not None:
                factors = self._first_factors(z, known)
            while factors or self.count < limit:
                factors = factors or self._factorise(self.value)
                z, may_continue = self._iterate(factors, side, z, transpose)
                if (converged := side.holds(z)) or not may_continue:
                    return z, converged
                factors = None
        except (ArithmeticError, MemoryError):
            pass
        return z, False

    def _first_factors(self, z: np.ndarray, known: np.ndarray) -> Factors | None:
        """Try the bound from the `known` rows alone, and keep its factors if it is above s.

        In float32, a guess has one least value in place of its tail, whose quotients mean nothing.
        """
        values = self._right.matrix @ z / z - self._right.gap
        self.value = max(values.max(), np.finfo(float).tiny)
        hopeful = values.max(where=known, initial=0)
        if not 0 < hopeful < self.value * TUNING.least_gain_of_guess:
            return None
        factors = self._factorise(hopeful)
        return factors if (factors.solve(np.ones_like(z)) > 0).all() else None

    def _iterate(
        self, factors: Factors, side: _Side, z: np.ndarray, transpose: bool
    ) -> tuple[np.ndarray, bool]:
        """Return the new z, and whether new factors are likely to improve it."""
        pivots, tolerance = self._right.gap + self._shift, self._right.tolerance

        def solve(rhs: np.ndarray, other_side: bool) -> np.ndarray:
            return factors.solve(pivots * rhs, other_side != transpose)

        # With each row divided by its pivot, lowering the shift by a `share` of itself changes the
        # diagonal by `share * mass`. The iteration finds the share that makes the matrix singular.
        mass, one_block = self._shift / pivots, HostBlocks(np.zeros(1))
        options = solve, TUNING.direct_solves, mass, one_block, tolerance
        z, share, slow, _ = inverse_iteration(*options, z)
        # The shift is close, so the start must have had almost none of the dominant vector in it.
        # Start again from a single node: the one where a solve with a vector of ones peaks.
        if share < TUNING.close_shift and z.min() > TUNING.near_floor and not side.holds(z):
            start = unit_at_peak(solve, np.abs(solve(np.full_like(z, PEAK**0.5), False)), one_block)
            z, share, slow, _ = inverse_iteration(*options, start)
        least_share = diagonal_shift(float)
        self.value = min(self.value, self._shift * max(1 - share, least_share))
        if z.min() > TUNING.near_floor:
            return z, not slow
        return z + floor_of(z, z - side.matrix @ z / pivots, tolerance), False
