"""The reader of the Hypergraph Interchange Format (HIF), which checks the rules of its schema."""

import itertools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._tensors.hypergraph.edges import number_directed, number_undirected
from ..limits import LIMITS
from ..network import build_hypergraph, normalise_label
from ..options import Loaded, Options, add_warning
from ..text import read_text
from .json_dialects import as_hif

# A rule for a field is a description of the valid values, and a test for them.
Rule = tuple[str, Callable[[Any], bool]]

_ID: Rule = (
    "a string or an integer",
    lambda v: type(v) in (str, int) or (type(v) is float and v.is_integer()),
)
_NUMBER: Rule = ("a number", lambda v: type(v) in (int, float) and math.isfinite(v))
_OBJECT: Rule = ("an object", lambda v: type(v) is dict)
_ARRAY: Rule = ("an array", lambda v: type(v) is list)
_DIRECTION: Rule = ('"head" or "tail"', lambda v: v in ("head", "tail"))
_NETWORK_TYPE: Rule = (
    '"undirected", "directed" or "asc"',
    lambda v: v in ("undirected", "directed", "asc"),
)

_TOP_LEVEL = {
    "network-type": _NETWORK_TYPE,
    "metadata": _OBJECT,
    "incidences": _ARRAY,
    "nodes": _ARRAY,
    "edges": _ARRAY,
}
_COMMON = {"weight": _NUMBER, "attrs": _OBJECT}
# For each array of records, the required fields and the rules for all the allowed fields.
_RECORDS = {
    "nodes": (["node"], {"node": _ID, **_COMMON}),
    "edges": (["edge"], {"edge": _ID, **_COMMON}),
    "incidences": (
        ["edge", "node"],
        {"edge": _ID, "node": _ID, "direction": _DIRECTION, **_COMMON},
    ),
}


def read(path: Path, options: Options) -> Loaded:
    try:
        data = json.loads(read_text(path, options.encoding))
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}"
        ) from error
    data, kind = as_hif(data)
    _check_record(data, ["incidences"], _TOP_LEVEL, "the top level")
    for name, (required, rules) in _RECORDS.items():
        for k, record in enumerate(data.get(name, [])):
            _check_record(record, required, rules, f"{name}[{k}]")
            record |= {key: normalise_label(record[key]) for key in required}

    weights = {} if options.weight is False else _weights(data.get("edges", []))
    members: dict[Any, list[dict]] = {record["edge"]: [] for record in data.get("edges", [])}
    for incidence in data["incidences"]:
        members.setdefault(incidence["edge"], []).append(incidence)
    nodes = [record["node"] for record in data.get("nodes", [])]
    values = [weights.get(edge, 1.0) for edge in members]

    def side(edge: list[dict], name: str) -> list:
        """Return the edge's heads or its tails. A node with no direction is both."""
        return [record["node"] for record in edge if record.get("direction", name) == name]

    if data.get("network-type") == "directed" if options.directed is None else options.directed:
        pairs = [(side(edge, "tail"), side(edge, "head")) for edge in members.values()]
        incidences = number_directed(pairs, nodes)
    else:
        edges = [[record["node"] for record in edge] for edge in members.values()]
        # An abstract simplicial complex implicitly contains every face of its simplices.
        if data.get("network-type") == "asc":
            faces, kind = _missing_faces(edges, options.max_size), f"{kind}, simplicial complex"
            edges, values = edges + faces, values + [1.0] * len(faces)
        incidences = number_undirected(edges, nodes)
    labels = incidences.labels.values
    if len(set(map(str, labels))) < len(labels):
        add_warning("some labels occur both as a number and as text, and are read as two nodes")
    unused = ("incidence weights",) * any("weight" in record for record in data["incidences"])
    weight_source = "the edges' records" if weights else None
    return Loaded(build_hypergraph(incidences, values, options), kind, 0, weight_source, unused)


def _missing_faces(edges: list[list], max_size: int | None) -> list[tuple]:
    """Return the subsets of two or more nodes of each edge that are not edges themselves.

    XGI adds the same faces. Those with more than `max_size` nodes are left out.
    """
    rank = {node: k for k, node in enumerate(dict.fromkeys(itertools.chain(*edges)))}
    listed = dict.fromkeys(tuple(sorted(set(edge), key=rank.__getitem__)) for edge in edges)

    def sizes(edge: tuple) -> range:
        return range(2, min(len(edge), (max_size or len(edge)) + 1))

    # Check the total size before any face is generated.
    members = (k * math.comb(len(edge), k) for edge in listed for k in sizes(edge))
    if any(total > LIMITS.max_face_members for total in itertools.accumulate(members)):
        raise ValueError(
            f"the faces of its simplices have more than {LIMITS.max_face_members:,} members in "
            "all. Limit their size with the `max_size` option, --max-size"
        )
    faces = (
        face for edge in listed for k in sizes(edge) for face in itertools.combinations(edge, k)
    )
    return [face for face in dict.fromkeys(faces) if face not in listed]


def _check_record(record: Any, required: list[str], rules: dict[str, Rule], where: str) -> None:
    """Check the fields of a JSON object. `where` describes the object in messages."""
    if type(record) is not dict:
        raise ValueError(f"{where} must be an object in HIF")
    for name in required:
        if name not in record:
            raise ValueError(f'{where} lacks the field "{name}", which HIF requires')
    for name, value in record.items():
        if name not in rules:
            raise ValueError(f'{where} has the field "{name}", which HIF does not allow')
        if not rules[name][1](value):
            raise ValueError(
                f'"{name}" in {where} must be {rules[name][0]}, not {json.dumps(value)[:40]}'
            )


def _weights(edges: list[dict]) -> dict[Any, float]:
    """Return each edge's `weight`, or else the one in its `attrs`, where XGI writes it."""
    weights: dict[Any, float] = {}
    for k, record in enumerate(edges):
        weight = record.get("weight", record.get("attrs", {}).get("weight"))
        if weight is None:
            continue
        if not _NUMBER[1](weight):
            raise ValueError(
                f'"weight" in edges[{k}] must be a number, not {json.dumps(weight)[:40]}'
            )
        if weights.setdefault(record["edge"], float(weight)) != weight:
            raise ValueError(f"edges[{k}] gives edge {record['edge']!r} a second, different weight")
    return weights
