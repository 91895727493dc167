"""`resolvent`: the solution of M x = b, where M = shift · I - A.

M is a nonsingular M-matrix, with a nonnegative inverse, exactly if the shift is above the dominant
eigenvalue. Any y > 0 with M y > 0 proves that, so the eigenvalue itself is not needed. The inverse
also bounds the error: if each row of M x = b holds to within e, then x is right to within M⁻¹ e.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._eigen import check_values, dominant_eigenpair
from .._inputs.node_names import by_label
from .._inputs.prepare import prepare, promoted
from .._linear.base import Solved, diagonal_shift
from .._linear.choice import DENSE_NODES, Form, choose, form_for
from .._linear.operators import Map, MatrixForm, Products, linear_map, transposed
from .._numerics.graph import Blocks
from .._numerics.types import Count, Flag, Scalar, Vector
from .._numerics.wide import Wide
from .._reporting.errors import raise_on_failure, unless_stalled
from .._reporting.options import by_precision
from .._reporting.results import RESULTS
from .._runtime.batches import unless
from .._runtime.control import loop, unless_finished
from .._runtime.programs import jit
from .._runtime.sharding import equally_varying, unchecked
from .._runtime.stages import if_traced, run_stages, stage
from .._runtime.tangents import constant, constant_if, tangent_of
from .._tensors.arrays import real_array
from .._tensors.functions.operator import shaped
from .._tensors.solvable import Solvable

# Refinement goes on while each pass multiplies the residual by at most this.
_PROGRESS = 1e-2
# The products in each of the two phases of `_plainly_too_low`.
_SWEEPS = 10


def resolvent(matrix: Any, b: Any, shift: Any = 1.0, *, throw: bool = True) -> Any:
    """Solve `(shift * I - A) x = b`, for a shift above the dominant eigenvalue of A.

    If b is nonnegative, every component of x keeps its relative accuracy. There are implicit
    derivatives in the matrix, in b and in the shift.

    Args:
        matrix: Any tensor of order 2, an `Operator` included.
        b: A vector of any signs. For an `Operator` it has the structure of `like`.
        shift: A number.
        throw: Whether a failure raises, under `jit` too. If not, x is NaN. It is a failure if the
            shift is not above the eigenvalue, or so near to it that x would be inaccurate.

    Returns:
        x, which has the structure of b.
    """
    given = promoted(matrix, b, shift)
    tensor = prepare(given)
    if tensor.order != 2:
        raise ValueError(f"The resolvent needs a matrix, but this tensor has order {tensor.order}.")
    b, shift = (
        real_array(by_label(b, given, "b"), "b", check_range=True),
        real_array(shift, "shift"),
    )
    if b.shape != (tensor.dim,):
        raise ValueError(f"b must have length {tensor.dim}, but has shape {b.shape}.")
    if shift.shape:
        raise ValueError(f"shift must be a number, but has shape {shift.shape}. See add_diagonal.")
    system = _System(tensor, shift.astype(tensor.dtype), b.astype(tensor.dtype))
    x, result = run_stages(_find, system)
    if throw:
        describe = functools.partial(_describe_fault, result=result)
        x = raise_on_failure(x, result, constant(system), describe)
    return shaped(_output(if_traced(system), x, result, throw), given)


class _System(NamedTuple):
    tensor: Solvable
    shift: Scalar
    b: Vector

    def pivots(self) -> Vector:
        return self.shift - self.tensor.diagonal()

    def product(self, x: Vector) -> Vector:
        return self.pivots() * x - self.tensor.coupling(x)

    def rounding(self, x: Vector, rhs: Vector) -> Vector:
        """The typical rounding error of each row of the residual `rhs - M x`."""
        rounding, info = self.tensor.rounding().typical(), jnp.finfo(x.dtype)
        terms = (self.pivots() * jnp.abs(x) + jnp.abs(rhs)) * (4 + jnp.sqrt(rounding.plain))
        # A row that has any terms may lose some of them to underflow.
        nonzero = (x != 0).astype(x.dtype)
        underflow = jnp.where(nonzero + self.tensor.coupling(nonzero) > 0, 4 * info.tiny, 0)
        return float(info.eps) * (terms + rounding.diagonal * jnp.abs(x)) + underflow

    def scaled(self) -> MatrixForm:
        """M with each row divided by its pivot, in the form that the linear solver takes."""
        tensor, pivots, tags = self.tensor, self.pivots(), self.tensor.tags()
        ones, divisor = jnp.ones_like(pivots), Wide.of(pivots)
        if form_for(choose("auto", tags), tags) != Form.ENTRIES:
            coupling = linear_map(tensor.coupling, ones) if tags.applied else tensor.coupling
            return Products(lambda x: x - coupling(x) / pivots)
        entries = tensor.jacobian(Wide.of(ones), Blocks.single(len(ones)), divisor.exponent)
        return entries.scaled(1 / divisor.mantissa, ones)._replace(diagonal=ones)


class _Refinement(NamedTuple):
    x: Vector
    residual: Vector  # zero in the rows that hold to within rounding
    solved: Flag
    running: Flag


def _solve(system: _System, rhs: Vector, needed: Flag, transpose: bool = False) -> Solved:
    """Solve with M or its transpose.

    An iterative solver is accurate only relative to the greatest component. So it is given the
    residuals of the rows that do not hold yet, for as long as those keep falling.
    """
    matrix, pivots, n = system.scaled(), system.pivots(), len(rhs)
    solver, free = choose("auto", system.tensor.tags()), jnp.full(n, needed)
    product: Map = transposed(matrix.product) if transpose else matrix.product
    rhs = rhs if transpose else rhs / pivots
    tolerance = 16 * diagonal_shift(rhs.dtype)

    def step(state: _Refinement) -> _Refinement:
        change, solved = solver.solve(matrix, state.residual, free, Blocks.single(n), transpose)
        x = state.x + change
        residual = rhs - product(x)
        residual = jnp.where(jnp.abs(residual) > tolerance * jnp.abs(x), residual, 0)
        size, before = (jnp.abs(r).max() for r in (residual, state.residual))
        running = solved & (size > _negligible(x)) & (size < _PROGRESS * before)
        return unless_finished(state.running, _Refinement(x, residual, solved, running), state)

    last = loop(step, _Refinement(jnp.zeros_like(rhs), rhs, jnp.array(True), needed))
    return Solved(last.x / pivots if transpose else last.x, last.solved)


def _negligible(x: Vector) -> Scalar:
    """Components below this are too near to underflow to keep their relative accuracy."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    return jnp.abs(x).max() * tiny**0.85 + 16 * tiny


