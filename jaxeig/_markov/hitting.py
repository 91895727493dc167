"""Linear solves with a chain in which a few *held* states are made absorbing, on the host.

With P the probabilities of the jumps among the other states, the matrix is M = I - P. The solution
of `M x = b` is the expected sum of b along a walk until it is absorbed. The solution of `Mᵀ y = b`
is the expected number of visits to each state by walks whose starts are distributed as b.

The condition number of M is about the greatest hitting time, which is the expected number of jumps
until absorption. So each well, a set of states that is rarely left, must contain a held state.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._linear.host.gauss_seidel import relax, symmetric_gauss_seidel
from .._linear.host.solves import solve_each
from .._linear.host.system import Extent, FactorPlan, Inverse, SparseSystem
from .._linear.operators import Entries
from .._numerics.links import Links
from .._numerics.searches import first_fed, rows_of
from .tuning import TUNING


class Stalled(ArithmeticError):
    """An iteration did not converge, and the matrix is too large to factorise."""


class Absorbing:
    """The solver for M, given the matrix of jump probabilities and a mask of the held states.

    Vectors have an entry for every state, and a solution is zero at the held ones.

    Attributes:
        held: The mask of the held states.
        hitting_times: The computed hitting time from each state, or infinity where the computed
            value fails its check.
    """

    def __init__(self, jumps: csr_array, held: np.ndarray) -> None:
        self._jumps, self._sources, self.held = jumps, rows_of(jumps), held
        links: Any = Links(self._sources, jumps.indices[None])  # pyright: ignore[reportArgumentType]
        matrix = Entries(links, jumps.data[None], np.ones(len(held)))  # pyright: ignore[reportArgumentType]
        # With the states in order of their distance from the held ones, a single Gauss–Seidel sweep
        # propagates a value to all of them.
        order = np.argsort(first_fed(links, held), kind="stable")
        self._system = SparseSystem(
            matrix, ~held, FactorPlan(order, Extent.UNDECIDED), always_factorise=False
        )
        self._system.shift(np.full(len(self._system.nodes), TUNING.shift))
        # `relax` takes one right-hand side at a time. Several held states would need several.
        self._relaxing = held.sum() == 1
        self._gauss_seidel: Inverse | None = None

        ones = np.ones((1, len(held)))
        hitting_times = self._solve(ones, False)
        # A positive t with M t >= 1/2 proves that the true hitting times are at most 2 t.
        proved = (hitting_times > 0) & (self._product(hitting_times) >= 1 / 2)
        self.hitting_times = np.where(held, 0, np.where(proved, hitting_times, np.inf)[0])

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with M or its transpose, accurately in each component.

        `rhs` is a vector, or has a right-hand side in each row. Raises `Stalled` on failure.
        """
        rows = np.atleast_2d(rhs)
        solution = self._solve(rows, transpose)
        if TUNING.refinement_hitting_time < self.hitting_times.max() <= TUNING.max_hitting_time:
            product = self._transposed_product if transpose else self._product
            solution += self._solve(rows - product(solution), transpose)
        return solution.reshape(rhs.shape)

    def _solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """Solve without refinement.

        Gauss–Seidel sweeps are tried alone until they have once failed. After that they serve as
        the preconditioner, unless the matrix is cheap to factorise.
        """
        system, nodes, solution = self._system, self._system.nodes, np.zeros_like(rhs)
        found = (
            relax(system.matrix, self._sweep, rhs[0, nodes], transpose) if self._relaxing else None
        )
        if found is None:
            self._relaxing = False
            found, converged = solve_each(system, rhs[:, nodes], transpose, self._sweep)
            if not converged:
                raise Stalled
        solution[:, nodes] = found
        return solution

    def _sweep(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """The factors behind this are made only when it is first called."""
        self._gauss_seidel = self._gauss_seidel or symmetric_gauss_seidel(self._system.matrix)
        return self._gauss_seidel(rhs, transpose)

    # The next two methods multiply by M and by its transpose, jump by jump, to form residuals.
    # Their rounding errors amount to a tiny relative change of each jump's probability, which is
    # harmless. The errors of an ordinary product with M would create or destroy probability, as
    # rounding in a generator's diagonal does.

    def _product(self, rows: np.ndarray) -> np.ndarray:
        jumps, sources = self._jumps, self._sources
        terms = (jumps.data * (x.take(sources) - x.take(jumps.indices)) for x in rows)
        return np.stack([np.bincount(sources, row, len(self.held)) for row in terms])

    def _transposed_product(self, rows: np.ndarray) -> np.ndarray:
        jumps, sources = self._jumps, self._sources
        flows = (y.take(sources) * jumps.data for y in rows)
        return np.stack([_net_outflow(sources, jumps.indices, f, len(self.held)) for f in flows])


def _net_outflow(sources: np.ndarray, targets: np.ndarray, flows: np.ndarray, n: int) -> np.ndarray:
    """Each state's outflow minus its inflow, almost without rounding error.

    This is the error-free extraction that `_numerics/sums.py` describes. Adding and subtracting a
    large number rounds each term to a high part, and those parts are then summed exactly.
    """
    states, terms = np.append(sources, targets), np.append(flows, -flows)
    large = 4 * np.bincount(states, np.abs(terms), n).take(states)
    high = (terms + large) - large
    return np.bincount(states, high, n) + np.bincount(states, terms - high, n)
