"""Conversion of NetworkX, igraph and XGI networks to hypergraphs."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._reporting.warnings import warn
from .._tensors.hypergraph.edges import incidences_from_arrays
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.labels import Labels

# The names of the edge attributes that may hold a Markov chain's transition rates.
_RATE_NAME = re.compile("weight|rate|prob|probability", re.IGNORECASE)


def from_pairs(
    nodes: Sequence[Hashable],
    pairs: Sequence[Sequence[Hashable]],
    weights: Any,
    directed: bool,
    label: Callable[[Any], Hashable] | None = None,
) -> Hypergraph:
    """Build a graph from its (tail, head) pairs of nodes.

    The nodes keep the order of `nodes`. Each is its own label, unless `label` maps it to another.
    """
    number = {node: k for k, node in enumerate(nodes)}
    ends = np.array([number[pair[side]] for pair in pairs for side in (0, 1)], np.int32)
    heads = np.tile([False, True], len(pairs)) if directed else None
    labels = Labels(number if label is None else map(label, number))
    return Hypergraph._build(
        incidences_from_arrays(labels, np.full(len(pairs), 2), ends, heads), weights
    )


def from_networkx(graph: Any, weight: str = "weight") -> Hypergraph:
    # Without `iter`, Python would ask the view for its length, which takes a pass over the edges.
    edges = [*iter(graph.edges(data=weight, default=1))]
    return from_pairs(list(graph), edges, [edge[2] for edge in edges], graph.is_directed())


def from_igraph(graph: Any, weight: str = "weight") -> Hypergraph:
    weights, nodes = None, range(graph.vcount())
    if weight in graph.es.attributes():
        weights = [1 if value is None else value for value in graph.es[weight]]
    names = graph.vs["name"] if "name" in graph.vs.attributes() else nodes
    if len(set(names)) < len(nodes):
        raise ValueError(
            "Two vertices of the graph have the same name. Rename them, or delete the vertex "
            "attribute `name`."
        )
    return from_pairs(nodes, graph.get_edgelist(), weights, graph.is_directed(), names.__getitem__)


def rate_attribute(edges: Sequence[Mapping[Any, Any]]) -> str:
    """Return the name of the edge attribute that holds a Markov chain's transition rates.

    `edges` has each edge's attributes. If none has a recognised name, the result is "weight", so
    that every edge gets the default of 1.
    """
    counts = Counter(name for edge in edges for name, value in edge.items() if value is not None)
    names = [name for name in counts if _RATE_NAME.fullmatch(str(name))]
    if len(names) > 1:
        raise ValueError(
            f"The graph's edges have both {names[0]!r} and {names[1]!r}, and either may be the "
            "rate of a move. Remove one of them."
        )
    # A missing "weight" is 1 by convention, but the other names have no default.
    if names and names != ["weight"] and counts[names[0]] < len(edges):
        raise ValueError(f"Some of the graph's edges lack the attribute {names[0]!r}.")
    numeric = (name for edge in edges for name, value in edge.items() if isinstance(value, float))
    if not names and (unused := next(numeric, None)):
        warn(f"Every move gets the rate 1. To use the attribute {unused!r}, rename it 'rate'.")
    return names[0] if names else "weight"


def from_xgi(network: Any) -> Hypergraph:
    return Hypergraph.from_edges(network.edges.members(), _weights(network), nodes=network.nodes)


def from_directed_xgi(network: Any) -> Hypergraph:
    edges = network.edges.dimembers()
    return Hypergraph.from_directed_edges(edges, _weights(network), nodes=network.nodes)


def _weights(network: Any) -> list[float]:
    return network.edges.attrs("weight", missing=1).aslist()
