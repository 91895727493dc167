"""Newton's equations for allocation: two unknowns a node, and a border of two more.

They are not an M-matrix's, so they have a solver of their own, with the same three methods. A small
system is factorised densely. A large one goes to GMRES until a solve takes more products than a
factorisation would cost, and from then on to SuperLU on the host, or to dense LU if there is none.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._numerics.control import when
from .._numerics.graph import node_numbers, take
from .._numerics.host import on_host
from .choice import DENSE_NODES, Tags
from .host import saddle
from .host.saddle import MOST_CYCLES, Plan
from .krylov import STORABLE, gmres

Halves = Float[Array, "2 n"]
Sides = tuple[Halves, Float[Array, "2"]]

_FEW_ENTRIES = 2**18  # listing more costs more than the few products that GMRES may need
_MOST_ENTRIES = 2**26  # a list of more would take gigabytes
_A_CYCLE = 0.01  # what each cycle has to leave of the residual


class Coordinates(NamedTuple):
    """A sum of small dense blocks. The second half's unknowns are numbered from n."""

    unknowns: Int[Array, "width count"]
    values: Float[Array, "width width count"]


class Saddle(NamedTuple):
    """The matrix [[scale * H + shift, columns], [rows, corner]], for a symmetric H."""

    product: Callable[[Halves], Halves]  # with H
    entries: Callable[[], Coordinates]  # of H
    diagonal_blocks: Callable[
        [], Float[Array, "3 n"]
    ]  # roughly H's 2 × 2 blocks, by upper triangle
    scale: Halves
    shift: Halves
    columns: Float[Array, "2 2 n"]
    rows: Float[Array, "2 2 n"]
    corner: Float[Array, "2 2"]

    def times(self, unknowns: Sides) -> Sides:
        nodes, border = unknowns
        top = self.scale * self.product(nodes) + self.shift * nodes + _mixed(border, self.columns)
        return top, _dots(self.rows, nodes) + self.corner @ border

    def preconditioner(self) -> Callable[[Sides], Sides]:
        """The inverse with H cut down to its diagonal blocks."""
        first, both, second = self.diagonal_blocks()
        pivot = self.scale[0] * first + self.shift[0]
        upper, lower = self.scale[0] * both / pivot, self.scale[1] * both
        rest = self.scale[1] * second + self.shift[1] - lower * upper
        rest = jnp.where(rest == 0, self.shift[0], rest)

        def by_node(rhs: Halves) -> Halves:
            last = (rhs[1] - lower * rhs[0] / pivot) / rest
            return jnp.stack([rhs[0] / pivot - upper * last, last])

        columns = jax.vmap(by_node)(self.columns)
        (a, b), (c, d) = self.corner - jax.vmap(_dots, (None, 0), 1)(self.rows, columns)
        inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)

        def apply(rhs: Sides) -> Sides:
            nodes = by_node(rhs[0])
            border = inverse @ (rhs[1] - _dots(self.rows, nodes))
            return nodes - _mixed(border, columns), border

        return apply

    def listed(self) -> "Listed":
        unknowns, values = self.entries()
        values = take(self.scale.ravel(), unknowns)[:, None] * values
        return Listed(Coordinates(unknowns, values), *self._frame())

    def stored(self) -> Float[Array, "size size"]:
        """From products alone."""
        units = jnp.eye(self.scale.size, dtype=self.scale.dtype).reshape(-1, *self.scale.shape)
        core = lax.map(lambda unit: (self.scale * self.product(unit)).ravel(), units).T
        return _bordered(core, *self._frame())

    def _frame(self) -> tuple[Array, Array, Array, Array]:
        return (
            self.shift.ravel(),
            self.columns.reshape(2, -1),
            self.rows.reshape(2, -1),
            self.corner,
        )


class Listed(NamedTuple):
    """The same matrix as arrays, with the two halves end to end."""

    core: Coordinates
    shift: Array
    columns: Array
    rows: Array
    corner: Array

    def stored(self) -> Float[Array, "size size"]:
        (unknowns, values), size = self.core, len(self.shift)
        places = (unknowns[:, None] * size + unknowns[None]).ravel()
        core = jnp.zeros(size * size, values.dtype).at[places].add(values.ravel())
        return _bordered(core.reshape(size, size), *self[1:])


class _Try(NamedTuple):
    value: Array
    solved: Bool[Array, ""]
    plan: Plan
    again: Bool[Array, ""]


