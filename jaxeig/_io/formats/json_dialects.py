"""The JSON of XGI and of hypergraphx, translated to the Hypergraph Interchange Format."""

import json
from typing import Any

from ..options import add_warning

_HYPERGRAPHX = ("Hypergraph", "DirectedHypergraph", "TemporalHypergraph", "MultiplexHypergraph")


def as_hif(data: Any) -> tuple[Any, str]:
    """Return the network in HIF, and the name of the format that it was in."""
    if type(data) is dict and "edge-dict" in data:
        return _from_xgi(data), "XGI's JSON"
    if type(data) is list and data and all(type(item) in (dict, str) for item in data):
        return _from_hypergraphx(data), "hypergraphx's JSON"
    return data, "HIF"


def _from_xgi(data: dict) -> dict:
    """Translate XGI's JSON, in which `edge-dict` maps each edge to a list of its nodes."""
    nodes, edges, members = (data.get(part, {}) for part in ("node-data", "edge-data", "edge-dict"))
    if not all(type(part) is dict for part in (nodes, edges, members)):
        raise ValueError('"node-data", "edge-data" and "edge-dict" must be objects')
    if wrong := [edge for edge, edge_nodes in members.items() if type(edge_nodes) is not list]:
        raise ValueError(f'edge {wrong[0]!r} in "edge-dict" must be an array of nodes')
    # JSON's keys are text, even where the edges give the same nodes as numbers.
    node_by_text = {str(node): node for edge_nodes in members.values() for node in edge_nodes}
    return {
        "nodes": [{"node": node_by_text.get(node, node)} for node in nodes],
        "edges": [{"edge": edge, "attrs": edges.get(edge, {})} for edge in members],
        "incidences": [
            {"edge": e, "node": node} for e, edge_nodes in members.items() for node in edge_nodes
        ],
    }


def _from_hypergraphx(items: list) -> dict:
    """Translate a list with one record for the hypergraph, and one for each node and edge."""
    # Early versions wrote each record as a string of JSON, with a node's `name` for its `idx`.
    records = [json.loads(item) if type(item) is str else item for item in items]
    header = next((record for record in records if "hypergraph_type" in record), {})
    if (kind := header.get("hypergraph_type", "Hypergraph")) not in _HYPERGRAPHX:
        raise ValueError(f"its hypergraph_type is {kind!r}, and not one of {list(_HYPERGRAPHX)}")
    if kind in _HYPERGRAPHX[2:]:
        add_warning(f"it is a {kind}, whose edges of all times or layers are added up")
    weighted = header.get("hypergraph_metadata", {}).get("weighted", True)
    directed = kind == "DirectedHypergraph"
    nodes, edges, incidences = [], [], []
    for k, record in enumerate(records):
        members = record.get("interaction")
        # A directed edge is a pair of lists, which hold its tails and its heads.
        sides = members if directed else [members]
        if record.get("type") == "node":
            nodes.append({"node": record.get("idx", record.get("name"))})
        elif record.get("type") == "edge" and _are_lists(sides, 1 + directed):
            weight = record.get("metadata", {}).get("weight", record.get("weight"))
            edges.append({"edge": k, "attrs": {"weight": weight if weighted else None}})
            for side, direction in zip(sides, ("tail", "head"), strict=False):
                extra = {"direction": direction} if directed else {}
                incidences += [{"edge": k, "node": node, **extra} for node in side]
        elif record is not header:
            raise ValueError(f"record {k} is neither a node nor an edge in hypergraphx's format")
    kind = "directed" if directed else "undirected"
    return {"network-type": kind, "nodes": nodes, "edges": edges, "incidences": incidences}


def _are_lists(sides: Any, count: int) -> bool:
    return type(sides) is list and len(sides) == count and all(type(s) is list for s in sides)
