"""The eigen-equations linearised at an answer, and the linear solves with them.

Differentiating `F(x) = (λ - d) x^{m-1}` gives `M dx + c dλ = b`, where M is a singular M-matrix and
b is the change of the tensor applied to x. Holding one component of x fixed, the pin, makes M
regular. Rows and columns are scaled by powers of two, so that every quantity has a moderate size
however far the vector's tail falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linear.base import Solved
from .._linear.choice import Form, Method, choose, form_for
from .._linear.operators import Map, Operator, Products, transposed
from .._numerics.control import when
from .._numerics.graph import Blocks, Mask
from .._numerics.sweeps import PATIENT, Start, run_sweeps
from .._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp, power_of_two
from .._solution import Answer
from .._tensors.base import Exponents, Vector
from .._tensors.solvable import Solvable

_MAX_PINS = 6  # each move goes to the heaviest node found, so one or two are the rule
_LIGHT = 1e3  # a pin this much lighter than the heaviest node costs the others as many digits
_LEFT_AIM, _LOOSEST_AIM = 4096, 1e-5  # in eps, which is a little above what x itself achieves
_LEAST_GROWTH = 1e-6  # of a component in one sweep, since a smaller one is mostly cancellation
_MAX_SWEEPS = 1000  # their pace ends them long before


class Variables(NamedTuple):
    """The part of an answer that depends smoothly on the tensor."""

    value: Float[Array, ""]
    mantissa: Vector  # of x
    excess: Vector  # λ - d


class Frame(NamedTuple):
    """The scaling and the structure, which are constant."""

    blocks: Blocks
    exponent: Exponents  # of x
    size: Exponents  # of each row's λ - d
    unknown: Mask  # the components that can move
    core: Mask

    @staticmethod
    def of(answer: Answer, order: int) -> "Frame":
        least = jnp.finfo(answer.excess.dtype).minexp
        support, core, largest = answer.x.mantissa > 0, answer.core, answer.excess.max()
        size = jnp.maximum(exponent_of(answer.excess), exponent_of(largest) + least // 2)
        size = jnp.where(largest > 0, jnp.maximum(size, least // 2 * 2 + 32), 0)
        exponent = jnp.where(support, answer.x.exponent, 0)
        if order > 2:
            # A zero component grows like a root of a perturbation. It has no derivative, and stays.
            labels = jnp.where(support, support.argmax(), (~support).argmax())
            return Frame(Blocks(labels.astype(jnp.int32)), exponent, size, support, core)
        exponent = jnp.where(support, exponent, jnp.maximum(exponent.min(), least // 4))
        return Frame(Blocks(jnp.zeros_like(size)), exponent, size, support | ~answer.tied, core)


class Left(NamedTuple):
    """The left null vector w of M, and the pin that it was found with."""

    vector: Vector
    pin: Int[Array, ""]
    unknown: Mask
    solved: Bool[Array, ""]

    def free(self) -> Mask:
        return self.unknown & (jnp.arange(len(self.unknown)) != self.pin)


class Linearised(NamedTuple):
    tensor: Solvable
    at: Variables
    frame: Frame

    def column(self) -> Vector:
        """c."""
        mantissa = self.at.mantissa
        return mantissa ** (self.tensor.order - 1) * power_of_two(-self.frame.size, mantissa.dtype)

    def _scaled_excess(self) -> Vector:
        """λ - d, near 1. A trace is added so that a row where it has underflowed is not empty."""
        excess = self.at.excess
        return ldexp(excess, -self.frame.size) + float(jnp.finfo(excess.dtype).eps) ** 2

    def _scaling(self) -> tuple[Wide, Exponents]:
        """x, and the exponent by which each row is divided."""
        frame = self.frame
        leading = (self.tensor.order - 1) * frame.exponent + frame.size
        # The other rows are flushed to zero. If they overflowed, a cotangent of 0 would give NaN.
        leading = jnp.where(frame.unknown, leading, -ZERO_EXPONENT // 2)
        return Wide(self.at.mantissa, frame.exponent), leading

    def residual(self, once: bool = False) -> Vector:
        """The scaled equations. `once` allows a faster form with only a first derivative in x."""
        tensor, frame, (x, leading) = self.tensor, self.frame, self._scaling()
        if once and tensor.order > 2 and tensor.tags().dense:
            wide = tensor.wide_coupling(
                x._replace(mantissa=jnp.where(frame.unknown, x.mantissa, 1)), frame.blocks
            )
            coupling = ldexp(wide.mantissa, jnp.where(frame.unknown, wide.exponent - leading, 0))
        else:
            coupling = tensor.scaled_coupling(x, frame.blocks, leading)
        return jnp.where(
            frame.unknown,
            coupling - self.at.mantissa ** (tensor.order - 1) * self._scaled_excess(),
            0,
        )

    def product(self, once: bool = False) -> Map:
        """v ↦ M v."""

        def equations(mantissa: Vector) -> Vector:
            return -self._replace(at=self.at._replace(mantissa=mantissa)).residual(once)

        return jax.linearize(equations, self.at.mantissa)[1]

    def solver(self, left: Left, product: Map, method: Method) -> Callable[[Vector, bool], Solved]:
        """Solves with the pinned M or its transpose, scaled to a unit diagonal and null vector."""
        at, free, degree = self.at, left.free(), self.tensor.order - 1
        columns = jnp.where(at.mantissa > 0, at.mantissa, 1)
        rows = 1 / (degree * columns**degree * self._scaled_excess())
        # Scaling by x makes M dominant, unless a component that is 0 can move, as in a matrix.
        tags = self.tensor.tags()._replace(dominant=degree > 1)
        blocks = Blocks.single(self.tensor.dim)
        solver = choose(method, tags)
        matrix: Operator = Products(lambda v: rows * product(columns * v))
        if form_for(solver, tags) == Form.ENTRIES:
            x, leading = self._scaling()
            terms = self.tensor.jacobian(x, self.frame.blocks, leading)
            matrix = terms.scaled(rows, columns)._replace(diagonal=jnp.ones_like(rows))

        def solve(rhs: Vector, transpose: bool) -> Solved:
            before, after = (columns, rows) if transpose else (rows, columns)
            scaled = jnp.where(free, before * rhs, 0)
            solution, solved = solver.solve(matrix, scaled, free, blocks, transpose)
            return Solved(jnp.where(free, after * solution, rhs), solved)

        return solve

    def mirrored(self, pin: Int[Array, ""]) -> Vector:
        """The w of a symmetric tensor, which is x itself, near 1 at the pin."""
        exponent = self.tensor.order * self.frame.exponent + self.frame.size
        return ldexp(self.at.mantissa, exponent - exponent[pin])

    def find_left(self, method: Method, mixes: Bool[Array, ""]) -> Left:
        """One adjoint solve, unless the pin turns out too light to anchor the others accurately.

        If the tensor `mixes` well enough for sweeps to have found x, they are tried for w first.
        """
        mantissa, frame = self.at.mantissa, self.frame
        level = Wide(jnp.where(frame.core, mantissa, 1), frame.exponent).log()
        start = Left(
            0 * mantissa,
            jnp.where(frame.core, level, -jnp.inf).argmax(),
            frame.unknown,
            jnp.array(True),
        )
        if self.tensor.symmetric:
            return start
        product, needed = self.product(once=True), frame.core.any()
        if self.tensor.prefers_products:
            vector, found = self._sweep_left(product, start.pin, mixes)
            pin = jnp.where(found, vector.argmax(), start.pin)
            start, needed = start._replace(vector=vector, pin=pin), needed & ~found

        def attempt(carry: tuple[Left, Array, Array]) -> tuple[Left, Array, Array]:
            left, _, count = carry
            unit = (jnp.arange(len(mantissa)) == left.pin).astype(mantissa.dtype)
            rhs = jnp.where(left.free(), -transposed(product)(unit), unit)
            vector, solved = self.solver(left, product, method)(rhs, True)
            weight = jnp.where(frame.core, jnp.abs(vector), 0)
            # Along a chain of zero components w can overflow, as the true derivative then does.
            overflow = ~jnp.isfinite(vector).all()
            light = (weight.max() > _LIGHT * weight[left.pin]) | ~solved
            repin = ~overflow & light & (weight.argmax() != left.pin) & (count < _MAX_PINS)
            left = Left(
                vector=jnp.maximum(vector, 0),
                pin=jnp.where(repin, weight.argmax(), left.pin),
                unknown=left.unknown & ~(overflow & (mantissa == 0)),
                solved=solved,
            )
            return left, repin | (overflow & (count < _MAX_PINS)), count + 1

        def solve(start: Left) -> Left:
            return lax.while_loop(lambda c: c[1], attempt, (start, needed, jnp.int32(0)))[0]

        # XLA builds the matrix before the loop, even if that then takes no trip.
        return when(needed, solve, start) if self.tensor.prefers_products else solve(start)

    def _sweep_left(
        self, product: Map, peak: Array, mixes: Array
    ) -> tuple[Vector, Bool[Array, ""]]:
        """Try x, in case the tensor is symmetric, and then accelerated power sweeps for w."""
        mantissa, core, degree = self.at.mantissa, self.frame.core, self.tensor.order - 1
        outflow = jnp.where(core, degree * mantissa**degree * self._scaled_excess(), 1)
        aim = min(_LEFT_AIM * float(jnp.finfo(mantissa.dtype).eps), _LOOSEST_AIM)

        def inflow(_: None, flux: Vector) -> tuple[Vector, None]:
            """The flux, w times the outflow, is the eigenvector of this map, with eigenvalue 1."""
            loss = mantissa * transposed(product)(flux / outflow)
            return jnp.where(core, jnp.fmax(flux - loss, _LEAST_GROWTH * flux), 0), None

        # Only for a matrix can w be nonzero outside the dominant block.
        suitable = core.any() & (core.all() | (self.tensor.order > 2))
        mirrored = jnp.where(core, self.mirrored(peak), 0) * outflow
        misfit = jnp.abs(inflow(None, mirrored)[0] - mirrored)
        symmetric = suitable & jnp.where(core, misfit < aim * mirrored, True).all()
        zero, needed = 0 * outflow, suitable & mixes & ~symmetric
        start = Start(core, zero, core.astype(zero.dtype), zero, zero, zero[0], needed)
        swept = run_sweeps(2, 2 * aim, _MAX_SWEEPS, PATIENT, True, inflow, None, start)
        w = jnp.where(symmetric, mirrored, swept.x) / outflow
        found = symmetric | swept.converged
        return jnp.where(found, w / w.max(), 0), found