class SaddleSolver(eqx.Module):
    plan: Plan
    direct: str | None = eqx.field(static=True)  # "host", "listed" or "stored"
    iterates: bool = eqx.field(static=True)

    @staticmethod
    def of(tags: Tags, entries: int | None) -> "SaddleSolver":
        """`entries` is the length of H's list, if it has one."""
        listed = entries is not None and entries <= _MOST_ENTRIES
        small = listed and tags.dim <= DENSE_NODES and cast(int, entries) <= _FEW_ENTRIES
        direct = "stored" if tags.dense or tags.dim <= STORABLE else None
        if listed and (small or tags.local):
            direct = "listed" if tags.dim <= DENSE_NODES else "host"
        cycles = jnp.int32(1 if direct == "host" else MOST_CYCLES if direct is None else 3)
        plan = Plan(node_numbers(tags.dim), cycles, jnp.array(False), jnp.array(direct is None))
        return SaddleSolver(plan, direct, not small)

    def solve(
        self, matrix: Saddle, rhs: Sides, rtol: Any, needed: Array
    ) -> tuple[Sides, "SaddleSolver", Bool[Array, ""]]:
        """An iteration is judged by its residual's 2-norm, so the rows must be in like units."""
        flat, unravel = ravel_pytree(rhs)
        if not self.iterates:
            return unravel(_dense(matrix.listed().stored(), flat)), self, jnp.array(True)

        def iterate(last: _Try) -> _Try:
            cycles = jnp.where(last.again, last.plan.cycles, 0)
            cycles *= math.ceil(math.log(rtol) / math.log(_A_CYCLE))
            return last._replace(**_gmres(matrix, rhs, rtol, cycles)._asdict())

        def factorise(last: _Try) -> _Try:
            wanted = last.again & ~last.solved & ~last.plan.final
            if self.direct == "host":
                like = flat, wanted, last.plan
                found = on_host(
                    saddle.solve, _portable, matrix.listed(), flat, last.plan, wanted, like=like
                )
                return _Try(jnp.where(found[1], found[0], last.value), *found[1:], last.again)
            array = matrix.listed().stored() if self.direct == "listed" else matrix.stored()
            plan = last.plan._replace(cycles=jnp.int32(0))
            return _Try(_dense(array, flat), jnp.array(True), plan, last.again)

        def attempt(last: _Try) -> _Try:
            last = when(last.again & (last.plan.cycles > 0), iterate, last)
            stalled = last.again & ~last.solved & ~last.plan.final
            last = when(stalled, factorise, last) if self.direct else last
            return last._replace(again=stalled & ~last.solved)

        start = _Try(jnp.zeros_like(flat), jnp.array(False), self.plan, needed)
        found = lax.while_loop(lambda last: last.again, attempt, start)
        return unravel(found.value), SaddleSolver(found.plan, self.direct, True), found.solved


class _Iterated(NamedTuple):
    value: Array
    solved: Bool[Array, ""]


def _gmres(matrix: Saddle, rhs: Sides, rtol: float, cycles: Int[Array, ""]) -> _Iterated:
    (flat, unravel), precondition = ravel_pytree(rhs), matrix.preconditioner()
    size = jnp.maximum(jnp.abs(flat).max(), jnp.finfo(flat.dtype).tiny)

    def product(v: Array) -> Array:
        return ravel_pytree(matrix.times(precondition(unravel(v))))[0]

    found = gmres(product, flat / size, rtol, cycles)
    solved = jnp.linalg.norm(product(found) - flat / size) <= 2 * rtol * jnp.linalg.norm(
        flat / size
    )
    return _Iterated(size * ravel_pytree(precondition(unravel(found)))[0], solved)


def _portable(matrix: Listed, rhs: Array, plan: Plan, wanted: Array) -> tuple[Array, Array, Plan]:
    if len(plan.order) <= STORABLE:
        return _dense(matrix.stored(), rhs), wanted, plan._replace(cycles=jnp.int32(0))
    return rhs, jnp.array(False), plan._replace(cycles=jnp.int32(MOST_CYCLES), final=wanted)


def _dense(array: Float[Array, "size size"], rhs: Array) -> Array:
    sizes = jnp.abs(array).max(axis=1)
    return jsl.lu_solve(jsl.lu_factor(array / sizes[:, None]), rhs / sizes)


def _bordered(core: Array, shift: Array, columns: Array, rows: Array, corner: Array) -> Array:
    return jnp.block([[core + jnp.diag(shift), columns.T], [rows, corner]])


def _mixed(border: Array, columns: Array) -> Halves:
    return border[0] * columns[0] + border[1] * columns[1]


def _dots(rows: Array, nodes: Halves) -> Array:
    return (rows * nodes[None]).sum(axis=(1, 2))
