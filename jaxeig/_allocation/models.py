"""How the amounts change the tensor of each scenario.

The search writes row i of a scenario as `exp(log_scale_i) F_i(x) + diagonal_i x_i^{m-1}`. F is the
coupling, or off-diagonal part, of a tensor from the model's `couplings`, and the model's `rows`
gives the other two factors. A vector over the nodes concatenates the nodes of all the scenarios.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.types import Vector
from .._runtime.closures import Closure
from .._tensors.adjusted import AdjustedTensor
from .._tensors.solvable import Solvable
from .layout import MODEL
from .weights import with_scaled_links

Parts = dict[str, Array]  # the amounts by effect, in the user's units


class RowFactors(NamedTuple):
    """For each row, the logarithm of the factor on its coupling, and its diagonal entry."""

    log_scale: Vector
    diagonal: Vector


class EffectsModel(eqx.Module):
    """The built-in effects, which apply the same amounts to every scenario."""

    tensors: tuple[Solvable, ...]
    efficacy: Vector | None  # None unless vaccination is among the effects
    names: tuple[str, ...] = eqx.field(static=True)  # the scenarios' names in messages

    def couplings(self, parts: Parts) -> list[Solvable]:
        """Each scenario's tensor with its links thinned. `rows` covers the other effects."""
        if "links" not in parts:
            return list(self.tensors)
        return [with_scaled_links(tensor, jnp.exp(-parts["links"])) for tensor in self.tensors]

    def _rows_of(self, tensor: Solvable, parts: Parts, share_error: Any = 0) -> RowFactors:
        diagonal = tensor.diagonal()
        log_scale = jnp.zeros_like(diagonal) - parts.get("protection", 0)
        if self.efficacy is not None:
            susceptible = (1 - self.efficacy * parts["vaccination"]) + self.efficacy * share_error
            log_scale, diagonal = log_scale + jnp.log(susceptible), susceptible * diagonal
        return RowFactors(log_scale, diagonal - parts.get("recovery", 0))

    def rows(self, parts: Parts, rounding_errors: Parts) -> RowFactors:
        """The row scales and the diagonal after spending.

        `rounding_errors` holds the stored amounts minus the exact ones. It restores the digits that
        `1 - efficacy * u` loses to cancellation when the vaccinated share u is close to 1.
        """
        by_scenario = [
            self._rows_of(tensor, parts, rounding_errors.get("vaccination", 0))
            for tensor in self.tensors
        ]
        return RowFactors(*map(jnp.concatenate, zip(*by_scenario, strict=True)))

    def after_spending(self, parts: Parts) -> list[Solvable]:
        """Each scenario's tensor with all the effects applied.

        A row with infinite recovery loses its coupling and gets the lowest finite diagonal entry,
        so that the tensor stays finite and the other rows determine the eigenvalue.
        """
        tensors = []
        for tensor, coupling in zip(self.tensors, self.couplings(parts), strict=True):
            log_scale, diagonal = self._rows_of(tensor, parts)
            finite = diagonal > -jnp.inf
            lowest = jnp.where(finite.any(), jnp.where(finite, diagonal, jnp.inf).min(), 0)
            scale = jnp.where(finite, jnp.exp(log_scale), 0)
            # Thinning a directed edge that also leads back to its tail changes the diagonal of
            # `coupling`, so it is that diagonal which the shift replaces.
            shift = jnp.where(finite, diagonal, lowest) - scale * coupling.diagonal()
            tensors.append(AdjustedTensor(coupling, scale, shift))
        return tensors


class FunctionModel(eqx.Module):
    """A model that the user gave as a function. Its methods match those of `EffectsModel`."""

    build: Closure  # maps the amounts to a list with one tensor for each scenario
    names: tuple[str, ...] = eqx.field(static=True)  # the scenarios' names in messages

    def couplings(self, parts: Parts) -> list[Solvable]:
        return self.build(parts[MODEL])

    def rows(self, parts: Parts, rounding_errors: Parts) -> RowFactors:
        diagonal = jnp.concatenate([tensor.diagonal() for tensor in self.couplings(parts)])
        return RowFactors(jnp.zeros_like(diagonal), diagonal)

    def after_spending(self, parts: Parts) -> list[Solvable]:
        return self.couplings(parts)


Model = EffectsModel | FunctionModel
