"""The start for a large sparse matrix, whose main block SciPy solves faster than XLA can.

The result is only a guess, which the sweeps or the tracker then check.
"""

import functools

import jax.numpy as jnp

from ..._linear.choice import choose
from ..._linear.host.eigenvectors import Vectors, eigenvectors
from ..._linear.operators import Entries
from ..._linear.sparse import SparseLU
from ..._numerics.graph import Blocks
from ..._numerics.sweeps import PATIENT, Rows, SweepResult, power_sweeps
from ..._numerics.types import Mask, Vector
from ..._numerics.wide import Wide, safe_minimum
from ..._runtime.host import on_host
from ..._runtime.stages import stage
from ..._tensors.solvable import Solvable
from ..answer import Answer, Counts
from .criteria import Settings
from .equations import System
from .parameters import PARAMETERS


def starts_on_host(tensor: Solvable, settings: Settings) -> bool:
    whole_solve = settings.whole_steps > 0 and settings.goal.negligible is None
    solver = choose(settings.linear_solver, tensor.tags())
    return tensor.order == 2 and whole_solve and isinstance(solver, SparseLU)


@stage
def start_on_host(system: System, nodes: Mask, answer: Answer, settings: Settings) -> Answer:
    """Improve the answer's x on the block of these nodes, and add its flux if that is wanted."""
    tensor = system.tensor
    host = functools.partial(
        eigenvectors,
        tolerance=settings.stopping.spread / 2,
        max_steps=settings.stopping.max_steps,
        left=settings.goal.flux,
        always_factorise=settings.linear_solver == "sparse",
    )

    ones = Wide(jnp.ones_like(system.gap), jnp.zeros_like(answer.x.exponent))
    entries = tensor.jacobian(ones, Blocks.single(tensor.dim), ones.exponent)
    arguments = entries, system.gap, nodes & system.free, answer.x
    like = Vectors(*answer.x, system.gap, jnp.int32(0), jnp.int32(0))
    found = on_host(host, functools.partial(_swept, settings), *arguments, like=like)
    return answer._replace(
        x=Wide(found.mantissa, found.exponent),
        counts=Counts.of(jnp.minimum(found.factorisations, 1), found.factorisations, found.sweeps),
        flux=found.flux if settings.goal.flux else None,
    )


def _swept(settings: Settings, entries: Entries, gap: Vector, nodes: Mask, x: Wide) -> Vectors:
    """Without a host, sweep however slowly that converges.

    Newton's steps would need GMRES, which costs far more, and often stalls far from the solution.
    """
    zeros, least, stopping = jnp.zeros_like(gap), safe_minimum(gap.dtype), settings.stopping
    minus_coupling = entries._replace(diagonal=zeros).product
    rows = Rows(nodes, gap, True, zeros + stopping.spread / 2, zeros + least)
    start = SweepResult.start(x.to_float(), zeros)
    limit = min(PARAMETERS.long_sweeps_per_step * stopping.max_steps, 2**30)
    swept = power_sweeps(lambda v: -minus_coupling(v), 2, rows, nodes, start, PATIENT, limit)
    x = Wide.of(jnp.maximum(swept.x, least)).where(nodes & jnp.isfinite(swept.x), x)
    return Vectors(*x, zeros, swept.sweeps, jnp.int32(0))