def _plainly_too_low(system: _System) -> Flag:
    """A quick test, which spares an iterative solver the systems that would take it longest.

    A nonzero z ≥ 0 with M z ≤ 0 proves that the shift is too low. Power sweeps give a candidate,
    whose components are then set to zero wherever that inequality fails.
    """
    pivots = system.pivots()

    def step(k: Count, state: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        z, image = state[0], system.tensor.coupling(state[0]) / pivots
        swept, holds = (z + image) / (z + image).max(), image >= z
        return jnp.where(k < _SWEEPS, swept, jnp.where(holds, z, 0)), holds.all() & (z > 0).any()

    if system.tensor.tags().dense or len(pivots) <= DENSE_NODES:
        return jnp.array(False)
    return lax.fori_loop(0, 2 * _SWEEPS, step, (jnp.ones_like(pivots), jnp.array(False)))[1]


def _find(system: _System) -> tuple[Vector, RESULTS]:
    validity = check_values(system.tensor).validity
    x, error, result, settled = _first_solve(system, validity)
    return x, unless(settled, result, _check, system, x, error, result)


def _tolerance(x: Vector) -> float:
    return by_precision(None, x.dtype, double=1e-7, single=1e-2)


@functools.partial(stage, long_running=True)
def _first_solve(system: _System, validity: RESULTS) -> tuple[Vector, Vector, RESULTS, Flag]:
    """Return x, the error of each row, the status, and whether that status is final."""
    b, finite = system.b, jnp.isfinite(system.b).all() & jnp.isfinite(system.shift)
    too_low = (system.pivots() <= 0).any() | _plainly_too_low(system)
    result = RESULTS.where(too_low, RESULTS.shift_too_low, RESULTS.successful)
    result = RESULTS.where(finite, result, RESULTS.nonfinite_argument)
    result = RESULTS.where(validity == RESULTS.successful, result, validity)
    valid = result == RESULTS.successful
    x, _ = _solve(system, b, valid)
    x = jnp.where((b >= 0).all() & (x < 0), 0, x)
    error = jnp.abs(b - system.product(x)) + system.rounding(x, b)
    # If b is positive, x can serve as y. And if e is small beside b, then so is M⁻¹ e beside x.
    proved = ((x > 0) & (error < _tolerance(x) * b)).all()
    return x, error, result, proved | ~valid


@functools.partial(stage, long_running=True)
def _check(system: _System, x: Vector, error: Vector, result: RESULTS) -> RESULTS:
    """Test the shift and bound the error of x, with one further solve for each."""
    pivots, yes = system.pivots(), jnp.array(True)
    (y, bound), solved = lax.map(lambda rhs: _solve(system, rhs, yes), jnp.stack([pivots, error]))
    bound = jnp.abs(bound)
    stable = ((y > 0) & (system.product(y) > system.rounding(y, pivots))).all()
    sizes = jnp.where((system.b >= 0).all(), x, jnp.abs(x).max())
    accurate = (bound <= _tolerance(x) * sizes + _negligible(x)).all() & jnp.isfinite(x).all()
    # The bound was itself computed, so confirm that twice it covers the error of every row.
    accurate &= (2 * system.product(bound) + pivots * _negligible(x) >= error).all()
    result = RESULTS.where(accurate, result, RESULTS.inaccurate_resolvent)
    result = RESULTS.where(solved.all(), result, RESULTS.linear_solve_stalled)
    return RESULTS.where(stable, result, RESULTS.shift_too_low)


def _describe_fault(system: _System, result: RESULTS) -> str | None:
    if not (result == RESULTS.shift_too_low) | (result == RESULTS.inaccurate_resolvent):
        return None if result == RESULTS.nonfinite_argument else system.tensor.describe_fault()
    pair = dominant_eigenpair(system.tensor, throw=False)
    found = f"{pair.value:.12g}" if pair.result == RESULTS.successful else None
    found = found or f"between {pair.lower:.12g} and {pair.upper:.12g}"
    return f"the shift is {system.shift:.12g}, and the eigenvalue is {found}"


@jit
def _output(system: _System | None, x: Vector, result: RESULTS, throw: bool) -> Vector:
    """x, or NaN after a failure. Given the system, it is differentiable in that."""
    successful = result == RESULTS.successful
    if system is not None:
        known = constant_if(~successful, system), jnp.where(successful, x, 0), successful
        x = _implicit(*equally_varying(known), throw=throw)
    return jnp.where(successful, x, jnp.nan)


@eqx.filter_custom_jvp
def _implicit(system: _System, x: Vector, successful: Flag, *, throw: bool) -> Vector:
    """The known x, as a function of the system for the purpose of differentiation."""
    return x


@_implicit.def_jvp
@jax.default_matmul_precision("highest")
def _implicit_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Vector, Vector]:
    """M dx = db - dM x."""
    (system, _, successful), x = primals, _implicit(*primals, throw=throw)

    def solve(_: Any, rhs: Vector, transpose: bool = False) -> Vector:
        found, solved = unchecked(_solve, constant(system), rhs, successful, transpose)
        return unless_stalled(found, solved, throw)

    rhs = tangent_of(lambda system: system.b - system.product(x), system, tangents[0])
    product = jax.linearize(system.product, jnp.ones_like(x))[1]
    transposed_solve = functools.partial(solve, transpose=True)
    return x, lax.custom_linear_solve(product, rhs, solve, transposed_solve)
