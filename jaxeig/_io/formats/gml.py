"""The reader of GML, a format of nested lists of keys and values.

NetworkX's parser is not used, because it reads `3e-07`, as igraph writes it, as 3.
"""

import html.entities
import re
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from ..limits import LIMITS
from ..options import Loaded, Options
from ..text import read_text
from .graphs import Edge, Graph, add_attribute, as_network, choose_graph

Pairs = list[tuple[str, Any]]  # Each value is a number, a string or a nested list of pairs.

# A token is a string, a comment, a bracket, a bare word, or an unmatched quotation mark.
_TOKEN = re.compile(r'"[^"]*"|#[^\r\n]*|[\[\]]|[^\s\[\]"]+|"')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_REAL = re.compile(r"[-+]?((\d++\.?\d*+|\.\d++)(e[-+]?\d++)?|nan|inf(inity)?)", re.I | re.ASCII)
_ENTITY = re.compile(r"&(?:#([0-9]{1,7})|#[xX]([0-9a-fA-F]{1,6})|(\w{1,10}));")
_NAMED_ENTITIES = html.entities.name2codepoint | {"apos": ord("'")}


def read(path: Path, options: Options) -> Loaded:
    graphs = _lists(_parse(read_text(path, options.encoding)), "graph")
    names = [_fields(graph).get("label", _fields(graph).get("name")) for graph in graphs]
    named = [(name and str(name), graph) for name, graph in zip(names, graphs, strict=True)]
    graph = choose_graph(named, options.key)
    directed = _pop_direction(_fields(graph), False)

    labels: dict[Hashable, Any] = {}
    for node in map(_fields, _lists(graph, "node")):
        if (identifier := node.get("id")) is None or identifier in labels:
            raise ValueError(f"node {len(labels) + 1} needs an `id` that no other node has")
        labels[identifier] = node.get("label", node.get("name"))  # igraph writes `name`.
    edges = []
    for edge in map(_fields, _lists(graph, "edge")):
        if "source" not in edge or "target" not in edge:
            raise ValueError(f"edge {len(edges) + 1} needs a `source` and a `target`")
        # NetworkX adds this attribute to number parallel edges.
        edge.pop("key", None)
        ends = edge.pop("source"), edge.pop("target")
        edges.append(Edge(*ends, _pop_direction(edge, directed), edge))
    return as_network(Graph(labels, edges, directed, {}), "GML", options)


def _pop_direction(fields: dict[str, Any], default: bool) -> bool:
    if (directed := fields.pop("directed", default)) not in (0, 1):
        raise ValueError(f"`directed` must be 0 or 1, but is {directed!r}")
    return bool(directed)


def _lists(pairs: Pairs, name: str) -> list[Pairs]:
    """Return the values of all the pairs with this key, each of which must be a list."""
    found = [value for key, value in pairs if key == name]
    if not all(isinstance(value, list) for value in found):
        raise ValueError(f"it is not GML: `{name}` must be followed by a list in brackets")
    return found


def _fields(pairs: Pairs) -> dict[str, Any]:
    """Convert pairs to a dictionary, in which a nested list is replaced by a placeholder."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        add_attribute(fields, key, "a list" if isinstance(value, list) else value)
    return fields


def _parse(text: str) -> Pairs:
    """Parse the text into nested lists of pairs."""
    # `stack` holds the lists that are still open. `key` is set until its value has been read.
    stack: list[Pairs] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        token, expected = match[0], None
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None:
            key, expected = sys.intern(token), None if _KEY.fullmatch(token) else "a key"
        elif token == "[" and len(stack) < LIMITS.max_gml_depth:
            stack[-1].append((key, inner := []))
            stack.append(inner)
            key = None
        else:
            stack[-1].append((key, value := _parse_value(token, key)))
            key, expected = None, f"a value for `{key}`" if value is None else None
        if expected:
            line = text.count("\n", 0, match.start()) + 1
            raise ValueError(f"line {line}: GML needs {expected} here, but it has {token[:40]!r}")
    if key is not None or len(stack) > 1:
        raise ValueError("it is cut short, or is not GML: a list or a key is left open")
    return stack[0]


def _parse_value(token: str, key: str) -> int | float | str | None:
    """Parse a token as the value of `key`, or return `None` if it is not a valid value."""
    if token[0] == '"':
        return _ENTITY.sub(_decode_entity, token[1:-1]) if len(token) > 1 else None
    if _INTEGER.fullmatch(token):
        return int(token)
    if _REAL.fullmatch(token):
        return float(token)
    # Some programs leave the quotation marks off a word, or off any identifier of a node.
    is_identifier = key in ("id", "label", "name", "source", "target") and token not in "[]"
    return token if is_identifier or _KEY.fullmatch(token) else None


def _decode_entity(entity: re.Match) -> str:
    """Decode a character entity such as `&amp;` or `&#65;`, or keep it if it is unknown."""
    decimal, hexadecimal, name = entity.groups()
    code = _NAMED_ENTITIES.get(name) if name else int(decimal) if decimal else int(hexadecimal, 16)
    return entity[0] if code is None or code > sys.maxunicode else chr(code)
