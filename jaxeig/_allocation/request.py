"""The problem as the user posed it: a model, costs and caps, and a budget or a target."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.types import Flag, Scalar
from .._reporting.results import RESULTS
from .._runtime.closures import Closure
from .._tensors.padded import pad_last_axis, padded
from .._tensors.solvable import Solvable
from .layout import Amounts, Layout
from .models import EffectsModel, Model
from .weights import link_weights

# Each numerical argument has a requirement, in words for messages and as an elementwise test.
ARGUMENT_RULES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "budget": ("finite and not negative", lambda v: (v >= 0) & (v < math.inf)),
    "target": ("finite", lambda v: abs(v) < math.inf),
    "cost": ("finite and positive", lambda v: (v > 0) & (v < math.inf)),
    "cap": ("zero or more", lambda v: v >= 0),
    "efficacy": ("between 0 and 1", lambda v: (v >= 0) & (v <= 1)),
}


class Request(NamedTuple):
    """A problem in the user's units. An allocation is differentiable in these arrays alone."""

    model: Model
    goal: Scalar  # the budget or the target
    prices: Amounts  # the cost of one unit, or 0 in an effect with a cost function
    cost_functions: dict[str, Closure]  # by effect
    cap: Amounts
    layout: Layout
    promised_convex: bool  # whether the user passed `convex=True`

    @property
    def linear(self) -> bool:
        """Whether the costs, the diagonal and the other entries' logarithms are linear in u."""
        return (
            isinstance(self.model, EffectsModel)
            and self.model.efficacy is None
            and not self.cost_functions
        )

    @property
    def convex(self) -> bool:
        """Whether the problem is known to be convex, from its form or from the user's promise."""
        return self.linear or self.promised_convex

    def function_costs(self, amounts: Amounts) -> Amounts:
        """The cost of each amount under its effect's cost function, or 0 if there is none."""
        parts, zero = self.layout.split(amounts), jnp.zeros((), amounts.dtype)
        costs = {effect: cost(parts[effect]) for effect, cost in self.cost_functions.items()}
        return self.layout.join(zero, **costs)

    def validity(self) -> RESULTS:
        """Check the numbers at run time, since `make_request` cannot read traced values."""
        layout, model = self.layout, self.model
        # A price may be zero where a cost function replaces it, or where there is no link.
        unpriced = dict.fromkeys(self.cost_functions, True)
        if "links" in layout.effects and "links" not in unpriced:
            assert isinstance(model, EffectsModel)
            unpriced["links"] = ~link_mask(model.tensors)  # pyright: ignore[reportArgumentType]
        prices = jnp.where(layout.join(False, **unpriced) & (self.prices == 0), 1, self.prices)
        given = {"budget" if layout.by_budget else "target": self.goal, "cost": prices}
        valid = _satisfy_rules(**given, cap=self.cap)
        result = RESULTS.where(valid, RESULTS.successful, RESULTS.invalid_allocation)
        if isinstance(model, EffectsModel) and model.efficacy is not None:
            negative = jnp.concatenate([tensor.diagonal() < 0 for tensor in model.tensors]).any()
            valid = _satisfy_rules(efficacy=model.efficacy) & ~negative
            result = RESULTS.where(valid, result, RESULTS.invalid_vaccination)
        return result

    def padded(self) -> "Request":
        """Pad a sparse network to a standard size, so that similar sizes share compiled programs.

        The values must be concrete. The added amounts have a cap of zero. A request with a model
        function, several scenarios or a cost function is returned unchanged.
        """
        if self.layout.dense or self.cost_functions:
            return self
        assert isinstance(self.model, EffectsModel)
        tensor = padded(self.model.tensors[0])
        shapes = tuple(amounts_shape(effect, tensor) for effect in self.layout.effects)
        layout = Layout(self.layout.by_budget, self.layout.effects, shapes, dense=False)

        def pad(values: Array, filler: float) -> Any:
            parts = self.layout.split(np.asarray(values))
            return np.concatenate(
                [
                    pad_last_axis(parts[e], layout.amounts_shape(e)[-1], filler).ravel()
                    for e in parts
                ]
            )

        model = EffectsModel(
            (tensor,), pad_last_axis(self.model.efficacy, tensor.dim), self.model.names
        )
        prices, cap = pad(self.prices, 1), pad(self.cap, 0)
        return self._replace(model=model, prices=prices, cap=cap, layout=layout)


def _satisfy_rules(**given: Array) -> Flag:
    return jnp.stack([ARGUMENT_RULES[name][1](value).all() for name, value in given.items()]).all()


def amounts_shape(effect: str, tensor: Solvable) -> tuple[int, ...]:
    """The shape of a built-in effect's amounts. For "links", the tensor must list its links."""
    if effect != "links":
        return (tensor.dim,)
    return eqx.filter_eval_shape(link_weights, tensor).shape


def link_mask(tensors: tuple[Solvable, ...]) -> Array:
    """Which entries or edges are positive and off the diagonal, in at least one scenario."""
    weights = jax.tree.leaves([link_weights(tensor) for tensor in tensors])
    return (jnp.stack(weights) > 0).any(axis=0)
