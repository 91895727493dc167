"""A solver for Newton's equations in allocation, which form a saddle-point system.

There are two unknowns for each node, and a border of a few more. As one vector they are ordered as
every node's first unknown, every node's second unknown, and then the border.

The matrix is not an M-matrix, so the other solvers do not apply. A small system is factorised
densely. A large one is solved by GMRES until a solve costs more than a factorisation would. From
then on it is factorised by SuperLU on the host, or densely if there is no host and its size allows.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .._linear.choice import DENSE_NODES, Tags
from .._linear.host.tuning import TUNING as HOST_TUNING
from .._linear.krylov import DENSE_FALLBACK_NODES, restarted_gmres
from .._numerics.graph import node_numbers, take
from .._numerics.matrices import solve
from .._numerics.types import Flag
from .._runtime.control import when
from .._runtime.host import on_host
from .._runtime.reductions import greatest
from . import saddle_host
from .saddle_host import SaddlePlan

NodeUnknowns = Float[Array, "2 n"]  # a value for each of the two unknowns of every node
Unknowns = tuple[
    NodeUnknowns, Float[Array, " border"]
]  # a whole vector of unknowns or of residuals


@dataclasses.dataclass(frozen=True)
class _Tuning:
    """The sizes and budgets that decide how a system is solved."""

    small_nodes: int = 512
    """Up to this many nodes in all scenarios together, and up to `small_entries`, a dense
    factorisation is cheaper than iterating."""
    small_entries: int = 2**18
    """The most entries of H that such a small system may have, on average for each scenario."""
    max_listed_entries: int = 2**26
    """H is not listed for the host if it has more entries, since the list would take gigabytes."""
    batch_size: int = 44
    """The number of products with the matrix that are computed at once, which bounds the memory."""
    reduction_per_budget: float = 0.01
    """GMRES gets `SaddlePlan.cycles` cycles for each reduction of the residual by this factor."""
    cycles_before_host: int = 1
    """The first value of `SaddlePlan.cycles` if the host can factorise, which may raise it."""
    cycles_before_dense: int = 3
    """The value of `SaddlePlan.cycles` if the alternative is a dense factorisation."""


_TUNING = _Tuning()


class Coordinates(NamedTuple):
    """A sparse matrix as a sum of small dense blocks.

    Block k adds `values[:, :, k]` in the rows and columns `unknowns[:, k]`. The two unknowns of
    node i have the numbers i and n + i.
    """

    unknowns: Int[Array, "width count"]
    values: Float[Array, "width width count"]


class Saddle(NamedTuple):
    """A linear system A u = b, given by a function that computes its residuals.

    On the nodes' unknowns, A is diag(scale) H + diag(shift) for a symmetric H.
    """

    # `residuals(u, t)` is A u - t b.
    residuals: Callable[[Unknowns, Array], Unknowns]
    like: Unknowns  # zeros, in the shape of the unknowns
    entries: Callable[[], list[Coordinates]]  # lists the entries of H
    # Approximates each node's 2 × 2 diagonal block of H, by its entries (0, 0), (0, 1) and (1, 1).
    diagonal_blocks: Callable[[], Float[Array, "3 n"]]
    scale: NodeUnknowns
    shift: NodeUnknowns

    def columns(self, first: int) -> tuple[Float[Array, "count size"], Float[Array, " size"]]:
        """The columns of A from number `first` on, as the rows of an array, and b."""
        zeros, unravel = ravel_pytree(self.like)

        def column(k: Array) -> Array:
            unit = (node_numbers(len(zeros) + 1) == k).astype(zeros.dtype)
            return ravel_pytree(self.residuals(unravel(unit[:-1]), unit[-1]))[0]

        # The last unit vector has u = 0 and t = 1, and so gives -b.
        columns = _map_in_batches(column, node_numbers(len(zeros) + 1)[first:])
        return columns[:-1], -columns[-1]

    def stored(self) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
        """A as a dense array, and b."""
        columns, rhs = self.columns(0)
        return columns.T, rhs

    def product(self, unknowns: Array) -> Array:
        sides = ravel_pytree(self.like)[1](unknowns)
        return ravel_pytree(self.residuals(sides, jnp.zeros((), unknowns.dtype)))[0]

    def border(self) -> "BorderBlocks":
        """The border's columns and rows, from products with A and with its transpose."""
        inner, zeros = self.scale.size, ravel_pytree(self.like)[0]
        columns, rhs = self.columns(inner)
        pullback = jax.vjp(self.product, zeros)[1]
        indices = node_numbers(len(zeros))
        rows = _map_in_batches(
            lambda k: pullback((indices == k).astype(rhs.dtype))[0], indices[inner:]
        )
        return BorderBlocks(columns[:, :inner], rows[:, :inner], rows[:, inner:], rhs)

    def preconditioner(self, border: "BorderBlocks") -> Callable[[Array], Array]:
        """The inverse of A with H replaced by its 2 × 2 diagonal blocks.

        Each block is factorised on its own, and the border is solved by its Schur complement.
        """
        h00, h01, h11 = self.diagonal_blocks()
        pivot = self.scale[0] * h00 + self.shift[0]
        upper, lower = self.scale[0] * h01 / pivot, self.scale[1] * h01
        second_pivot = self.scale[1] * h11 + self.shift[1] - lower * upper
        second_pivot = jnp.where(second_pivot == 0, self.shift[0], second_pivot)

        def by_node(rhs: Array) -> Array:
            top, bottom = rhs.reshape(2, -1)
            second = (bottom - lower * top / pivot) / second_pivot
            return jnp.append(top / pivot - upper * second, second)

        columns = jax.vmap(by_node)(border.columns)
        schur = border.corner - border.rows @ columns.T
        inverse = _solve_dense(schur, jnp.eye(len(schur), dtype=schur.dtype))

        def apply(rhs: Array) -> Array:
            nodes = by_node(rhs[: self.scale.size])
            outer = inverse @ (rhs[self.scale.size :] - border.rows @ nodes)
            return jnp.append(nodes - outer @ columns, outer)

        return apply

    def listed(self, border: "BorderBlocks") -> "Listed":
        hessian = [
            Coordinates(unknowns, take(self.scale.ravel(), unknowns)[:, None] * values)
            for unknowns, values in self.entries()
        ]
        return Listed(hessian, self.shift.ravel(), border)


