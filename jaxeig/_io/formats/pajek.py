"""The reader of Pajek's networks (`.net`) and projects (`.paj`).

A file consists of sections, each under a heading such as `*Vertices`. A project may hold several
networks, and other objects that are ignored. In a two-mode (bipartite) network, the heading
`*Vertices n m` says that the first m vertices form the first mode.
"""

import re
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..limits import check_dim
from ..options import Loaded, Options, add_warning
from ..tables.cells import Cells, is_number, string_array
from ..text import Line, read_text, split_fields
from .graphs import Edge, Graph, as_network, choose_graph

_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# In a project, each of these starts something that is not a network, with its own `*Vertices`.
_OTHER_SECTIONS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
# Keywords for a link's colour, label and so on, which may follow its nodes in place of a weight.
_LINK_STYLE = re.compile(r"[acpsw]|ap|l[acpr]?|lphi|fos|font|[ahk][12]", re.IGNORECASE)
# Keywords for drawing a vertex, which may follow its label in place of its coordinates.
_VERTEX_STYLE = re.compile(
    r"(ellipse|box|diamond|triangle|cross|empty|[ibl]c|[sxy]_\w+)$|\[", re.IGNORECASE
)
_INDEX = re.compile(r"[0-9]{1,18}")
# A quoted field in which every backslash escapes a quotation mark or another backslash.
_ESCAPED_FIELD = re.compile(r'(?<!\S)"(?:[^"\\]|\\["\\])*"(?!\S)')


class _Section(NamedTuple):
    name: str
    heading: Line
    lines: list[Line]


class _Link(NamedTuple):
    """An edge or an arc whose fields have not been parsed yet, with its line number."""

    source: str
    target: str
    weight: str
    directed: bool
    line: int


