"""The readers of GraphML and GEXF. Nested graphs are merged into the graph that holds them."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from ..options import Loaded, Options
from ..xml_text import read_xml, required_attribute
from .graphs import Edge, Graph, add_attribute, as_network, choose_graph

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_DIRECTIONS = {"directed": True, "undirected": False, "mutual": False}
_NUMERIC = {"int", "integer", "long", "short", "byte", "float", "double", "bigdecimal"}


class _Attribute(NamedTuple):
    """The declaration of an attribute."""

    name: str
    type: str

    def parse(self, text: str | None) -> Any:
        """Convert text to the declared type, or return it unchanged if that fails.

        A malformed value therefore causes an error only if it is used as a weight.
        """
        text = text or ""
        if self.type == "boolean":
            return _BOOLEANS.get(text.strip().lower(), text)
        try:
            parse = float.fromhex if "0x" in text.lower() else float  # as Java and C may write it
            return parse(text) if self.type in _NUMERIC else text
        except (ValueError, OverflowError):
            return text


def read(path: Path, options: Options) -> Loaded:
    root = read_xml(path, options, options.format or "")
    graph = choose_graph(
        [(element.get("id"), element) for element in root.findall("graph")], options.key
    )
    if options.format == "gexf":
        return as_network(_gexf(graph), "GEXF", options)
    return as_network(_graphml(root, graph), "GraphML", options)


def _parse_flag(element: Element, name: str, choices: Mapping[str, bool], default: bool) -> bool:
    """Look up the value of an XML attribute in `choices`, or return `default` if it is absent."""
    if (word := element.get(name)) is not None and word.lower() not in choices:
        raise ValueError(f"{name}={word!r} in <{element.tag}> must be one of {list(choices)}")
    return default if word is None else choices[word.lower()]


def _with_inline_weight(attributes: dict[str, Any], element: Element) -> dict[str, Any]:
    """Add the element's XML attribute `weight` to `attributes`, unless they have one already.

    GEXF stores weights in this way, and so do some programs that write GraphML.
    """
    if "weight" in element.attrib:
        attributes.setdefault("weight", _Attribute("weight", "double").parse(element.get("weight")))
    return attributes


def _graphml(root: Element, graph: Element) -> Graph:
    keys, defaults = {}, {}
    for element in root.findall("key"):
        identifier = required_attribute(element, "id")
        key = _Attribute(element.get("attr.name", identifier), element.get("attr.type", "string"))
        # Attributes with a `yfiles.type` describe yEd's graphics, and are ignored.
        keys[identifier] = None if "yfiles.type" in element.attrib else key
        default = element.find("default")
        if default is not None and element.get("for", "all") in ("edge", "all"):
            defaults[key.name] = key.parse(default.text)

    def attributes(element: Element) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for data in element.findall("data"):
            if (identifier := required_attribute(data, "key")) not in keys:
                raise ValueError(f"the key {identifier!r} is used, but not declared")
            if key := keys[identifier]:
                add_attribute(found, key.name, key.parse(data.text))
        return _with_inline_weight(found, element)

    names: dict[Hashable, Any] = {}
    edges, directed = [], _parse_flag(graph, "edgedefault", _DIRECTIONS, False)
    queue = [(graph, directed)]
    # Nested graphs are appended to the queue during the loop.
    for subgraph, inherited in queue:
        default = _parse_flag(subgraph, "edgedefault", _DIRECTIONS, inherited)
        for element in subgraph:
            if element.tag == "node":
                names[required_attribute(element, "id")] = attributes(element).get("name")
            elif element.tag == "edge":
                ends = required_attribute(element, "source"), required_attribute(element, "target")
                edge_directed = _parse_flag(element, "directed", _BOOLEANS, default)
                edges.append(Edge(*ends, edge_directed, attributes(element)))
            elif element.tag in ("hyperedge", "locator"):
                raise ValueError(f"it has a <{element.tag}>, which is not read")
            queue += [(inner, default) for inner in element.findall("graph")]
    # An edge may refer to a node that is not declared.
    for edge in edges:
        names.setdefault(edge.source)
        names.setdefault(edge.target)
    # igraph numbers its nodes n0, n1 and so on, and keeps their names in an attribute.
    has_igraph_ids = all(node == f"n{k}" for k, node in enumerate(names))
    return Graph(
        names if has_igraph_ids else {node: node for node in names}, edges, directed, defaults
    )


def _gexf(graph: Element) -> Graph:
    keys, defaults = {}, {}
    for element in graph.findall("attributes[@class='edge']/attribute"):
        identifier = required_attribute(element, "id")
        name = "weight" if identifier == "weight" else element.get("title", identifier)
        keys[identifier] = key = _Attribute(name, element.get("type", "string"))
        if (default := element.find("default")) is not None:
            defaults[name] = key.parse(default.text)

    edges, directed = [], _parse_flag(graph, "defaultedgetype", _DIRECTIONS, False)
    for element in graph.iter("edge"):
        found: dict[str, Any] = {}
        for value in element.findall("attvalues/attvalue"):
            identifier = value.get("for") or required_attribute(value, "id")
            key = keys.get(identifier, _Attribute(identifier, "double"))
            # NetworkX adds this attribute to number parallel edges.
            if key.name != "networkx_key":
                add_attribute(found, key.name, key.parse(value.get("value")))
        found = _with_inline_weight(found, element)
        ends = required_attribute(element, "source"), required_attribute(element, "target")
        # NetworkX writes a user's own attribute `type` in the place of the direction.
        edges.append(Edge(*ends, _DIRECTIONS.get(element.get("type", "").lower(), directed), found))
    labels = {required_attribute(node, "id"): node.get("label") for node in graph.iter("node")}
    return Graph(labels, edges, directed, defaults)
