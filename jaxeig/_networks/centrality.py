"""Eigenvector centrality, by label."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from .._blocks import partition
from .._checks import pose, prepare, raise_on_failure
from .._numerics.graph import Blocks
from .._numerics.programs import is_eager, stage
from .._numerics.wide import Wide, ldexp
from .._solution import RESULTS
from .._solve import dominant_eigenpair
from .._solvers.base import Problem
from .._solvers.homotopy import Homotopy
from .._tensors.adjusted import AdjustedTensor
from .._tensors.base import AbstractTensor, Vector
from .._tensors.padded import padded, unlabelled


def centrality(network: Any, *, per_component: bool = False) -> dict[Hashable, float]:
    """Score each node by its component of the dominant eigenvector.

    On a disconnected network only the dominant component scores, and a warning says so.

    Args:
        network: A `Hypergraph`, a NetworkX or XGI network, or any other tensor, whose labels are
            then 0 to n - 1.
        per_component: Score each component on its own, so that each one's scores sum to 1. The
            components of a directed network are its strongly connected ones.

    Returns:
        `{label: score}` in the order of the labels. The scores sum to 1.
    """
    tensor = prepare(network)
    if per_component:
        scores = _scores_by_block(tensor)
    else:
        vector = np.asarray(dominant_eigenpair(tensor).vector, float)
        scores = vector / vector.sum()
        if not scores.all() and np.ptp(_blocks_of(tensor)[2].labels[: tensor.dim]):
            warnings.warn(
                f"The network is disconnected: {(scores == 0).sum():,} of {tensor.dim:,} nodes are "
                "in components other than the dominant one, and score zero. To score each "
                "component on its own, pass per_component=True (--per-component).",
                stacklevel=2,
            )
    return dict(zip(labels_of(tensor), scores.tolist(), strict=True))


def labels_of(tensor: AbstractTensor, first: int = 0) -> Sequence[Hashable]:
    while isinstance(tensor, AdjustedTensor):
        tensor = tensor.base
    return getattr(tensor, "labels", range(first, first + tensor.dim))


def _blocks_of(tensor: AbstractTensor) -> tuple[Problem, RESULTS, Blocks]:
    tensor = unlabelled(tensor)
    problem, validity = pose(padded(tensor) if is_eager(tensor) else tensor, None)
    return problem, validity, jax.device_get(partition(problem.tensor, problem.inspection))


def _scores_by_block(tensor: AbstractTensor) -> np.ndarray:
    problem, validity, blocks = _blocks_of(tensor)
    raise_on_failure(None, validity, tensor)
    x, result = Homotopy()._solve_every_block(problem, blocks)
    return np.asarray(raise_on_failure(_shares(x, blocks), result, tensor), float)[: tensor.dim]


@stage
def _shares(x: Wide, blocks: Blocks) -> Vector:
    scores = ldexp(x.mantissa, x.exponent - blocks.max(x.exponent))
    return scores / blocks.sum(scores)