def read(path: Path, options: Options) -> Loaded:
    text = read_text(path, options.encoding).replace("\xa0", " ")
    networks = _networks(_sections(text))
    if not networks:
        raise ValueError("it is not Pajek text: it has no line `*Vertices`")
    vertices, *sections = choose_graph(networks, options.key)
    sizes = vertices.heading.text.split()[1:3]
    if vertices.name != "*vertices" or not (sizes and _INDEX.fullmatch(sizes[0])):
        raise ValueError(f"line {vertices.heading.number}: expected the number of vertices")
    n, first_mode_size = int(sizes[0]), int(sizes[1]) if _INDEX.fullmatch("".join(sizes[1:])) else 0
    # The links have not been counted yet. Allow one for every four characters, as in `1 2`.
    check_dim(n, len(text) // 4, f"line {vertices.heading.number}: ")

    labels = {str(k): k for k in range(1, n + 1)} | _labels(vertices.lines, n)
    if not sections:
        add_warning("it has no section of edges, so it may be cut short")
    relations = {m[1] for s in sections if (m := re.search(r":\s*(\d+)", s.heading.text))}
    if len(relations) > 1:
        add_warning(f"its {len(relations)} relations are added up")
    links = [link for section in sections for link in _links(section, n, first_mode_size)]
    links.sort(key=lambda link: link.directed)
    cells = Cells(
        string_array(link.weight for link in links), np.array([k.line for k in links], int)
    )
    weights, edges = cells.numbers(options.decimal), []
    if not (finite := np.isfinite(weights)).all():
        k = finite.argmin()
        raise ValueError(f"line {cells.lines[k]}: the weight {cells[k]!r} is not finite")
    weighted = any(link.weight != "1" for link in links)
    for link, weight in zip(links, weights.tolist(), strict=True):
        ends = _vertex(link.source, n, link.line), _vertex(link.target, n, link.line)
        edges.append(Edge(*ends, link.directed, {"weight": weight} if weighted else {}))
    return as_network(Graph(labels, edges, False, {}), "Pajek", options)


def _labels(lines: list[Line], n: int) -> dict[str, Hashable]:
    """Return the label of each vertex that is listed, by its number as text."""
    labels: dict[str, Hashable] = {}
    unquoted = []
    for line in lines:
        node, *rest = _fields(line)
        if (node := _vertex(node, n, line.number)) in labels:
            raise ValueError(f"line {line.number}: vertex {node} is listed twice")
        labels[node] = rest[0].replace("&#34;", '"') if rest else int(node)
        # An unexpected word after an unquoted label is probably the rest of that label.
        if (
            rest[1:]
            and '"' not in line.text
            and not (is_number(rest[1]) or _VERTEX_STYLE.match(rest[1]))
        ):
            unquoted.append(f"line {line.number}: the label is read as {rest[0]!r}")
    if unquoted:
        add_warning(f"{unquoted[0]}. Put a label with spaces in quotation marks")
    return labels


def _fields(line: Line) -> list[str]:
    """Split a line at white space, and decode the backslash escapes in its quoted fields.

    Pajek itself has no escapes, but NetworkX has written them since version 3.7. An escaped
    quotation mark becomes `&#34;`, so that it does not end its field. igraph writes that entity
    too, and `_labels` decodes it.
    """

    def unescaped(field: re.Match[str]) -> str:
        return re.sub(r"\\(.)", lambda escape: escape[1].replace('"', "&#34;"), field[0])

    if "\\" in line.text:
        line = line._replace(text=_ESCAPED_FIELD.sub(unescaped, line.text))
    return split_fields(line, None) or [""]


def _sections(text: str) -> list[_Section]:
    """Group the lines under their headings, without blank lines, comments or a leading title."""
    sections: list[_Section] = []
    for line in map(Line._make, enumerate(re.split(r"\r\n?|\n", text), 1)):
        word = "".join(line.text.split(maxsplit=1)[:1])
        if word.startswith("*"):
            sections.append(_Section(word.lower().partition(":")[0], line, []))
        elif sections and word and not word.startswith(("%", "#")):
            sections[-1].lines.append(line)
        elif word and is_number(word):
            raise ValueError(f"line {line.number}: this is not a line of a Pajek network")
    return sections


def _networks(sections: list[_Section]) -> list[tuple[str | None, list[_Section]]]:
    """Return the name and the sections of each network, skipping a project's other objects."""
    networks: list[tuple[str | None, list[_Section]]] = [(None, [])]
    in_network = True
    for section in sections:
        if section.name == "*network":
            networks.append((" ".join(section.heading.text.split()[1:]).strip('"'), []))
        if section.name in ("*network", *_OTHER_SECTIONS):
            in_network = section.name == "*network"
        elif section.name in _LINK_SECTIONS or (section.name == "*vertices" and in_network):
            networks[-1][1].append(section)
        elif section.name not in ("*vertices", "*description"):
            number, word = section.heading.number, section.heading.text.split()[0]
            raise ValueError(f"line {number}: {word!r} is not a section of a Pajek network")
    return [(name, parts) for name, parts in networks if parts]


def _links(section: _Section, n: int, first_mode_size: int) -> Iterator[_Link]:
    """Yield the links of a section. `first_mode_size` is 0 unless the network has two modes."""
    if section.name == "*vertices":
        raise ValueError(f"line {section.heading.number}: a second network needs a line `*Network`")
    if section.name == "*matrix":
        yield from _matrix_links(section, n, first_mode_size)
        return
    directed = section.name.startswith("*arcs")
    for line in section.lines:
        source, *rest = _fields(line)
        if section.name.endswith("list"):
            yield from (_Link(source, target, "1", directed, line.number) for target in rest)
        elif rest:
            weight = rest[1] if rest[1:] and not _LINK_STYLE.fullmatch(rest[1]) else "1"
            yield _Link(source, rest[0], weight, directed, line.number)
        else:
            raise ValueError(f"line {line.number}: this is not a line of a Pajek network")


def _matrix_links(section: _Section, n: int, first_mode_size: int) -> Iterator[_Link]:
    """Yield a link for each nonzero entry of a `*Matrix` section.

    In a two-mode network, the rows are the vertices of the first mode, the columns are the others,
    and the links are undirected.
    """
    rows, columns = first_mode_size or n, n - first_mode_size
    if len(section.lines) != rows:
        raise ValueError(
            f"line {section.heading.number}: the matrix needs {rows:,} rows, but has "
            f"{len(section.lines):,}"
        )
    for row, line in enumerate(section.lines, 1):
        if len(fields := line.text.split()) != columns:
            raise ValueError(f"line {line.number}: expected {columns} numbers, found {len(fields)}")
        for column, weight in enumerate(fields, first_mode_size + 1):
            # Skip zeros such as `0` and `0.0`. A malformed number is kept, to be reported later.
            if weight.strip("0.") or weight.count(".") > 1 or weight == ".":
                yield _Link(str(row), str(column), weight, not first_mode_size, line.number)


def _vertex(field: str, n: int, line_number: int) -> str:
    """Check a vertex's number, and return it as text without leading zeros."""
    if not _INDEX.fullmatch(field) or not 1 <= int(field) <= n:
        raise ValueError(f"line {line_number}: {field!r} is not a vertex from 1 to {n}")
    return str(int(field))
