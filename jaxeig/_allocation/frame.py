"""Presolve: check a request's values, find its sparsity structure, and choose its units."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._eigen import Problem, check_values
from .._numerics.graph import Blocks
from .._numerics.types import Flag, Mask
from .._numerics.wide import Wide, exponent_of, power_of_two
from .._reporting.results import RESULTS
from .._runtime.reductions import greatest, maxima
from .._runtime.stages import stage
from .._tensors.solvable import Solvable, ratios
from .layout import MODEL, Amounts
from .models import EffectsModel
from .programme import Programme, Structure, concatenated
from .request import Request
from .tuning import TUNING
from .weights import link_weights, with_scaled_links


def presolve(request: Request) -> tuple[Programme, RESULTS]:
    """Return the scaled programme, and `RESULTS.successful` or why the request is invalid."""
    model = request.model
    tensors = list(model.tensors) if isinstance(model, EffectsModel) else _probe_tensors(request)
    checked = [check_values(tensor) for tensor in tensors]
    problems, results = [one.with_blocks() for one in checked], [one.validity for one in checked]
    structure, validity = _analyse(request, problems, checked[0].inspection.present, results)
    return Programme(request, structure), validity


@stage
def _probe_tensors(request: Request) -> list[Solvable]:
    return request.model.couplings(request.layout.split(probe_amounts(request)))


def probe_amounts(request: Request) -> Amounts:
    """The small amounts, in the user's units, at which a model function's pattern is read."""
    return TUNING.pattern_probe_fraction * _typical_amounts(request)


def _typical_amounts(request: Request) -> Amounts:
    """Estimate the size of a model function's amounts.

    With a positive budget and linear costs, it is what an equal share of the budget buys, up to
    half the cap. Otherwise it is half the cap, or 1 if there is no cap.
    """
    typical = jnp.where(request.cap < jnp.inf, request.cap / 2, 1)
    if not request.layout.by_budget or request.cost_functions:
        return typical
    affordable = request.goal / len(typical) / request.prices
    return jnp.where(affordable > 0, jnp.minimum(request.cap / 2, affordable), typical)


@stage
def _analyse(
    request: Request, problems: list[Problem], present: Mask | None, results: list[RESULTS]
) -> tuple[Structure, RESULTS]:
    """The part of `presolve` that follows the checks and the partition of each scenario."""
    layout, diagonal = request.layout, concatenated([problem.diagonal for problem in problems])
    info, one = jnp.finfo(diagonal.dtype), jnp.ones((), diagonal.dtype)
    blocks = tuple(problem.blocks for problem in problems)
    sums_by_scenario = [
        ratios(p.tensor, Wide.of(jnp.ones_like(p.diagonal)), p.blocks) for p in problems
    ]
    row_sums = concatenated(sums_by_scenario)
    coupled = row_sums.mantissa > 0

    # The unit of eigenvalues comes from the greatest row sum of the coupling, or from the
    # diagonal's rounding error if that is larger. Without any coupling it comes from the diagonal.
    max_sum, max_diagonal = (
        size.clip(max=info.max / 4) for size in maxima(row_sums.to_float(), jnp.abs(diagonal))
    )
    size = jnp.where(max_sum > 0, jnp.maximum(max_sum, max_diagonal * info.eps), max_diagonal)
    exponent = jnp.where(size > 0, exponent_of(size), 0).clip(info.minexp // 2 * 2 + 2)
    eigenvalue_unit = power_of_two(exponent, diagonal.dtype)

    # An effect that is missing from these dicts is useful, has no limit, and has a unit of 1.
    useful, limits, units = {}, {}, {"recovery": eigenvalue_unit}
    if isinstance(model := request.model, EffectsModel):
        useful["protection"] = coupled.reshape(len(problems), -1).any(axis=0)
        if model.efficacy is not None:
            nonzero_row = (coupled | (diagonal > 0)).reshape(len(problems), -1).any(axis=0)
            useful["vaccination"] = nonzero_row & (model.efficacy > 0)
        if "links" in layout.effects:
            links = map(_links_within_blocks, model.tensors, blocks, sums_by_scenario)
            within, link_limits = zip(*links, strict=True)
            useful["links"] = functools.reduce(jnp.logical_or, within)
            limits["links"] = functools.reduce(jnp.minimum, link_limits)
    else:
        units[MODEL] = _floor_power_of_two(_typical_amounts(request)).reshape(layout.shapes[0])
    useful, units = layout.join(True, **useful), layout.join(one, **units)

    # The unit of costs comes from the greatest cost of one unit of a useful amount.
    costs, validity = request.prices * units, request.validity()
    if request.cost_functions:
        probe = jnp.minimum(units, request.cap)
        costs += jnp.abs(request.function_costs(probe) - request.function_costs(0 * probe))
        validity = RESULTS.where(_costs_are_valid(request, units), validity, RESULTS.invalid_cost)
    for result in results[::-1]:  # The first invalid tensor takes precedence over other faults.
        validity = RESULTS.where(result == RESULTS.successful, validity, result)

    def roundings(problem: Problem) -> tuple[Array, Array]:
        ones = jnp.ones_like(problem.diagonal)
        relative = ones * (problem.rounding.wide + problem.tensor.order)
        return relative, ones * problem.rounding.diagonal

    relative, absolute = concatenated([roundings(problem) for problem in problems])
    structure = Structure(
        blocks=blocks,
        present=jnp.ones_like(coupled) if present is None else present,
        coupled=coupled,
        useful=useful,
        underflow_limit=layout.join(one * jnp.inf, **limits),
        coupling_roundings=relative,
        diagonal_roundings=absolute / eigenvalue_unit,
        eigenvalue_exponent=exponent,
        amount_units=units,
        cost_unit=_floor_power_of_two(
            jnp.where(useful & (request.cap > 0), costs, 0).max(initial=0)
        ),
    )
    return structure, validity


def _floor_power_of_two(values: Array) -> Array:
    """Round each value down to a power of two. One that is not positive and finite gives 1."""
    usable = (values > 0) & (values < jnp.inf)
    return power_of_two(jnp.where(usable, exponent_of(values), 0), values.dtype)


def _links_within_blocks(tensor: Solvable, blocks: Blocks, row_sums: Wide) -> tuple[Array, Array]:
    """Which links lie within a block, and the greatest amount that keeps each from underflow."""
    weights, ones = jnp.asarray(link_weights(tensor)), Wide.of(jnp.ones_like(row_sums.mantissa))
    exponents = jnp.where(row_sums.mantissa > 0, row_sums.exponent, 0)
    tiny = jnp.finfo(weights.dtype).tiny

    def total_coupling(factors: Array) -> Array:
        return with_scaled_links(tensor, factors).scaled_coupling(ones, blocks, exponents).sum()

    # A link is within a block if scaling it changes the coupling within the blocks.
    within = jax.grad(total_coupling)(jnp.ones_like(weights)) > 0
    # Weights above 1 are clipped because the factor exp(-u) must not underflow either.
    limit = jnp.log(weights.clip(tiny, 1)) - math.log(tiny) - TUNING.underflow_log_margin
    return within, jnp.where(within, limit.clip(0), jnp.inf)


def _costs_are_valid(request: Request, units: Amounts) -> Flag:
    """Whether the cost functions are continuous at zero, and elementwise and increasing.

    The last two properties are checked at a few amounts only.
    """
    has_function = request.layout.join(False, **dict.fromkeys(request.cost_functions, True))
    checked = has_function & (request.cap > 0)
    extent = jnp.where(request.cap < jnp.inf, request.cap, TUNING.cost_check_range * units)
    direction = jnp.cos(jnp.arange(len(extent), dtype=extent.dtype))

    def invalid_at(amounts: Amounts) -> Flag:
        slopes = jax.grad(lambda u: request.function_costs(u).sum())(amounts)
        # If the costs are elementwise, their Jacobian is diag(slopes), and this difference is zero.
        error = jax.jvp(request.function_costs, (amounts,), (direction,))[1] - direction * slopes
        decreasing = slopes < 0
        not_elementwise = jnp.abs(error) > TUNING.cost_elementwise_rtol * jnp.abs(slopes)
        return greatest(checked & (decreasing | not_elementwise))

    small = jnp.minimum(units, extent) / 2
    rises = request.function_costs(small) > request.function_costs(0 * small)
    # A set-up cost is a jump at zero, which shows as a rise that does not shrink with the amount.
    zero, tiny = 0 * small, float(jnp.finfo(small.dtype).tiny)
    near, far = (
        request.function_costs(zero + k * tiny) - request.function_costs(zero)
        for k in TUNING.cost_jump_probes
    )
    rises &= ~((near > 0) & (near > TUNING.cost_jump_ratio * far))
    halves = 2 * TUNING.cost_check_points
    midpoints = jnp.arange(1, halves, 2, dtype=extent.dtype)[:, None] / halves
    return ~jax.vmap(invalid_at)(midpoints * extent).any() & (rises | ~checked).all()
