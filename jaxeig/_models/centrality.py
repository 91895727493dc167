"""Eigenvector centrality, by label."""

import contextlib
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._eigen import Goal, Solution, VectorCheck, check_values, solve
from .._inputs.convert import as_tensor
from .._inputs.node_names import labels_of
from .._inputs.prepare import prepare
from .._numerics.graph import Blocks
from .._numerics.types import Vector
from .._numerics.wide import ZERO_EXPONENT, Wide, ldexp
from .._reporting.warnings import warn
from .._runtime.internals import enable_x64
from .._runtime.modes import is_eager
from .._runtime.stages import stage
from .._tensors.adjusted import base_of, is_built_in
from .._tensors.base import AbstractTensor

_ADVICE = "To score each component on its own, pass per_component=True (--per-component)."
_DISCONNECTED = (
    "The network is disconnected: {} are in components other than the dominant one, and score "
    f"zero. {_ADVICE}"
)
_TIED = (
    "The network is disconnected, and several components tie for the greatest eigenvalue. The "
    f"choice among them is arbitrary: {{}} score zero. {_ADVICE}"
)
_ACYCLIC = (
    "The network is acyclic. No node feeds back to itself, so the choice of scores is arbitrary, "
    "and eigenvector centrality says little."
)


def centrality(
    network: Any, *, per_component: bool = False, weight: bool | str | None = None
) -> dict[Hashable, float]:
    """Score each node by its component of the dominant eigenvector.

    It computes in float64 on a CPU, whatever JAX's setting. A warning says when components score
    zero beside the dominant one, when the scores are one choice among several, and when rounding
    may have changed their leading digits.

    Args:
        network: A `Hypergraph`, a NetworkX or XGI network, or any other tensor, whose labels are
            then 0 to n - 1.
        per_component: Score each component on its own, so that each one's scores sum to 1. The
            components of a directed network are its strongly connected ones.
        weight: As for `as_tensor`.

    Returns:
        `{label: score}` in the order of the labels. The scores sum to 1.
    """
    with enable_x64(True) if _can_use_float64(network) else contextlib.nullcontext():
        tensor = _in_float64(as_tensor(network, weight=weight))
        goal = Goal(every_block=per_component)
        solution = solve(prepare(tensor), throw=True, goal=goal).checked().with_core()
        normalised = _normalised(
            solution.answer.x, solution.answer.blocks if per_component else None
        )
        scores = np.asarray(normalised, float)[: tensor.dim]  # without the padding nodes
        _warn_if_unreliable(solution, scores, per_component)
    return dict(zip(labels_of(tensor), scores.tolist(), strict=True))


def _warn_if_unreliable(solution: Solution, scores: np.ndarray, per_component: bool) -> None:
    """Warn if the scores are arbitrary, zero on some components, or sensitive to rounding."""
    n, answer, blocks = len(scores), solution.answer, solution.answer.blocks
    # Sweeps of a large operator show only whether it has more than one block.
    count = len(np.unique(np.asarray(answer.core if blocks is None else blocks.labels)[:n]))
    if count == n > 1 and np.asarray(check_values(solution.solved).problem.row_sums).any():
        warn(_ACYCLIC)
    elif per_component:
        VectorCheck("scores").check(solution.solved, answer, n, blocks)
    else:
        if count > 1 and (answer.tied or not scores.all()):
            zeros = f"{(scores == 0).sum():,} of {n:,} nodes"
            warn((_TIED if answer.tied else _DISCONNECTED).format(zeros))
        if not answer.tied:
            solution.warned(VectorCheck("scores"))


def _can_use_float64(network: Any) -> bool:
    """Whether the solve can switch to float64, which needs an eager call on one CPU device.

    A tensor of the user's own class keeps its dtype, since its code may hold constants of it.
    """
    base = base_of(network)
    if isinstance(base, AbstractTensor | jax.Array):
        return (isinstance(base, jax.Array) or is_built_in(base)) and is_eager(network)
    return is_eager(())


def _in_float64(tensor: AbstractTensor) -> AbstractTensor:
    def widen(leaf: Any) -> Any:
        narrow = eqx.is_inexact_array(leaf) and leaf.dtype == np.float32
        return jax.device_put(np.asarray(leaf, np.float64)) if narrow else leaf

    return jax.tree.map(widen, tensor) if _can_use_float64(tensor) else tensor


@stage
def _normalised(x: Wide, blocks: Blocks | None) -> Vector:
    """x as floats that sum to 1 on each block, or over all nodes if `blocks` is `None`."""
    blocks = blocks or Blocks.single(len(x.mantissa))
    top = blocks.max(jnp.where(x.mantissa > 0, x.exponent, ZERO_EXPONENT))
    scores = ldexp(x.mantissa, x.exponent - top)
    return scores / blocks.sum(scores)
