"""The public functions `allocate` and `minimum_budget`, and their result."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numerics.types import Scalar
from .._reporting.errors import raise_on_failure
from .._reporting.options import by_precision, check_count, check_number
from .._reporting.results import RESULTS, repr_with_values
from .._runtime.modes import is_eager
from .._runtime.programs import jit
from .._runtime.stages import if_known, run_stages
from .._runtime.tangents import constant
from .._tensors.arrays import Numbers
from .arguments import Arguments, flattened, make_request
from .derivatives import differentiable_outputs, goal_derivative
from .layout import Layout
from .models import EffectsModel
from .request import Request
from .search import SearchOptions
from .solve import solve

Cost = Numbers | Callable[[Array], Array]
Progress = Callable[[int, float, float], None]


class Allocation(eqx.Module):
    """Amounts to spend, and for a convex problem a bound on their distance from the optimum.

    Attributes:
        amounts: What each node or link gets, between 0 and its cap. With a tuple of effects, it is
            a dict by effect.
        spent: The sum of the amounts' costs.
        value: The dominant eigenvalue after spending.
        gap: A proved bound on the distance to the optimum: of `value` for `allocate`, and of
            `spent` for `minimum_budget`. It is infinite unless the problem is known to be convex.
        result: `RESULTS.successful`, or why not.
        stats: The counts `"steps"` and `"newton_steps"`. A step is up to two Newton steps.
    """

    amounts: Any
    spent: Scalar
    value: Scalar
    gap: Scalar
    result: RESULTS
    stats: dict[str, Int[Array, ""]]

    def __repr__(self) -> str:
        return repr_with_values(self)


class DetailedAllocation(NamedTuple):
    """An allocation, with the further results that the command line shows."""

    allocation: Allocation
    marginal: Callable[[], Array]  # computes the optimum's derivative in the budget or the target
    values: list[Array]  # each scenario's eigenvalue after spending


def allocate(
    tensor: Any,
    budget: Numbers,
    *,
    cost: Cost | Mapping[str, Cost] = 1.0,
    cap: Numbers | Mapping[str, Numbers] = math.inf,
    effect: str | Sequence[str] = "recovery",
    efficacy: Numbers | None = None,
    convex: bool = False,
    rtol: float | None = None,
    max_steps: int = 200,
    progress: Progress | None = None,
    throw: bool = True,
) -> Allocation:
    """Minimise the dominant eigenvalue over amounts 0 <= u <= cap whose cost is within the budget.

    It works under `jit` and `vmap`. Its `value`, `spent` and `amounts` have implicit derivatives in
    the tensor's values, the budget, the costs, the caps, the efficacy, and whatever a function
    closes over. The optimum is global if the problem is convex, and otherwise local.

    Args:
        tensor: Anything that `dominant_eigenpair` takes, or a dict of those, one for each scenario.
            The greatest of their eigenvalues is then minimised. It may also be a model: a JAX
            function from an array of amounts, in the shape of `cap`, to a tensor or such a dict.
        budget: The most that may be spent.
        cost: The positive price of one unit, as a scalar or for each amount. It may instead be an
            elementwise, continuous and increasing JAX function of the amounts, whose results add up
            to what is spent. In a dict by effect, an effect that is left out has the default.
        cap: The most that an amount may be: a scalar, one for each amount, or a dict by effect.
        effect: "recovery" subtracts u[i] from diagonal entry i. "protection" multiplies the entries
            of row i off the diagonal by exp(-u[i]), or for an operator all of that row's
            `coupling`. "vaccination" multiplies all of row i of a nonnegative tensor by
            1 - efficacy * u[i], where u[i] is at most 1. "links" multiplies each entry off the
            diagonal, or each edge's weight, by its own exp(-u), so u has the shape of the entries,
            values or weights. A tuple of effects shares the budget. A model takes no effect.
        efficacy: The vaccine's efficacy, between 0 and 1, as a scalar or for each node. The default
            is 1.
        convex: A promise that the costs and the diagonal are convex in the amounts, and that every
            other entry is log-convex. It makes `gap` finite for a model or a cost function. The
            search fails if it finds that the promise is false, as it is for vaccination.
        rtol: The `gap` at which to stop, relative to the larger of |value| and the greatest
            |diagonal entry| after spending. The default is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The limit on steps.
        progress: Called on the host after each step with its number, a bound on the best value so
            far, and the gap.
        throw: Whether a failure raises, under `jit` too. If not, it shows in `result`.
    """
    given = Arguments(tensor, True, budget, cost, cap, effect, efficacy, convex)
    return plan(given, rtol, max_steps, progress, throw).allocation


def minimum_budget(
    tensor: Any,
    target: Numbers,
    *,
    cost: Cost | Mapping[str, Cost] = 1.0,
    cap: Numbers | Mapping[str, Numbers] = math.inf,
    effect: str | Sequence[str] = "recovery",
    efficacy: Numbers | None = None,
    convex: bool = False,
    rtol: float | None = None,
    max_steps: int = 200,
    progress: Progress | None = None,
    throw: bool = True,
) -> Allocation:
    """Find the cheapest amounts 0 <= u <= cap that bring the eigenvalue to `target` or below.

    The other arguments are those of `allocate`. Here `rtol` is relative to `spent`, or to the cost
    of moving the target by a tenth of its size if that is more. If the caps put the target out of
    reach, the failure is `RESULTS.target_unreachable`, and with `throw=False` the `value` is the
    limit that spending can approach.
    """
    given = Arguments(tensor, False, target, cost, cap, effect, efficacy, convex)
    return plan(given, rtol, max_steps, progress, throw).allocation


def plan(
    given: Arguments,
    rtol: float | None = None,
    max_steps: int = 200,
    progress: Progress | None = None,
    throw: bool = True,
) -> DetailedAllocation:
    """The shared implementation of `allocate`, `minimum_budget` and the `allocate` command."""
    check_number("rtol", rtol, high=1, optional=True)
    check_count("max_steps", max_steps, least=2)
    given, structure = flattened(given)
    request = unpadded = make_request(given)
    rtol = by_precision(rtol, request.goal.dtype, double=1e-8, single=1e-3)
    options, layout = SearchOptions(rtol, max_steps, progress), request.layout
    eager = is_eager(request)  # if so, no derivative is being taken
    request = request.padded() if eager else request
    solution = run_stages(solve, request, options, chunks=False)
    if throw:
        # The check comes before the derivative rule, so that a gradient's program keeps it too.
        _explain_unreachable(solution.result, solution.outputs.value)
        inputs = constant(unpadded), solution.evaluated_amounts
        solution = raise_on_failure(solution, solution.result, inputs, _describe_fault)
    if eager:
        parts = _without_padding(solution.outputs.amounts, request.layout, layout)
    else:
        solution = solution._replace(outputs=_differentiable_outputs(request, solution, throw))
        parts = layout.split(solution.outputs.amounts)
    if structure is not None:
        parts = {effect: structure.unflatten(part) for effect, part in parts.items()}
    several = isinstance(given.effect, tuple | list)
    # The last iteration only tests its point, and takes no step.
    newton_steps = jnp.maximum(solution.search.iterations - 1, 0)
    allocation = Allocation(
        amounts={e: parts[e] for e in given.effect} if several else parts[layout.effects[0]],
        spent=solution.outputs.spent,
        value=solution.outputs.value,
        gap=solution.gap,
        result=solution.result,
        stats={"steps": solution.search.steps, "newton_steps": newton_steps},
    )
    values = [answer.value for answer in solution.answers]
    return DetailedAllocation(allocation, lambda: goal_derivative(request, solution), values)


@if_known
def _explain_unreachable(result: RESULTS, reached: Array) -> None:
    if result == RESULTS.target_unreachable:
        raise ValueError(f"{RESULTS[result]} The least value found is {float(reached):.6g}.")


_differentiable_outputs = jit(differentiable_outputs)


def _without_padding(amounts: Array, padded: Layout, layout: Layout) -> dict[str, Array]:
    """Split the padded amounts by effect, and cut each part to its shape in `layout`."""
    parts = padded.split(np.asarray(amounts))
    return {
        effect: jax.device_put(part[tuple(map(slice, layout.amounts_shape(effect)))])
        for effect, part in parts.items()
    }


def _describe_fault(inputs: tuple[Request, Array]) -> str | None:
    """Describe the first invalid entry of any scenario, for an error message, or return None."""
    request, amounts = inputs
    model, where = request.model, ""
    if isinstance(model, EffectsModel):
        tensors = model.tensors
    else:
        tensors = model.after_spending(request.layout.split(amounts))
        shown = np.array2string(np.asarray(amounts), precision=3, threshold=8, separator=", ")
        where = f" in the model's tensor at the amounts {' '.join(shown.split())}"
    for name, tensor in zip(model.names, tensors, strict=True):
        if fault := tensor.describe_fault():
            return f"{name and f'in {name}, '}{fault}{where}"
    return None
