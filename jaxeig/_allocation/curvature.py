"""The first and second derivatives of the Lagrangian at one point.

lagrangian.py defines the Lagrangian, the row multipliers φ and the auxiliary variable ψ. The "node
variables" are log x and ψ, which are stacked in one array of type `NodeUnknowns`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.graph import Blocks, take
from .._numerics.types import Mask, Vector
from .._numerics.wide import Wide
from .._tensors.solvable import Solvable
from .elements import as_terms
from .lagrangian import Variables, objective_terms, row_terms
from .layout import Amounts
from .point import Iterate
from .programme import Programme
from .saddle import Coordinates, NodeUnknowns
from .weights import with_scaled_links


class ExtendedGradient(NamedTuple):
    """A gradient with respect to the variables and ψ, or the change of one along a step."""

    variables: Variables
    psi: Vector  # This is zero at the point. Its change along a step is the Δφ that ψ implies.


class LagrangianDerivatives:
    """The gradient at a point, products with the Hessian, and the Hessian in the node variables.

    `hessian_times_nodes` takes a step in the node variables, and `hessian_times_amounts` a step in
    the amounts. Each returns the change of the `ExtendedGradient`. The barriers are not included.
    """

    def __init__(self, programme: Programme, point: Iterate) -> None:
        self.programme, self.point = programme, point
        self._at = at = Variables.at(programme, point)
        self._zero = jnp.zeros((2, len(at.row_multiplier)), at.row_multiplier.dtype)
        self._row_gradient, self.hessian_times_nodes = jax.linearize(
            lambda nodes: self._row_gradient_at(nodes, at.amounts), self._zero
        )
        self._objective_gradient_at = functools.partial(jax.grad(objective_terms, 1), programme)
        self.hessian_times_amounts = jax.linearize(self._gradient_with_costs, at.amounts)[1]

    def _row_gradient_at(self, nodes: NodeUnknowns, amounts: Amounts) -> ExtendedGradient:
        at = self._at._replace(log_x=nodes[0], amounts=amounts)
        gradients = jax.grad(row_terms, (2, 3))(self.programme, self.point, at, nodes[1])
        return ExtendedGradient(*gradients)

    @property
    def gradient(self) -> Variables:
        return jax.tree.map(
            jnp.add, self._row_gradient.variables, self._objective_gradient_at(self._at)
        )

    @property
    def log_x_gradient(self) -> Vector:
        """The dual residual in log x.

        If each row's φ is divided among the row's terms and read as a flow to their nodes, this is
        each node's inflow minus its outflow. At the optimum the flow is a circulation.
        """
        return self._row_gradient.variables.log_x

    @property
    def benefits(self) -> Amounts:
        """The marginal benefit of each amount: minus the gradient of `row_terms` in it."""
        return -self._row_gradient.variables.amounts

    def _gradient_with_costs(self, amounts: Amounts) -> ExtendedGradient:
        """The gradient of `row_terms`, with that of the costs added in the amounts."""
        gradient, psi = self._row_gradient_at(self._zero, amounts)
        costs = self._objective_gradient_at(self._at._replace(amounts=amounts)).amounts
        return ExtendedGradient(gradient._replace(amounts=gradient.amounts + costs), psi)

    def diagonal_blocks(self, link_inverse_hessian: Amounts | None) -> Float[Array, "3 n"]:
        """Approximate each node's 2 × 2 block of the Hessian, for a preconditioner.

        The three rows are the entries for (log x, log x), (log x, ψ) and (ψ, ψ). They are computed
        as if no term contained a node twice. If there are amounts on links,
        `link_inverse_hessian` is the inverse of their diagonal Hessian, and the blocks approximate
        the Schur complement that is left when they are eliminated.
        """
        net_inflow, phi = self.log_x_gradient, self._at.row_multiplier
        degree = self.programme.degrees()
        # An undirected edge has one amount for all of its terms. Eliminating it leaves much of each
        # term's own curvature, so a symmetric tensor gets no correction.
        if (
            link_inverse_hessian is not None
            and not self.programme.scenarios(link_inverse_hessian)[0][0].symmetric
        ):
            correction = self.hessian_times_amounts(link_inverse_hessian * self.benefits)
            net_inflow, phi = net_inflow + correction.variables.log_x, phi + correction.psi
        phi = phi.clip(0)
        inflow = (net_inflow + degree * phi).clip(0)
        return jnp.stack([degree**2 * phi + inflow, -degree * phi, phi])

    def entries(self, link_inverse_hessian: Amounts | None) -> list[Coordinates]:
        """The Hessian in the node variables, as a sum of small dense blocks for each scenario.

        Any amounts on links are eliminated, as in `diagonal_blocks`, but without approximation.
        """
        programme, at, entries, start = self.programme, self._at, [], 0
        eliminated = None
        if link_inverse_hessian is not None:
            eliminated = programme.layout.split(link_inverse_hessian * self.benefits)["links"]
        vectors = self.point.x, programme.structure.coupled, at.row_multiplier
        for tensor, *rest in programme.scenarios(at.amounts, *vectors):
            nodes, rows, hessian = _element_hessians(tensor, eliminated, *rest)
            indices = start + jnp.vstack([nodes, rows + len(at.row_multiplier)])
            entries.append(Coordinates(indices, hessian))
            start += tensor.dim
        return entries


def _element_hessians(
    coupling: Solvable,
    eliminated: Array | None,
    blocks: Blocks,
    x: Wide,
    coupled: Mask,
    phi: Vector,
) -> tuple[Array, Array, Array]:
    """Return each element's nodes and rows, and its Hessian in their log x and ψ respectively.

    An element is a group of terms that share a few nodes, such as an edge, and a place is a
    position in its list of nodes. Each element gets its own copy of its variables, so one
    Hessian-vector product for each local variable gives a column of every element's Hessian.

    `eliminated` is each link's marginal benefit over its second derivative. It is the fraction of
    the curvature along the link's gradient that is removed when the link's amount is eliminated.
    """
    tensor = as_terms(coupling)
    elements, degree = tensor.elements(), tensor.order - 1
    nodes, rows, places = elements.nodes, elements.rows, len(elements.nodes)
    leading = jnp.where(coupled, tensor.leading_exponents(x, blocks), 0)
    weights = take(phi / jnp.where(coupled, tensor.scaled_coupling(x, blocks, leading), 1), rows)

    def terms(tensor: Any, local: Array) -> Array:
        """The terms of φ r exp(ψ). `local` stacks log x at each place and ψ at each row."""
        scaled = tensor.element_terms(x, blocks, leading, local[:places])
        return weights * scaled * jnp.exp(local[places:] - degree * local[: len(rows)])

    zero = jnp.zeros((places + len(rows), nodes.shape[1]), x.mantissa.dtype)
    gradient, hessian_times = jax.linearize(
        jax.grad(lambda local: terms(tensor, local).sum()), zero
    )
    hessian = jax.vmap(lambda unit: hessian_times(unit[:, None] + zero))(
        jnp.eye(len(zero), dtype=zero.dtype)
    )
    if eliminated is not None:
        # The Schur complement subtracts `eliminated * g gᵀ / total` for each link, where g is the
        # gradient of the link's terms and `total` is their sum.
        owners = jnp.concatenate([elements.owners, elements.owners[: len(rows)]])
        same_link = owners[:, None] == owners[None]
        removed = terms(as_terms(with_scaled_links(coupling, eliminated)), zero)
        removed, total = (_sum_by_link(same_link, part) for part in (removed, gradient[places:]))
        total = jnp.where(total > 0, total, 1)
        correction = (removed / total * (gradient / total))[:, None] * gradient[None]
        hessian -= jnp.where(same_link, correction, 0)
    return nodes, rows, hessian


def _sum_by_link(same_link: Array, terms: Array) -> Array:
    """For each local variable of each element, sum the terms that belong to the same link."""
    return jnp.where(same_link[:, -len(terms) :], terms[None], 0).sum(axis=1)