class BorderBlocks(NamedTuple):
    """The border of A = [[inner, columnsᵀ], [rows, corner]], where `inner` is the nodes' part."""

    columns: Float[Array, "border inner"]
    rows: Float[Array, "border inner"]
    corner: Float[Array, "border border"]
    rhs: Float[Array, " size"]  # the whole right-hand side


class Listed(NamedTuple):
    """The equations of a `Saddle` as arrays, which can be sent to the host."""

    hessian: list[Coordinates]  # diag(scale) H
    shift: Array
    border: BorderBlocks

    def stored(self) -> Float[Array, "size size"]:
        inner, (columns, rows, corner, _) = jnp.diag(self.shift), self.border
        for unknowns, values in self.hessian:
            inner = inner.at[unknowns[:, None], unknowns[None]].add(values)
        return jnp.block([[inner, columns.T], [rows, corner]])


def _map_in_batches(function: Callable[[Array], Array], items: Array) -> Array:
    """`vmap`, but a few items at a time if there are many, to bound the memory."""
    if len(items) <= _TUNING.batch_size:
        return jax.vmap(function)(items)
    padded = jnp.pad(items, (0, -len(items) % _TUNING.batch_size))
    return lax.map(function, padded, batch_size=_TUNING.batch_size)[: len(items)]


class _Attempt(NamedTuple):
    """The state of the loop that tries GMRES and then a factorisation."""

    value: Array
    solved: Flag
    plan: SaddlePlan
    running: Flag


