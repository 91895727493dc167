"""Conversion of NetworkX, igraph and XGI networks to hypergraphs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._reporting.warnings import warn
from .._tensors.hypergraph.edges import incidences_from_arrays
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.hypergraph.weight_names import RATE, TIME, WEIGHT
from .._tensors.labels import Labels

Attributes = Sequence[Mapping[Any, Any]]  # those of each edge
Option = bool | str | None  # the `weight` option

_ADVICE = "Name one with the `weight` option, --weight NAME, or pass weight=False, --no-weight"
_IGRAPH_LOOPS = (
    "An undirected loop adds its weight to the diagonal once, but igraph counts it twice. To agree "
    "with igraph, double the loops' weights."
)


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


def weight_attribute(
    edges: Attributes, option: Option, chain: bool, note: Callable[[str], None]
) -> str | None:
    """Return the name of the attribute that holds the weights, for graph objects and files alike.

    Unless `option` gives a name, a rate is preferred for a Markov chain, then `weight`, and then
    similar names such as `value`. Warnings go to `note`.
    """
    found = {name: value for edge in edges for name, value in edge.items() if value is not None}
    if isinstance(option, str) and option not in found:
        raise ValueError(f"No edge has the attribute {option!r}, only {list(found)}.")
    if isinstance(option, str) or option is False:
        return option or None
    names = {name: name.lower() for name in found if isinstance(name, str)}
    weights = [name for name in names if name == "weight"]
    weights = weights or [name for name in names if names[name] == "weight"]
    weights = weights or [
        n for n in names if WEIGHT.fullmatch(names[n]) and _may_be_number(found[n])
    ]
    rates = [name for name in names if chain and RATE.fullmatch(names[name])]
    if len(chosen := rates or weights) > 1 or (option and not chosen):
        raise ValueError(f"The edges have the attributes {list(found)}. {_ADVICE}.")
    # A missing weight is 1 by convention, but a rate has no default.
    if rates and any(edge.get(rates[0]) is None for edge in edges):
        raise ValueError(f"Some of the graph's edges lack the attribute {rates[0]!r}.")
    numeric = [
        name
        for name in names
        if isinstance(found[name], Real) and not isinstance(found[name], bool)
        if name not in ("id", "key") and not TIME.fullmatch(names[name])
    ]
    if unused := weights if rates else [] if weights else numeric:
        note(f"The edges' attribute {unused[0]!r} is unused. {_ADVICE}.")
    return chosen[0] if chosen else None


def _may_be_number(value: Any) -> bool:
    return not (isinstance(value, str) and value.isalpha())


def _weights(edges: Attributes, option: Option, chain: bool) -> list | None:
    name = weight_attribute(edges, option, chain, warn)
    return None if name is None else [1 if (w := edge.get(name)) is None else w for edge in edges]


def from_networkx(graph: Any, weight: Option, chain: bool) -> Hypergraph:
    # Without `iter`, Python would ask the view for its length, which takes a pass over the edges.
    edges = [*iter(graph.edges(data=True))]
    weights = _weights([edge[2] for edge in edges], weight, chain)
    return from_pairs(list(graph), edges, weights, graph.is_directed())


def from_igraph(graph: Any, weight: Option, chain: bool) -> Hypergraph:
    nodes, keys = range(graph.vcount()), graph.es.attributes()
    names = graph.vs["name"] if "name" in graph.vs.attributes() else nodes
    if len(set(names)) < len(nodes):
        raise ValueError(
            "Two vertices of the graph have the same name. Rename them, or delete the vertex "
            "attribute `name`."
        )
    if not graph.is_directed() and not chain and any(graph.is_loop()):
        warn(_IGRAPH_LOOPS)
    rows = zip(*(graph.es[key] for key in keys), strict=True)
    weights = _weights([dict(zip(keys, row, strict=True)) for row in rows], weight, chain)
    return from_pairs(nodes, graph.get_edgelist(), weights, graph.is_directed(), names.__getitem__)


def from_xgi(network: Any, weight: Option, chain: bool) -> Hypergraph:
    weights = _weights(network.edges.attrs.aslist(), weight, chain)
    return Hypergraph.from_edges(network.edges.members(), weights, nodes=network.nodes)


def from_directed_xgi(network: Any, weight: Option, chain: bool) -> Hypergraph:
    weights = _weights(network.edges.attrs.aslist(), weight, chain)
    return Hypergraph.from_directed_edges(network.edges.dimembers(), weights, nodes=network.nodes)
