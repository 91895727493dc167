"""The handling of labels, weights and directions for GraphML, GEXF, GML and Pajek."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._inputs.graphs import from_pairs, weight_attribute
from ..network import normalise_label
from ..options import Loaded, Options, add_warning

T = TypeVar("T")


class Edge(NamedTuple):
    """An edge between two nodes, which are given by their identifiers in the file."""

    source: Hashable
    target: Hashable
    directed: bool
    attributes: Mapping[str, Any]


class Graph(NamedTuple):
    """A graph as its file describes it, before an attribute has been chosen as the weight."""

    labels: Mapping[Any, Hashable | None]  # the label of each node, if any, by its identifier
    edges: list[Edge]
    directed: bool  # the file's default direction, which is used only if there are no edges
    defaults: Mapping[str, Any]  # the default values of the edges' attributes


def choose_graph(graphs: list[tuple[str | None, T]], key: str | None) -> T:
    """Return the only graph, or the one that `key` selects by name or by position from 1.

    `graphs` holds pairs of a name, which may be `None`, and a graph.
    """
    if not graphs:
        raise ValueError("it has no graph")
    if len(graphs) == 1:
        if key not in (None, "1", graphs[0][0]):
            add_warning(f"it has one graph, which is read although it is not called {key!r}")
        return graphs[0][1]
    names = [name or str(k) for k, (name, _) in enumerate(graphs, 1)]
    for keys in (names, [str(k) for k in range(1, len(names) + 1)]):
        if key is not None and keys.count(key) == 1:
            return graphs[keys.index(key)][1]
    raise ValueError(
        f"it has {len(names):,} graphs, {names[:10]}. Choose one with the `key` option, --key NAME"
    )


def as_network(graph: Graph, kind: str, options: Options) -> Loaded:
    """Choose the labels, the direction and the weights, and build the network.

    `kind` is the name of the format, for the description of how the file was read.
    """
    labels = {node: normalise_label(label) for node, label in graph.labels.items()}
    # If any label is missing or repeated, every node is labelled by its identifier.
    if None in labels.values() or len(set(labels.values())) < len(labels):
        labels = {node: node for node in labels}
    if not labels:
        raise ValueError("it has no nodes")
    edges = graph.edges
    has_direction = any(edge.directed for edge in edges) if edges else graph.directed
    directed = has_direction if options.directed is None else options.directed
    if directed and not has_direction:
        raise ValueError("its edges have no direction, so it cannot be read with --directed")
    # In a directed network, an undirected edge counts in both directions.
    if directed:
        undirected = [edge for edge in edges if not edge.directed and edge.source != edge.target]
        edges = edges + [
            edge._replace(source=edge.target, target=edge.source) for edge in undirected
        ]
    edges = _in_networkx_order(edges, labels, has_direction)

    listed = [{**graph.defaults, **edge.attributes} for edge in edges] or [graph.defaults]
    attributes = dict.fromkeys(name for edge in listed for name in edge)
    name = weight_attribute(listed, options.weight, options.chain, add_warning)
    values = (edge.get(name, 1) if name else 1 for edge in listed)
    weights = [_weight(edge, value, labels) for edge, value in zip(edges, values, strict=False)]
    pairs = [(edge.source, edge.target) for edge in edges]
    network = from_pairs(list(labels), pairs, weights, directed, labels.get)
    unused = tuple(f"attribute {other!r}" for other in attributes if other not in (name, "id"))
    return Loaded(network, kind, 0, name and f"attribute {name!r}", unused)


def _in_networkx_order(
    edges: list[Edge], nodes: Mapping[Hashable, Any], directed: bool
) -> list[Edge]:
    """Sort the edges as NetworkX does, so that the weights line up with those that it reads.

    The order is by first node, and then by the first appearance of each pair of nodes.
    """
    node_index, ranks, keys = {node: k for k, node in enumerate(nodes)}, {}, []
    for edge in edges:
        if edge.source not in node_index or edge.target not in node_index:
            raise ValueError(
                f"the edge from {edge.source!r} to {edge.target!r} has an unknown node"
            )
        ends = node_index[edge.source], node_index[edge.target]
        ends = ends if directed else (min(ends), max(ends))
        keys.append(ends[0] * len(edges) + ranks.setdefault(ends, len(ranks)))
    return [edges[k] for k in np.argsort(keys, kind="stable").tolist()]


def _weight(edge: Edge, value: Any, labels: Mapping[Hashable, Any]) -> float:
    try:
        weight = float(value)
    except (TypeError, ValueError, OverflowError):
        weight = np.nan
    if not abs(weight) < np.inf or (weight < 0 and edge.source != edge.target):
        ends = f"{labels[edge.source]!r} to {labels[edge.target]!r}"
        raise ValueError(
            f"the weight of the edge from {ends} is {value!r}. A weight must be a finite number, "
            "and only that of a loop may be negative"
        )
    return weight


def add_attribute(attributes: dict[str, Any], name: str, value: Any) -> None:
    """Set an attribute, or replace its value by a phrase if it already has a different one.

    An attribute with several values, such as a weight that changes over time, cannot be used as a
    number. If it is chosen as the weight, the phrase appears in the error message.
    """
    # The test of identity keeps a single NaN from counting as different from itself.
    if attributes.setdefault(name, value) is not value and attributes[name] != value:
        attributes[name] = "given more than once"
