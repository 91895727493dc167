"""The start for a large sparse matrix, whose main block SciPy solves faster than XLA can.

The result is only a guess, which the sweeps or the tracker then check.
"""

import functools

import jax.numpy as jnp

from ..._linear.choice import choose
from ..._linear.host.eigenvectors import Vectors, eigenvectors
from ..._linear.sparse import SparseLU
from ..._numerics.graph import Blocks
from ..._numerics.types import Mask, Vector
from ..._numerics.wide import Wide
from ..._runtime.control import when
from ..._runtime.host import on_host
from ..._runtime.stages import stage
from ..._tensors.solvable import Solvable
from ..answer import Counts
from .criteria import Settings
from .equations import System


def starts_on_host(tensor: Solvable, settings: Settings) -> bool:
    whole_solve = settings.whole_steps > 0 and settings.goal.negligible is None
    solver = choose(settings.linear_solver, tensor.tags())
    return tensor.order == 2 and whole_solve and isinstance(solver, SparseLU)


@stage
def start_on_host(
    system: System, nodes: Mask, x: Wide, counts: Counts, settings: Settings
) -> tuple[Wide, Counts, Vector | None]:
    """In the first pass, improve x on the block of these nodes.

    Returns x, the work so far, and the block's flux if the goal includes that.
    """
    tensor = system.tensor
    host = functools.partial(
        eigenvectors,
        tolerance=settings.stopping.spread / 2,
        max_steps=settings.stopping.max_steps,
        left=settings.goal.flux,
        always_factorise=settings.linear_solver == "sparse",
    )

    def improve(unchanged: Vectors) -> Vectors:
        ones, block = Wide(jnp.ones_like(x.mantissa), 0 * x.exponent), nodes & system.free
        entries = tensor.jacobian(ones, Blocks.single(tensor.dim), ones.exponent)
        arguments = entries, system.gap, block & system.value_unknown, x
        return on_host(host, _unchanged, *arguments, like=unchanged)

    found = when(system.value_unknown, improve, _unchanged(None, system.gap, nodes, x))
    work = Counts.of(jnp.minimum(found.factorisations, 1), found.factorisations, found.sweeps)
    flux = found.flux if settings.goal.flux else None
    return Wide(found.mantissa, found.exponent), counts.plus(work), flux


def _unchanged(_: object, gap: Vector, nodes: Mask, x: Wide) -> Vectors:
    """Where there is no host, the guess stays as it is."""
    return Vectors(*x, jnp.zeros_like(gap), jnp.int32(0), jnp.int32(0))
