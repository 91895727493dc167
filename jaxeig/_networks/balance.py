"""One round of the search for the cheapest amounts that bring the eigenvalue down to a level.

The eigenvalue has a kink wherever two blocks tie, and the optimum sits on such kinks, so plain
gradient steps in the amounts stall. A round is instead a proximal step on the gradient itself: the
exponential method of multipliers (Tseng and Bertsekas, 1993). The multipliers, or *flux*, are the
implicit gradient of each block's eigenvalue in its rows' logarithms, weighted by block. Given
them, the amounts are explicit in the vector x, and Newton's method finds the best x. The adjoint
solve at x then gives the next flux, and with it a proved lower bound on the cost.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._linear.choice import Form, choose, form_for
from .._linear.operators import Operator, Products, transposed
from .._numerics.graph import Blocks, Mask, node_numbers
from .._numerics.wide import Wide
from .._tensors.base import AbstractTensor, Vector, ratios
from .effects import AbstractEffect, Response, Scalar

_MAX_NEWTON = 30
_MAX_CG = 400
_MAX_HALVINGS = 30
_LONGEST = 2.0  # the largest change of a log ratio that a node's own step may cause


class Network(NamedTuple):
    tensor: AbstractTensor
    blocks: Blocks
    coupled: Mask  # the nodes with any coupling within their block
    row_sums: Vector  # of that coupling
    effect: AbstractEffect

    @staticmethod
    def of(tensor: AbstractTensor, blocks: Blocks, effect: AbstractEffect) -> "Network":
        sums = ratios(tensor, Wide.of(jnp.ones_like(effect.cost)), blocks)
        return Network(tensor, blocks, sums.mantissa > 0, sums.to_float(), effect)

    def log_ratios(self, x: Wide) -> Callable[[Vector], Vector]:
        """log r as a twice differentiable function of a change in log x."""
        tensor, degree = self.tensor, self.tensor.order - 1
        leading = jnp.where(self.coupled, tensor._leading(x, self.blocks), 0)

        def function(change: Vector) -> Vector:
            moved = Wide(x.mantissa * jnp.exp(change), x.exponent)
            coupling = jnp.where(
                self.coupled, tensor._scaled_coupling(moved, self.blocks, leading), 1
            )
            logs = Wide(coupling, leading).log_over(x.power(degree)) - degree * change
            return jnp.where(self.coupled, logs, 0)

        return function


class Round(NamedTuple):
    x: Wide
    flux: Vector
    amounts: Vector
    bound: Scalar  # on the least cost at this level
    slope: Scalar  # at another level, the bound is `bound - slope * (other - level)`
    newton_steps: Int[Array, ""]
    converged: Bool[Array, ""]


def balance(
    network: Network, x: Wide, flux: Vector, level: Scalar, sharpness: Scalar, rtol: Scalar
) -> Round:
    effect, coupled = network.effect, network.coupled

    def respond(log_ratio: Vector) -> tuple[Response, Vector]:
        response = effect.respond(log_ratio, level, flux, sharpness)
        return response, jnp.where(
            coupled, flux * jnp.exp(sharpness * (log_ratio - response.allowance)), 0
        )

    def penalised(log_ratio: Vector) -> Vector:
        response, new_flux = respond(log_ratio)
        return jnp.where(coupled, effect.cost * response.amounts + new_flux / sharpness, 0)

    x, steps, converged = _minimise(network, x, penalised, lambda logs: respond(logs)[1], rtol)
    log_ratio, product = jax.linearize(network.log_ratios(x), jnp.zeros_like(flux))
    response, flux = respond(log_ratio)
    # Each flux gives a valid bound. The adjoint's is the better one unless a block is nearly two.
    candidates = jnp.stack([_adjoint_flux(network, x, product, flux), flux])
    bounds, slopes = lax.map(
        lambda f: _dual_bound(network, log_ratio, product, f, level, response), candidates
    )
    best = jnp.argmax(jnp.nan_to_num(bounds, nan=-jnp.inf))
    amounts = jnp.where(coupled, response.amounts, effect.alone(level))
    return Round(x, flux, amounts, bounds[best], slopes[best], steps, converged)


class _Newton(NamedTuple):
    x: Wide
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    running: Bool[Array, ""]


def _minimise(
    network: Network,
    x: Wide,
    penalised: Callable[[Vector], Vector],
    flux_of: Callable[[Vector], Vector],
    rtol: Scalar,
) -> tuple[Wide, Array, Array]:
    """Minimise the sum of `penalised(log r)`, whose gradient is `flux_of`, by Newton-CG."""
    degree, zero = network.tensor.order - 1, jnp.zeros_like(x.mantissa)
    eps = float(jnp.finfo(zero.dtype).eps)

    def step(state: _Newton) -> _Newton:
        log_ratios = network.log_ratios(state.x)
        logs = log_ratios(zero)
        flux, curvature = jax.jvp(flux_of, (logs,), (jnp.ones_like(logs),))

        def gradient_at(change: Vector) -> Vector:
            logs, pullback = jax.vjp(log_ratios, change)
            return pullback(flux_of(logs))[0]

        gradient, hessian = jax.linearize(gradient_at, zero)
        through = jnp.abs(gradient + 2 * degree * flux)  # flux out and flux in
        diagonal = through + degree**2 * curvature
        diagonal = jnp.where(diagonal > 0, diagonal, 1)
        error = jnp.abs(gradient).sum() / jnp.maximum(through.sum(), jnp.finfo(zero.dtype).tiny)
        converged = error <= rtol
        # Damping each node by its own gradient acts as a trust region, and fades at the solution.
        damping = jnp.abs(gradient) / (4 * _LONGEST) + 4 * eps * diagonal
        scale = lax.rsqrt(diagonal)

        def system(v: Vector) -> Vector:
            return scale * (hessian(scale * v) + damping * scale * v) + jnp.where(through > 0, 0, v)

        rhs = jnp.where(converged, 0, -scale * gradient)
        if network.tensor._matrix_free:
            tolerance = jnp.clip(0.3 * rtol / jnp.maximum(error, rtol), jnp.sqrt(error), 0.1)
            size = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(zero.dtype).tiny)
            solution = (
                size
                * jax.scipy.sparse.linalg.cg(
                    system, rhs / size, tol=cast(float, tolerance), maxiter=_MAX_CG
                )[0]
            )
        else:
            solution = jnp.linalg.solve(lax.map(system, jnp.eye(len(zero), dtype=zero.dtype)), rhs)
        direction = jnp.nan_to_num(scale * solution)  # only a direction: the search below checks it
        before = penalised(logs)

        def limited(length: Vector) -> Vector:
            return jnp.clip(length * direction, -_LONGEST / degree, _LONGEST / degree)

        # The blocks are independent, so each finds its own length of step.
        def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, accepted, count = carry
            length = jnp.where(accepted, length, length / 2)
            change = limited(length)
            noise = 16 * eps * (before + flux * (1 + jnp.abs(logs)))
            terms = jnp.stack([before - penalised(log_ratios(change)) + noise, -gradient * change])
            gain, promised = network.blocks.sum(terms)
            return length, gain >= 1e-4 * jnp.maximum(promised, 0), count + 1

        start = (zero + 2, jnp.full(zero.shape, converged), jnp.int32(0))
        length, accepted, _ = lax.while_loop(
            lambda c: ~c[1].all() & (c[2] < _MAX_HALVINGS), halve, start
        )
        x = state.x.times_exp(jnp.where(accepted, limited(length), 0))
        steps = state.steps + (~converged).astype(jnp.int32)
        return _Newton(
            x,
            steps,
            converged,
            ~converged & (accepted & network.coupled).any() & (steps < _MAX_NEWTON),
        )

    state = _Newton(x, jnp.int32(0), jnp.array(False), jnp.array(True))
    return lax.while_loop(lambda state: state.running, step, state)[:3]


def _adjoint_flux(
    network: Network, x: Wide, product: Callable[[Vector], Vector], guess: Vector
) -> Vector:
    """Each block's left null vector, warm-started from `guess` and pinned at its peak."""
    blocks, nodes, degree = network.blocks, node_numbers(len(guess)), network.tensor.order - 1
    free = blocks.min(jnp.where(guess == blocks.max(guess), nodes, len(guess))) != nodes
    tags = network.tensor._tags()
    solver = choose("auto", tags)
    matrix: Operator = Products(lambda v: -product(v) / degree)
    if form_for(solver, tags) == Form.ENTRIES:
        coupling = network.tensor._wide_coupling(x, blocks)
        terms = network.tensor._jacobian(x, blocks, coupling.exponent)
        rows = 1 / (degree * jnp.where(network.coupled, coupling.mantissa, 1))
        matrix = terms.scaled(rows, x.mantissa)._replace(diagonal=jnp.ones_like(guess))
    rhs = jnp.where(free, transposed(product)(guess) / degree, 0)
    change, _ = solver.solve(matrix, rhs, free, blocks, True)
    return jnp.maximum(guess + change, 0)