class SaddleSolver(eqx.Module):
    """The choice of method for a sequence of systems with one sparsity pattern."""

    plan: SaddlePlan
    # What follows if GMRES runs out of cycles: "host" for SuperLU, "stored" for dense LU, or None.
    direct: str | None = eqx.field(static=True)
    iterates: bool = eqx.field(static=True)  # if not, the system is small and always gets dense LU

    @staticmethod
    def of(tags: list[Tags], entries: list[int | None]) -> "SaddleSolver":
        """Choose the methods from each scenario's tags and its number of entries in H.

        That number is `None` for a scenario whose entries cannot be listed.
        """
        dim, count = sum(one.dim for one in tags), sum(one or 0 for one in entries)
        listed = None not in entries and count <= _TUNING.max_listed_entries
        each_small = all(one.dim <= DENSE_NODES for one in tags)
        small = (
            listed
            and each_small
            and dim <= _TUNING.small_nodes
            and count <= _TUNING.small_entries * len(tags)
        )
        direct = "stored" if all(one.dense for one in tags) or dim <= DENSE_FALLBACK_NODES else None
        if listed and not each_small and all(one.local for one in tags):
            direct = "host"
        budgets = {
            "host": _TUNING.cycles_before_host,
            "stored": _TUNING.cycles_before_dense,
            None: HOST_TUNING.saddle_max_cycles,
        }
        cycles = jnp.int32(budgets[direct])
        plan = SaddlePlan(node_numbers(dim), cycles, jnp.array(False), jnp.array(direct is None))
        return SaddleSolver(plan, direct, not small)

    def solve(
        self, matrix: Saddle, rtol: float, needed: Array
    ) -> tuple[Unknowns, "SaddleSolver", Flag]:
        """Return the solution, the solver for the next system, and whether the solve converged.

        GMRES applies `rtol` to the residual's 2-norm, so the rows must be scaled alike. If the
        solve is not `needed`, as for a finished member of a batch, the result may be meaningless.
        """
        zeros, unravel = ravel_pytree(matrix.like)
        if not self.iterates:
            return unravel(_solve_dense(*matrix.stored())), self, jnp.array(True)
        border = matrix.border()

        def iterate(last: _Attempt) -> _Attempt:
            cycles = jnp.where(last.running, last.plan.cycles, 0)
            cycles *= math.ceil(math.log(rtol) / math.log(_TUNING.reduction_per_budget))
            precondition = matrix.preconditioner(border)
            found = restarted_gmres(matrix.product, precondition, border.rhs, 2 * rtol, cycles, 2)
            return last._replace(value=found.value, solved=found.converged)

        def factorise(last: _Attempt) -> _Attempt:
            stalled = last.running & ~last.solved & ~last.plan.iterate_only
            if self.direct == "host":
                arguments = matrix.listed(border), last.plan, stalled
                like = zeros, stalled, last.plan
                value, solved, plan = on_host(saddle_host.solve, _portable, *arguments, like=like)
                return _Attempt(jnp.where(solved, value, last.value), solved, plan, last.running)
            plan = last.plan._replace(cycles=jnp.int32(0))
            return _Attempt(_solve_dense(*matrix.stored()), jnp.array(True), plan, last.running)

        def attempt(last: _Attempt) -> _Attempt:
            last = when(last.running & (last.plan.cycles > 0), iterate, last)
            stalled = last.running & ~last.solved & ~last.plan.iterate_only
            last = when(stalled, factorise, last) if self.direct else last
            # If the host has only raised the budget of GMRES, another attempt follows.
            return last._replace(running=stalled & ~last.solved)

        start = _Attempt(zeros, jnp.array(False), self.plan, needed)
        end = lax.while_loop(lambda last: last.running, attempt, start)
        return unravel(end.value), SaddleSolver(end.plan, self.direct, True), end.solved


def _portable(matrix: Listed, plan: SaddlePlan, needed: Array) -> tuple[Array, Array, SaddlePlan]:
    """Stand in for `saddle_host.solve`: use dense LU if affordable, or else leave it to GMRES."""
    rhs = matrix.border.rhs
    if len(plan.order) <= DENSE_FALLBACK_NODES:
        return _solve_dense(matrix.stored(), rhs), needed, plan._replace(cycles=jnp.int32(0))
    cycles = jnp.int32(HOST_TUNING.saddle_max_cycles)
    return rhs, jnp.array(False), plan._replace(cycles=cycles, iterate_only=needed)


def _solve_dense(array: Float[Array, "size size"], rhs: Array) -> Array:
    """Equilibrate the rows and solve by LU, for one right-hand side or a matrix of them."""
    row_norms = greatest(jnp.abs(array), axis=1)[:, None]
    return solve(array / row_norms, rhs.reshape(len(rhs), -1) / row_norms).reshape(rhs.shape)
