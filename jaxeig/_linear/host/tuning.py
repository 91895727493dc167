"""The tuning constants of the host's solvers."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class HostTuning:
    """Thresholds, iteration limits and cost ratios, grouped by the module that they mainly control.

    Work is measured in the flops that `fill.estimate` predicts for SuperLU. That estimate is an
    upper bound, so the ratios below are not counts of actual operations.
    """

    # Choosing between factorisation and iteration (`system`).

    work_per_level: int = 1000
    """Roughly the work that Newton's method spends on iterative solves, for each entry of the
    matrix and each level of its graph's depth. A cheaper factorisation is made at once."""
    min_depth: int = 10
    """A shallower graph is taken to have this depth in that comparison."""
    work_per_product: int = 200
    """The work of one preconditioned iteration, for each entry of the matrix."""
    jacobi_products: int = 300
    """The products with the matrix that an iteration may take with the diagonal preconditioner."""
    min_strong_products: int = 100
    """The least budget of products for an iteration that is preconditioned by the strong links."""
    max_strong_products: int = 5000
    """The greatest such budget. Between the two limits it matches the work of factorising."""
    strong_thresholds: tuple[float, ...] = (1e-4, 0.01, 0.05, 0.15, 0.3, 0.51, math.inf)
    """A link is strong if it has at least this share of its row's links by weight. The first
    threshold whose factors are affordable is used. At 0.51 a row has at most one strong link."""
    zero_sum_below: int = 16
    """A negative row sum counts as zero within this many times `diagonal_shift` of the diagonal."""
    zero_sum_above: int = 2
    """A positive row sum counts as zero within this many times `diagonal_shift` of the diagonal."""

    # Ordering and factorising (`factors`, `fill` and `core`).

    slow_flops: float = 1e10
    """SuperLU takes seconds for this much work. Below it, a dense core is not considered."""
    lapack_speedup: int = 4
    """LAPACK's speed on a dense core over SuperLU's. The true ratio is about 20, but the estimate
    of SuperLU's work is several times too high."""
    hub_degree: int = 10
    """A node whose degree exceeds this times √n is a hub. Hubs are eliminated last, because the
    time of the minimum-degree ordering is quadratic in the degree."""
    acyclic_share: float = 0.25
    """If more than this share of the links join different strongly connected components, the
    ordering by components is tried first."""
    bytes_per_entry: int = 24
    """The memory for one entry of the factors. That is a value and an index, held twice while
    SuperLU enlarges its arrays."""
    core_density: float = 0.03
    """The Schur complement is treated as dense once this share of its entries is nonzero."""
    min_round_share: float = 0.005
    """Sparse elimination ends when a round would remove less than this share of the nodes."""

    # Iterative linear solves (`solves` and `gauss_seidel`).

    backward_error: float = 2e-13
    """A componentwise solve has converged when each row's residual is below this, relative to the
    sum of the absolute values of that row's terms."""
    negligible: float = 1e-280
    """A component this far below the greatest is near underflow, and needs no relative accuracy."""
    max_passes: int = 50
    """The limit on the rescaled passes of one componentwise solve."""
    pass_noise: float = 1e-10
    """The result of a pass is trusted down to this share of its greatest scaled component."""
    gcrot_cycle: int = 20
    """The Krylov vectors in one cycle of GCROT."""
    gcrot_recycled: int = 20
    """The vectors that GCROT keeps from earlier cycles."""
    gcrot_stall_ratio: float = 0.95
    """A cycle has stalled if it leaves more than this share of the residual's norm."""
    gcrot_fast_ratio: float = 0.01
    """The cycles go on beyond their budget while each leaves less than this share of that norm."""
    max_sweeps: int = 200
    """The limit on Gauss–Seidel sweeps."""
    sweep_rate: float = 0.85
    """The sweeps are abandoned unless each multiplies the residual by this or less, on average."""
    sweep_lag: int = 4
    """The number of sweeps by which the residual may fall behind that rate."""

    # The eigenproblem of Noda's step (`perron` and `inverse`).

    direct_solves: int = 20
    """The steps of inverse iteration with one factorisation. A new shift needs new factors."""
    solve_rate: float = 0.25
    """Once the eigenvalue has settled, the steps go on only while each multiplies the differences
    between the rows by this or less."""
    iterative_solves: int = 4
    """The steps of inverse iteration when each is an iterative solve. A new shift then costs only
    one iteration of the path tracker."""
    near_floor: float = 1e-200
    """Inverse iteration stops when a component drops below this, since it may soon underflow."""
    singular_tolerances: int = 5
    """The shift counts as the eigenvalue when it is within this many tolerances of it."""
    restart_solves: int = 3
    """The steps of inverse iteration after a restart from a single node. The later ones spread the
    residual of that node's row over its neighbours."""
    tail_factorisations: int = 4
    """A tail beyond the range of floats is computed exactly if that takes at most this many more
    factorisations, or half as many for a linear system. A deeper tail is estimated."""
    badly_scaled_tail_factorisations: int = 100
    """The same limit for a badly scaled eigenproblem, on which Newton's method does poorly."""
    badly_scaled_mass: float = 1e-6
    """An eigenproblem is badly scaled if its mass matrix has a diagonal entry below this. The
    tensor's diagonal entries then differ by far more than λ exceeds the greatest of them."""
    underflow_depth: float = 1e-250
    """Only a row this far below the greatest component is checked for losses to underflow."""
    arnoldi_noise: float = 1e-11
    """ARPACK's vector is trusted down to this share of its greatest component."""
    arnoldi_basis: int = 24
    """The number of vectors in ARPACK's basis."""
    arnoldi_restarts: int = 50
    """The limit on ARPACK's restarts."""
    arnoldi_min_mass: float = 1e-3
    """A smaller entry of the mass matrix spreads the spectrum too widely for ARPACK."""
    small_block: int = 200
    """ARPACK skips a block of up to this many nodes. It is left to Newton's method, which usually
    soon shows that another block has a greater eigenvalue."""

    # Both vectors of a matrix (`eigenvectors` and `arnoldi`).

    scaled_rounds: int = 5
    """The limit on the runs of ARPACK for one vector, each scaled by the result of the last."""
    scaled_restarts: int = 20
    """The limit on the restarts in each of those."""
    group_sweeps: int = 4
    """The power sweeps between two tests of their progress."""
    group_rate: float = 0.4
    """The sweeps go on while each group multiplies the distance to their goal by this or less."""
    max_factorisations: int = 4
    """The limit on the shifts for one vector. The path tracker takes over after those."""
    close_shift: float = 1e-5
    """Within this share of the eigenvalue, a restart is tried before a new shift."""
    least_gain_of_guess: float = 0.99
    """A shift that is not a proved bound is tried only if it is below this share of that bound."""
    least_ratio_for_flux: float = 1e-12
    """If some row's λ - d is below this share of the greatest, no flux is returned. The gradient's
    own solve takes more care with such rows."""

    # The systems of allocation (`saddle`).

    saddle_max_cycles: int = 100
    """The greatest value of `SaddlePlan.cycles`, the budget of GMRES."""
    saddle_work_per_product: int = 450
    """The work of one iteration of GMRES, for each entry of the network's matrix."""


TUNING = HostTuning()