def _dual_bound(
    network: Network,
    log_ratio: Vector,
    product: Callable[[Vector], Vector],
    flux: Vector,
    level: Scalar,
    hint: Response,
) -> tuple[Scalar, Scalar]:
    """A lower bound on the cost of reaching the level, by weak duality, and minus its slope.

    `flux · log r` is convex in log x, so where its gradient vanishes it is at its least. What is
    left of that gradient is charged as if log x could move across the dtype's whole range.
    """
    effect, coupled, info = network.effect, network.coupled, jnp.finfo(flux.dtype)
    flux = (
        flux * network.blocks.min(effect.against(level, flux, hint)[1]) * (1 - 4 * float(info.eps))
    )
    response, _ = effect.against(level, flux, hint)
    amounts = jnp.where(coupled, response.amounts, effect.alone(level))
    terms = effect.cost * amounts + flux * (log_ratio - response.allowance)
    sizes = effect.cost * amounts + flux * (1 + jnp.abs(log_ratio) + jnp.abs(response.allowance))
    charge = (
        math.log(info.max) / (network.tensor.order - 1) * jnp.abs(transposed(product)(flux)).sum()
    )
    mass = jnp.where(coupled, flux * response.mass, jnp.where(amounts > 0, effect.cost, 0))
    return terms.sum() - charge - 8 * float(info.eps) * sizes.sum(), mass.sum()
